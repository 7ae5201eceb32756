/* `mkimage DIR`, `dump --objects` and `digest`, against mkcomposefs and composefs-info. */
import { readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { imageFromDirectory } from '../../src/index.js';
import { needs } from '../support/needs.js';
import { variedTree, writeTree } from '../support/ostree.js';
import { PEERS } from '../support/peers.js';
import { noise } from '../support/random.js';
import { cfstore, run } from '../support/run.js';
import { scratch } from '../support/scratch.js';

const [MKCOMPOSEFS, COMPOSEFS_INFO] = ['mkcomposefs', 'composefs-info'].map((name) => join(PEERS, name));
const filesIn = (store) =>
  run('sh', '-c', 'cd "$0" && find . -mindepth 1 -printf "%p %y %m\\n" -type f -exec sha256sum {} + | sort', store);

function awkwardTree() {
  const tree = variedTree({ privileged: true });
  writeFileSync(Buffer.concat([Buffer.from(`${tree}/not-utf8-`), Buffer.from([0xff, 0xfe])]), noise('name', 500));
  run(
    'sh',
    '-ec',
    `cd "$0"; mknod null c 1 3; mknod disk b 259 70000; mknod one/whiteout c 0 0; mkfifo fifo; ln bin/tool hardlink
    touch -d '1960-01-01 00:00:00.25' sizes/65; setfattr -n trusted.overlay.opaque -v y one; setfacl -m u:5:r sizes/1`,
    tree,
  );
  return tree;
}

test.for(['', '--use-epoch --skip-devices', '--skip-xattrs', '--user-xattrs'])(
  'the image and the store are those of mkcomposefs %s',
  async (line, context) => {
    needs(context, 'root', 'setfacl', MKCOMPOSEFS);
    const [tree, work, flags] = [awkwardTree(), scratch(), line.split(' ').filter(Boolean)];
    const digest = run(
      MKCOMPOSEFS,
      ...flags,
      '--print-digest',
      `--digest-store=${work}/their-store`,
      tree,
      `${work}/theirs`,
    );
    for (const store of [['--digest-store', `${work}/our-store`], ['--digest-store', `${work}/our-store`], []]) {
      expect(await cfstore(null, '-q', 'mkimage', `${tree}/`, ...flags, ...store, '-o', `${work}/ours`)).toMatchObject({
        status: 0,
        stdout: `${digest}\n`,
      });
      expect(readFileSync(`${work}/ours`).equals(readFileSync(`${work}/theirs`))).toBe(true);
      expect(filesIn(`${work}/our-store`)).toBe(filesIn(`${work}/their-store`));
    }
    expect(run(MKCOMPOSEFS, ...flags, '--print-digest-only', tree)).toBe(digest);
    expect((await cfstore(null, 'dump', '--objects', '--from-image', `${work}/ours`)).stdout.trim()).toBe(
      run(COMPOSEFS_INFO, 'objects', `${work}/ours`),
    );
    const files = [`${work}/ours`, join(tree, 'large')];
    expect((await cfstore(null, 'digest', ...files)).stdout.trim()).toBe(run(COMPOSEFS_INFO, 'measure-file', ...files));
  },
);

test('a link to the directory is followed, and a wrong argument is named', async () => {
  const [tree, work] = [writeTree({ a: 'a' }), scratch()];
  symlinkSync(tree, join(work, 'link'));
  expect((await imageFromDirectory(join(work, 'link'))).digest).toBe((await imageFromDirectory(tree)).digest);
  expect((await cfstore(null, 'mkimage', join(tree, 'a'))).stderr).toMatch(/not a directory.*--from-dump/);
  expect((await cfstore(null, 'mkimage', join(work, 'absent'))).stderr).toMatch(/no such file/);
  for (const args of [[], [tree, '--from-dump', '-'], ['--from-dump', '-', '--use-epoch']])
    expect(await cfstore(null, 'mkimage', ...args)).toMatchObject({ status: 2 });
});
