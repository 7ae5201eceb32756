/* Root at work in an ordinary user's repository. */
import { readdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { computeVerityDigest } from '../../src/index.js';
import { Forge } from '../support/forge.js';
import { needs } from '../support/needs.js';
import { ROOT, run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { serve } from '../support/serve.js';
import { ordinaryUser } from '../support/user.js';

const notOwnedBy = ({ home, uid }) =>
  run('find', join(home, 'repo'), '!', '-uid', String(uid), '-o', '!', '-gid', String(uid));

test("all that root adds is the owner's, even from a pull that fails", async (context) => {
  needs(context, 'root', 'mount');
  const [user, forge, demo] = [ordinaryUser(), new Forge(), await serve(`${ROOT}testdata/demo/repo`)];
  forge.commit(
    'broken',
    forge.dirtree([
      ['a', forge.file('a'.repeat(999))],
      ['b', 'b'.repeat(64)],
    ]),
  );
  await user.sh('mkdir repo mnt');
  const lines = [
    'init',
    `remote add demo ${demo.url} --no-verify`,
    'pull demo demo/base',
    'pull --no-deltas demo demo/devel',
    'mount demo/base mnt',
    'umount mnt',
    'tag demo/base t',
    'tag demo/devel t',
    'rollback t',
    'commit testdata/demo --ref mine',
    'gc',
    `pull ${forge.path} broken || ls repo/cfstore/staging/*/journal`,
  ];
  for (const line of lines) {
    expect(await user.asRoot(`umask 077; cfstore ${line}`), line).toMatchObject({ status: 0 });
    expect(notOwnedBy(user), line).toBe('');
  }
});

test.for(['cfstore/remotes', 'cfstore/refs', 'streams/refs/ostree', 'objects/%'])(
  'root writes nowhere that the owner could not, when %s is a link',
  async (folder, context) => {
    needs(context, 'root');
    const [user, elsewhere, content] = [ordinaryUser(), scratch(), Buffer.alloc(999)];
    const link = `repo/${folder.replace('%', computeVerityDigest(content).slice(0, 2))}`;
    new Forge(join(user.home, 'source')).commit('os', { content });
    await user.sh(`cfstore init; mkdir -p ${dirname(link)}; ln -s ${elsewhere} ${link}`);
    expect((await user.asRoot('cfstore remote add r ./source; cfstore pull r os')).stderr).toMatch(/permission denied/);
    expect(readdirSync(elsewhere)).toEqual([]);
  },
);

test('root hands over the folders that an earlier release left as its own', async (context) => {
  needs(context, 'root', 'mount');
  const user = ordinaryUser();
  await user.sh('mkdir mnt; cfstore pull testdata/demo/repo demo/base');
  const script = `mkdir -p repo/streams/refs/cfstore/mounts; chown root: repo/cfstore/staging repo/objects/*
    cfstore mount demo/base mnt; cfstore pull testdata/demo/repo demo/devel; ls repo/streams/refs/cfstore/mounts/*`;
  expect(await user.asRoot(script)).toMatchObject({ status: 0 });
  expect(notOwnedBy(user)).toBe('');
});
