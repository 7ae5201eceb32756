import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { afterEach, expect, onTestFinished, test, vi } from 'vitest';
import { parseCommit } from '../../src/formats/ostree/commit.js';
import { inHashTableOrder } from '../../src/formats/ostree/dictionary-order.js';
import { ostreeObjectPath } from '../../src/formats/ostree/names.js';
import { commitDirectory, fsck, listRefs, pull, showCommit } from '../../src/index.js';
import { mounted } from '../support/mounts.js';
import { needs } from '../support/needs.js';
import { ostreeRepository, variedTree, writeTree } from '../support/ostree.js';
import { cfstore, run } from '../support/run.js';
import { newRepository } from '../support/scratch.js';
import { SIGNED_REF, SIGNED_VERSIONS, unpackSigned } from '../support/signed.js';

afterEach(() => vi.unstubAllEnvs());

test.for([
  [[], []],
  [
    ['-s', 'Ünï', '-m', 'two\nlines'],
    ['-s', 'Ünï', '-m', 'two\nlines'],
  ],
  [
    ['--metadata=version=1=2', '--metadata=a=', '--bind-ref=a/b', '--bind-ref=z'],
    ['--add-metadata-string=version=1=2', '--add-metadata-string=a=', '--bind-ref=a/b', '--bind-ref=z'],
  ],
  [
    ['--owner-uid=0', '--owner-gid=70001', '--no-xattrs', '--no-bindings'],
    ['--owner-uid=0', '--owner-gid=70001', '--no-xattrs', '--no-bindings'],
  ],
  [['--parent=none'], ['--parent=none']],
  [['--bind-ref=os'], ['--bind-ref=os']],
  [['--collection-id=org.a.B'], []],
])('gives the ids that "ostree commit" does, parents and xattrs included: %j', async ([ours, theirs], context) => {
  needs(context, 'root', 'ostree', 'setfattr');
  const [peer, repository, tree] = [ostreeRepository(), await newRepository(), variedTree({ privileged: true })];
  run('setfattr', '-n', 'user.empty', join(tree, 'sizes/1'));
  run('setfattr', '-h', '-n', 'trusted.on-a-link', '-v', 'x', join(tree, 'link'));
  if (ours[0]?.startsWith('--collection')) peer.ostree('config', 'set', 'core.collection-id', 'org.a.B');
  for (const time of ['2026-01-31T12:00:00Z', '@1800000000']) {
    const { stdout, stderr } = await cfstore(
      repository,
      '-q',
      'commit',
      tree,
      '--ref=os',
      `--timestamp=${time}`,
      ...ours,
    );
    expect(stdout, stderr).toBe(`${peer.commit('os', tree, `--timestamp=${time}`, ...theirs)}\n`);
    writeTree({ more: time }, tree);
  }
  expect((await fsck(repository)).problems).toEqual([]);
});

test('SOURCE_DATE_EPOCH sets the time, as it does for ostree', async (context) => {
  needs(context, 'ostree');
  const [repository, tree] = [await newRepository(), writeTree({ a: 'a' })];
  vi.stubEnv('SOURCE_DATE_EPOCH', '1234567');
  expect((await commitDirectory(repository, tree, { ref: 'os' })).commit).toBe(ostreeRepository().commit('os', tree));
  vi.stubEnv('SOURCE_DATE_EPOCH', 'soon');
  await expect(commitDirectory(repository, tree, { ref: 'os' })).rejects.toThrow(/SOURCE_DATE_EPOCH "soon"/);
});

test.for(['sha256', 'sha512'])(
  "with the composefs digest, libostree's own commits come out again from their mounts (%s)",
  async (algorithm, context) => {
    needs(context, 'root', 'mount');
    const [pulled, repository] = [await newRepository(), await newRepository({ algorithm })];
    await pull(pulled, join(unpackSigned(), 'repo'), [SIGNED_REF], { depth: 1 });
    for (const { commit } of SIGNED_VERSIONS) {
      const { subject, body, timestamp, version, collection } = await showCommit(pulled, commit);
      const options = {
        ref: SIGNED_REF,
        subject,
        body,
        timestamp,
        metadata: [['version', version]],
        collectionId: collection,
        composefsDigest: true,
      };
      expect((await commitDirectory(repository, await mounted(pulled, commit), options)).commit).toBe(commit);
    }
  },
);

