/* The index as a format, and as `publish` writes it. None of this mounts. */
import { existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import {
  checkIndex,
  encodeIndex,
  indexHeader,
  indexPath,
  packIndex,
  parseIndex,
  prefetchListPath,
  unpackIndex,
} from '../../src/formats/on-demand-index.js';
import { encodeWhole } from '../../src/formats/output.js';
import { encodeStoreImage } from '../../src/image/from-commit.js';
import { commitDirectory, publish, pull } from '../../src/index.js';
import { verityDigest } from '../../src/native/hashing.js';
import { loadCommit } from '../../src/store/commits.js';
import { expectTypedErrors } from '../support/damage.js';
import { ed25519Key } from '../support/ed25519.js';
import { needs } from '../support/needs.js';
import { ostreeRepository, variedTree, writeTree } from '../support/ostree.js';
import { publisher } from '../support/publisher.js';
import { noise } from '../support/random.js';
import { newRepository, scratch } from '../support/scratch.js';
import { listening } from '../support/serve.js';
import { editIndex, numberedFiles } from './site.js';

const readIndex = (dest, commit) => unpackIndex(readFileSync(join(dest, indexPath(commit))));

test('the image of an index is that of its commit', async () => {
  const { repository, commit } = await publisher();
  const path = fc.tuple(fc.constantFrom('', 'a/', 'a/b/', 'c/'), fc.nat(5)).map((parts) => parts.join(''));
  const content = fc.tuple(fc.nat(2), fc.constantFrom(0, 1, 64, 65, 5000)).map(([seed, size]) => noise(seed, size));
  const property = fc.asyncProperty(fc.dictionary(path, content), async (files) => {
    const made = await commit('os', files);
    const tree = loadCommit(repository, made.commit);
    const read = checkIndex(tree, parseIndex(unpackIndex(packIndex(encodeIndex(tree)))));
    expect(verityDigest(encodeWhole(encodeStoreImage(read, repository)), 'sha256')).toBe(made.image);
  });
  await fc.assert(property, { numRuns: 15 });
});

test('damage gives a typed error, and a size past the limit is refused from the header', async () => {
  const { repository, commit } = await publisher();
  const tree = loadCommit(repository, (await commit('os', { ...numberedFiles(3), 'a/b': 'inline' })).commit);
  const content = encodeIndex(tree);
  expectTypedErrors(packIndex(content), unpackIndex);
  expectTypedErrors(content, (copy) => encodeWhole(encodeStoreImage(checkIndex(tree, parseIndex(copy)), repository)), {
    numRuns: 2000,
  });
  const huge = packIndex(content);
  huge.writeUInt32LE(2 ** 31, 12);
  expect(() => indexHeader(huge)).toThrow(/larger than the limit/);
});

test("a store of either hash and ostree's own repository give the same index, which ostree does not mind", async (context) => {
  needs(context, 'ostree');
  const [theirs, key] = [ostreeRepository(), ed25519Key()];
  const commit = theirs.commit('os', variedTree({ privileged: false }));
  await publish(null, theirs.path, [], { ed25519Sign: [key.secret] });
  for (const algorithm of ['sha256', 'sha512']) {
    const [repository, dest] = [await newRepository({ algorithm }), scratch()];
    await pull(repository, theirs.path, ['os']);
    await publish(repository, dest, ['os']);
    expect(readIndex(dest, commit).equals(readIndex(theirs.path, commit))).toBe(true);
  }
  theirs.ostree('fsck');
  expect((await publish(null, theirs.path, [], { ed25519Sign: [key.secret] })).written.files).toBe(0);
});

test('the next commit of another tool costs only its new files', async (context) => {
  needs(context, 'ostree');
  const [theirs, only] = [ostreeRepository(), { bags: false, deltas: ['none'] }];
  theirs.commit('os', writeTree(numberedFiles(5)));
  await publish(null, theirs.path, [], only);
  const old = readdirSync(join(theirs.path, 'objects'), { recursive: true }).filter((path) => path.endsWith('.filez'));
  const commit = theirs.commit('os', writeTree(numberedFiles(6)));
  for (const path of old) rmSync(join(theirs.path, 'objects', path));
  await publish(null, theirs.path, [], only);
  expect(parseIndex(readIndex(theirs.path, commit)).digests.size).toBe(6);
});

test('an index that was changed in the destination is made again, and never signed', async () => {
  const [{ dest, release }, key] = [await publisher(), ed25519Key()];
  const { commit } = await release('os', numberedFiles(3), { ed25519Sign: [key.secret] });
  const right = readIndex(dest, commit);
  editIndex({ dest, commit }, (content) => content.fill(1, 8, 40));
  await publish(null, dest, [], { ed25519Sign: [key.secret], prune: true });
  expect(readIndex(dest, commit)).toEqual(right);
});

test('a prune removes the index, the list and its bags with their commit', async () => {
  const [{ repository, dest, release }, list] = [await publisher(), join(scratch(), 'list')];
  const { options, warnings } = listening();
  writeFileSync(list, '# at start\n/f/2\n\n/f/../f/0\n/gone\n');
  const first = await release('os', numberedFiles(3), { prefetch: list, onEvent: options.onEvent });
  expect(warnings).toEqual(['os lacks 1 file of the list, such as "/gone"']);
  const exists = ({ commit }) => [indexPath, prefetchListPath].map((path) => existsSync(join(dest, path(commit))));
  expect(exists(first)).toEqual([true, true]);

  const second = await release('os', numberedFiles(3, 3000, 'next'), { prune: true, keep: 0, grace: 0 });
  expect([exists(first), exists(second)].flat()).toEqual([false, false, true, false]);
  expect(readdirSync(join(dest, 'bags'), { recursive: true }).filter((path) => path.endsWith('.bag'))).toHaveLength(2);

  const third = await commitDirectory(repository, writeTree({ a: 'a' }), { ref: 'other' });
  await publish(repository, dest, ['other'], { onDemand: false });
  expect(exists(third)).toEqual([false, false]);
  writeFileSync(list, 'usr/bin/sh\n');
  await expect(publish(null, dest, [], { prefetch: list })).rejects.toThrow('line 1 is not an absolute path');
});
