/* Seeded random images, against the programs whose bytes they must have. */
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { writeImage } from '../../src/formats/erofs/writer.js';
import { dumpImage, getImage, imageFromDump, pull } from '../../src/index.js';
import { Forge } from '../support/forge.js';
import { needs } from '../support/needs.js';
import { PEERS } from '../support/peers.js';
import { RandomTree } from '../support/random-commits.js';
import { randomDump, randomTrees } from '../support/random-images.js';
import { run } from '../support/run.js';
import { newRepository, scratch } from '../support/scratch.js';

const SEED = process.env.SEED ?? 'peers';
const [OSTREE, MKCOMPOSEFS, COMPOSEFS_INFO] = ['ostree', 'mkcomposefs', 'composefs-info'].map((name) =>
  join(PEERS, name),
);

/** Writes `image` in `work`, and returns its bytes. */
function mkcomposefs(work, dump, version) {
  writeFileSync(join(work, 'dump'), dump);
  const pin = version === undefined ? [] : [`--min-version=${version}`, `--max-version=${version}`];
  run(MKCOMPOSEFS, '--from-file', ...pin, join(work, 'dump'), join(work, 'image'));
  return readFileSync(join(work, 'image'));
}

const dumpOf = (image) => [...dumpImage(image)].join('');

test('random trees of nodes have the bytes that mkcomposefs gives their dumps', (context) => {
  needs(context, MKCOMPOSEFS);
  const work = scratch();
  for (const root of fc.sample(randomTrees, 12)) {
    const image = writeImage(root, 1);
    expect(mkcomposefs(work, dumpOf(image), 1).equals(image)).toBe(true);
  }
});

test('random dumps have the bytes of mkcomposefs, and read back as composefs-info reads them', (context) => {
  needs(context, MKCOMPOSEFS, COMPOSEFS_INFO);
  const work = scratch();
  for (let round = 0; round < Number(process.env.ROUNDS ?? 90); round++) {
    const [dump, formatVersion] = [randomDump(`${SEED} ${round}`), [undefined, 0, 1][round % 3]];
    const { bytes } = imageFromDump(Buffer.from(dump), { formatVersion });
    expect(mkcomposefs(work, dump, formatVersion).equals(bytes), `round ${round}`).toBe(true);
    expect(dumpOf(bytes).trimEnd(), `round ${round}`).toBe(run(COMPOSEFS_INFO, 'dump', join(work, 'image')));
  }
});

test.for(['sha256', 'sha512'])(
  'the ostree layout of random commits is that of checkout --composefs (%s)',
  async (algorithm, context) => {
    needs(context, 'root', OSTREE, MKCOMPOSEFS);
    const [forge, work, repository] = [new Forge(), scratch(), await newRepository({ algorithm })];
    const ostree = (...args) => run(OSTREE, `--repo=${work}/peer`, ...args);
    for (const folder of ['tmp', 'state', 'refs/remotes', 'refs/mirrors']) forge.write(`${folder}/.keep`, '');
    ostree('init', '--mode=bare-user');
    ostree('config', 'set', 'core.fsync', 'false');
    for (let round = 0; round < 10; round++) {
      const tree = new RandomTree(`${SEED} ${algorithm} ${round}`);
      tree.edit();
      const commit = tree.commitTo(forge, `os${round}`);
      await pull(repository, forge.path, [commit]);
      ostree('pull-local', forge.path, commit);
      ostree('checkout', '--composefs', commit, `${work}/${round}.cfs`);
      const { bytes } = await getImage(repository, commit, { layout: 'ostree' });
      expect(readFileSync(`${work}/${round}.cfs`).equals(bytes), `round ${round}`).toBe(true);

      // mkcomposefs knows only sha256. In a dump, as in the store layout, the first name met owns the inode.
      if (algorithm !== 'sha256') continue;
      const store = (await getImage(repository, commit)).bytes;
      expect(mkcomposefs(work, dumpOf(store), 1).equals(store), `round ${round}`).toBe(true);
    }
  },
);