test("metadata comes out of GLib's hash table in the order that we compute, however it grows", (context) => {
  needs(context, 'ostree');
  // This option sends the metadata through the same table as the composefs digest does.
  const [peer, tree] = [ostreeRepository(), writeTree({ 'usr/lib/modules/1.0/vmlinuz': 'kernel' })];
  for (const count of [1, 4, 5, 6, 13, 14, 40, 150]) {
    const keys = Array.from({ length: count }, (_, index) => `clé.${count}.${index * 7919}`);
    const commit = peer.commit('os', tree, '--bootable', ...keys.map((key) => `--add-metadata-string=${key}=x`));
    const { metadata } = parseCommit(readFileSync(join(peer.path, ostreeObjectPath(commit, 'commit'))));
    const inserted = [...keys, 'ostree.ref-binding', 'ostree.bootable', 'ostree.linux'].map((key) => ({ key }));
    expect(inHashTableOrder(inserted).map(({ key }) => key)).toEqual(metadata.map(({ key }) => key));
  }
});

test.for([
  ['a FIFO', (path) => run('mkfifo', path), /sub\/odd: it is a FIFO/],
  ['a device', (path) => run('mknod', path, 'c', '1', '3'), /sub\/odd: it is a device/],
  [
    'a socket',
    (path) =>
      new Promise((resolve) => {
        const server = createServer().listen(path, resolve);
        onTestFinished(() => server.close());
      }),
    /sub\/odd: it is a socket/,
  ],
  [
    'a name that is not UTF-8',
    (path) => writeFileSync(Buffer.from(`${path}\xff`, 'latin1'), ''),
    /sub\/odd.: its name is not UTF-8/,
  ],
  ['a target that is not UTF-8', (path) => symlinkSync(Buffer.from([0xff]), path), /sub\/odd: its target is not UTF-8/],
])('%s is refused by its path', async ([, make, message], context) => {
  needs(context, 'root');
  const [repository, tree] = [await newRepository(), writeTree({ a: 'a' })];
  mkdirSync(join(tree, 'sub'));
  await make(join(tree, 'sub/odd'));
  await expect(commitDirectory(repository, tree, { ref: 'os' })).rejects.toThrow(message);
  expect(await listRefs(repository)).toEqual([]);
});

test('wrong options are refused', async () => {
  const [repository, tree] = [await newRepository(), writeTree({ a: 'a' })];
  for (const args of [
    ['--ref=r:os'],
    ['--ref=os', '--metadata=a=1', '--metadata=a=2'],
    ['--ref=os', '--timestamp=2026-02-30'],
    ['--ref=os', '--timestamp=01/02/2026'],
  ]) {
    expect((await cfstore(repository, 'commit', tree, ...args)).status, args.join(' ')).toBe(2);
  }
  await expect(commitDirectory(repository, join(repository.path, '..'), { ref: 'os' })).rejects.toThrow(
    /holds the repository itself/,
  );
});

test.for([0, 1_769_860_800, 300_000_000_000, 999_999_999_999_999])(
  '--timestamp takes the date that show prints for %i',
  async (timestamp) => {
    const [repository, tree] = [await newRepository(), writeTree({ a: 'a' })];
    const { commit } = await commitDirectory(repository, tree, { ref: 'os', timestamp });
    const [, date] = /^date +(.*)$/m.exec((await cfstore(repository, 'show', 'os')).stdout);
    const again = await cfstore(repository, 'commit', tree, '--ref=os', '--parent=none', `--timestamp=${date}`);
    expect(again.stdout, again.stderr).toBe(`${commit}\n`);
  },
);

test('--reserve, which only a tarball heeds, is refused for a directory', async () => {
  const result = await cfstore(await newRepository(), 'commit', writeTree({ a: 'a' }), '--ref=os', '--reserve=1MB');
  expect(result).toMatchObject({ status: 2, stderr: expect.stringContaining('only for a tarball') });
});
