import { existsSync, mkdirSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import {
  cacheLookup,
  cacheStats,
  computeVerityDigest,
  fsck,
  gc,
  imageFromDump,
  pull,
  tag,
  untag,
} from '../../src/index.js';
import { readManifest } from '../../src/store/cache/manifest.js';
import { commitStreamDigest } from '../../src/store/commits.js';
import { putEntry, putLink, putObject, putStream } from '../support/foreign.js';
import { Forge, someFiles } from '../support/forge.js';
import { listing, objectFile, objectNames, rot } from '../support/inspect.js';
import { newRepository } from '../support/scratch.js';

const own = someFiles('own', 5);

async function twoImages() {
  const [forge, repository] = [new Forge(), await newRepository()];
  const base = forge.commit('base', { lib: someFiles('shared', 10) });
  const devel = forge.commit('devel', { lib: someFiles('shared', 10), own });
  await pull(repository, forge.path, ['base']);
  const baseOnly = listing(repository.path).filter((line) => !/^objects\/\w\w $/.test(line));
  await pull(repository, forge.path, ['devel']);
  return { forge, repository, base, devel, baseOnly };
}

test('after untag, the repository is exactly what it was before that pull', async () => {
  const { forge, repository, devel, baseOnly } = await twoImages();
  await untag(repository, 'devel');
  const result = await gc(repository);
  expect(result).toMatchObject({
    removedCommits: [devel],
    cache: { compacted: true, before: { fileMaps: 2 }, after: { fileMaps: 1 } },
  });
  expect(listing(repository.path).filter((line) => !/^objects\/\w\w $/.test(line))).toEqual(baseOnly);
  expect((await cacheStats(repository)).commits).toEqual({ indexed: 1, stale: 0, pending: 0 });
  expect(await cacheLookup(repository, forge.file(own.own0))).toBeNull();
  expect(await gc(repository)).toMatchObject({ removedObjects: 0, cache: { compacted: false } });
});

test('a dry run changes nothing, and reports what the real run does', async () => {
  const { repository } = await twoImages();
  await untag(repository, 'devel');
  const before = listing(repository.path);
  const { removedCommits, removedObjects, freedBytes, cache } = await gc(repository, { dryRun: true });
  expect(listing(repository.path)).toEqual(before);
  expect(removedObjects).toBeGreaterThan(5);
  expect(await gc(repository)).toMatchObject({
    removedCommits,
    removedObjects,
    freedBytes,
    cache: { compacted: cache.compacted },
  });
});

test('another ref keeps a commit, and with none left the repository empties', async () => {
  const { repository } = await twoImages();
  await tag(repository, 'devel', 'kept');
  await untag(repository, 'devel');
  expect((await gc(repository)).removedCommits).toEqual([]);
  for (const name of ['kept', 'base']) await untag(repository, name);
  await gc(repository);
  expect(objectNames(repository)).toEqual([]);
  expect(readdirSync(join(repository.path, 'streams'))).toEqual(['refs']);
  expect((await fsck(repository)).problems).toEqual([]);
});

test("it keeps what cfsctl's container images need, by cfsctl's rules", async () => {
  const repository = await newRepository({ algorithm: 'sha512' });
  const put = (content) => putObject(repository, content);
  const image = (...files) =>
    put(imageFromDump(Buffer.from(['/ 0 40755 2 0 0 0 0.0 - - -', ...files].join('\n'))).bytes);
  const [layerFile, byDigest, byRedirect] = ['layer file', 'by digest', 'by redirect'].map(put);
  const [behindLeaf, inLeafImage, inUnnamed] = ['behind a leaf', 'in a leaf image', 'in an unnamed entry'].map(put);

  const layer = putEntry(repository, 'streams/oci-layer', putStream(repository, [layerFile]));
  const noEntry = putStream(repository, [behindLeaf]);
  const leafImage = image(`/f 9 100644 1 0 0 0 0.0 - - ${inLeafImage}`);
  putEntry(repository, `images/${leafImage}`, leafImage);
  const config = putEntry(
    repository,
    'streams/oci-config',
    putStream(repository, [], { layer, noEntry, leafImage, gone: 'ee'.repeat(64) }),
  );
  putLink(repository, 'streams/refs/oci/deep/tag', '../../../oci-config');
  const rootImage = image(
    `/a 9 100644 1 0 0 0 0.0 - - ${byDigest}`,
    `/b 9 100644 1 0 0 0 0.0 ${byRedirect.slice(0, 2)}/${byRedirect.slice(2)} - -`,
  );
  putEntry(repository, `images/${rootImage}`, rootImage);
  putLink(repository, 'images/refs/boot', `../${rootImage}`);
  putEntry(repository, 'streams/ostree-summary-x', putStream(repository, [inUnnamed]));
  writeFileSync(join(repository.path, 'objects/.tmp-object-abc'), '');

  await gc(repository);
  expect(objectNames(repository)).toEqual(
    [layerFile, byDigest, byRedirect, layer, noEntry, leafImage, config, rootImage].sort(),
  );
  expect(readdirSync(join(repository.path, 'streams')).sort()).toEqual(['oci-config', 'oci-layer', 'refs']);
  expect(readdirSync(join(repository.path, 'images')).sort()).toEqual([leafImage, rootImage, 'refs'].sort());
  expect(existsSync(join(repository.path, 'objects/.tmp-object-abc'))).toBe(true);
});

test.each([
  ['missing', (repository, id) => rmSync(objectFile(repository, commitStreamDigest(repository, id)))],
  ['rotten', (repository, id) => rot(objectFile(repository, commitStreamDigest(repository, id)), 200)],
  ['without its entry', (repository, id) => rmSync(join(repository.path, `streams/ostree-commit-${id}`))],
])('if a root is %s, it deletes nothing and names the ref', async (_, harm) => {
  const { repository, base } = await twoImages();
  await untag(repository, 'devel');
  harm(repository, base);
  const before = listing(repository.path);
  await expect(gc(repository)).rejects.toThrow(/gc deleted nothing: cannot read streams\/refs\/ostree\/base/);
  expect(listing(repository.path)).toEqual(before);
});

test.each(['digest', 'filter'])('a cache with a damaged %s object is no such root, and is rebuilt', async (part) => {
  const { repository } = await twoImages();
  rot(objectFile(repository, readManifest(repository)[part]));
  await gc(repository);
  expect(await cacheStats(repository)).toMatchObject({ damage: null, commits: { indexed: 2 } });
  expect((await fsck(repository)).problems).toEqual([]);
  expect(objectNames(repository)).toContain(computeVerityDigest(own.own0));
});

test("a directory under an object's name is garbage like any other", async () => {
  const { repository } = await twoImages();
  mkdirSync(join(objectFile(repository, 'aa'.repeat(32)), 'inside'), { recursive: true });
  await gc(repository);
  expect((await fsck(repository)).problems).toEqual([]);
});
