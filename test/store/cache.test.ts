import { readFileSync, renameSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { ObjectMap } from '../../src/formats/repository/object-map.js';
import { ObjectTable } from '../../src/formats/repository/object-table.js';
import {
  cacheLookup,
  cacheStats,
  compactCache,
  computeVerityDigest,
  fsck,
  pull,
  updateCache,
} from '../../src/index.js';
import { Cache } from '../../src/store/cache/lookup.js';
import { readManifest } from '../../src/store/cache/manifest.js';
import { readCommitStream } from '../../src/store/commits.js';
import { readStream } from '../../src/store/links.js';
import { Forge, someFiles } from '../support/forge.js';
import { objectFile, rot } from '../support/inspect.js';
import { newRepository } from '../support/scratch.js';
import { requested, serve } from '../support/serve.js';

const shared = someFiles('shared', 20);
const fileMaps = (stats) => stats.maps.filter(({ kind }) => kind === 'files');

function findFile(cache, id) {
  const table = new ObjectTable('sha256');
  return cache.copyFile(table, table.rowOf(id)) ? table.objectOf(0) : null;
}

/** `base` is pulled. `devel` has all its files and two more, and an unrelated history. */
async function overlapping(common = shared, options = {}) {
  const forge = new Forge();
  const base = forge.commit('base', { lib: common, etc: { tiny: 'inline' } });
  forge.commit('devel', { lib: common, etc: { tiny: 'inline' }, include: someFiles('own', 2) });
  const [server, repository] = [await serve(forge.path), await newRepository(options)];
  const warnings = [];
  const onEvent = ({ type, message }) => type === 'warning' && warnings.push(message);
  const fetch = async (ref) => (await pull(repository, server.url, [ref], { verify: false, onEvent })).targets[0];
  await fetch('base');
  requested(server);
  const expected = (await pull(await newRepository(options), forge.path, ['devel'])).targets[0].image;
  return { forge, server, repository, base, fetch, warnings, expected };
}

test.each(['sha256', 'sha512'])('a second image requests no file or directory of the first (%s)', async (algorithm) => {
  const { server, fetch, expected, warnings } = await overlapping(shared, { algorithm });
  expect(await fetch('devel')).toMatchObject({
    image: expected,
    fetched: { files: 2, bytes: 600 },
    reused: { files: 21, bytes: 6006 },
  });
  const types = requested(server, /\.(commit|dirtree|dirmeta|filez)$/).map((path) => path.split('.')[1]);
  expect(types.sort()).toEqual(['commit', 'dirtree', 'dirtree', 'filez', 'filez']);
  expect(warnings).toEqual([]);
});

test('its stream lists commits as data and maps as named refs, and a pull leaves earlier maps alone', async () => {
  const { repository, base, fetch } = await overlapping();
  const first = readManifest(repository);
  const stream = readStream(repository, first.digest);
  expect(stream.objectRefs.length).toBe(0);
  expect([...stream.namedRefs.keys()]).toEqual(['directories.0', 'files.0', 'filter']);
  expect(first.maps.files).toEqual([readCommitStream(repository, base).namedRefs.get('ostree.object-map')]);
  await fetch('devel');
  const second = readManifest(repository);
  expect(second.maps.files.slice(1)).toEqual(first.maps.files);
  expect(second.streams.length).toBe(2);
});

test('lookup tells files, directories and strangers apart', async () => {
  const { forge, repository } = await overlapping();
  expect(await cacheLookup(repository, forge.file(shared.shared0))).toMatchObject({
    kind: 'file',
    size: 300,
    digest: computeVerityDigest(shared.shared0),
  });
  expect(await cacheLookup(repository, forge.file('inline'))).toMatchObject({ size: 6, digest: null });
  expect(await cacheLookup(repository, forge.meta)).toMatchObject({ kind: 'directory' });
  expect(await cacheLookup(repository, forge.file('other'))).toBeNull();
  await expect(cacheLookup(repository, 'abc')).rejects.toMatchObject({ code: 'USAGE' });
});

describe('whatever happens to it, the image is the same and whole', () => {
  const part = (repository, name) => {
    const { digest, filter, maps } = readManifest(repository);
    return objectFile(
      repository,
      { stream: digest, filter, files: maps.files[0], directories: maps.directories[0] }[name],
    );
  };
  const harms = {
    deleted: (path) => rmSync(path),
    truncated: (path) => truncateSync(path, 100),
    zeroed: (path) => writeFileSync(path, Buffer.alloc(statSync(path).size)),
    // In a map of directories, this hits the dirmeta that every pull needs.
    rotten: (path) => rot(path, readFileSync(path).indexOf('0000000000000000000041ed', 'hex')),
  };
  const cases = ['stream', 'filter', 'files', 'directories'].flatMap((name) =>
    Object.keys(harms).map((harm) => [name, harm]),
  );

  test.each(cases)('its %s %s', async (name, harm) => {
    const { repository, fetch, expected, warnings, forge } = await overlapping();
    const path = part(repository, name);
    harms[harm](path);
    expect((await fetch('devel')).image).toBe(expected);
    expect(warnings).toEqual([expect.stringMatching(/^rebuilding the cache, which is damaged/)]);
    expect((await cacheStats(repository)).damage).toBeNull();
    expect(await cacheLookup(repository, forge.file(shared.shared7))).not.toBeNull();
    // Only the cache that was replaced may still show the damage.
    const affected = (await fsck(repository)).problems.flatMap((problem) => problem.affected);
    expect(affected.filter(({ commit, refs }) => commit || refs.length > 0)).toEqual([]);
  });

  test('its ref deleted: it is rebuilt first, and nothing is fetched twice', async () => {
    const { repository, fetch, expected } = await overlapping();
    rmSync(join(repository.path, 'streams/refs/caches'), { recursive: true });
    expect(await fetch('devel')).toMatchObject({ image: expected, fetched: { files: 2 } });
  });

  test.each(['deleted', 'truncated'])('an object %s behind its back: just that is fetched again', async (harm) => {
    const { repository, fetch, expected, server } = await overlapping();
    harms[harm](objectFile(repository, computeVerityDigest(shared.shared3)));
    expect(await fetch('devel')).toMatchObject({ image: expected, fetched: { files: 3 } });
    expect(requested(server, /dirtree/).length).toBe(2);
    expect((await fsck(repository)).problems).toEqual([]);
  });
});

describe('a hit in a large map is checked by its own checksum', () => {
  async function withSwappedDigests() {
    const { forge, repository } = await overlapping(someFiles('large', 1500));
    const [a, b, c] = Object.values(someFiles('large', 3)).map((content) => forge.file(content));
    const path = objectFile(repository, readManifest(repository).maps.files[0]);
    const map = new ObjectMap(readFileSync(path), 'sha256');
    const digestAt = (id) => map.find(Buffer.from(id, 'hex')) + 32;
    map.bytes.copy(map.bytes, digestAt(a), digestAt(b), digestAt(b) + 32);
    writeFileSync(path, map.bytes);
    return { cache: new Cache(repository), a, c };
  }

  test('so a few good hits do not read the map, and a wrong one is never returned', async () => {
    const { cache, a, c } = await withSwappedDigests();
    expect(findFile(cache, c)).not.toBeNull();
    expect(cache.damage).toBeNull();
    expect(findFile(cache, a)).toBeNull();
    expect(cache.damage).toMatch(/does not match its name/);
  });

  test('until checking the whole map is cheaper', async () => {
    const { cache, c } = await withSwappedDigests();
    for (let hit = 0; hit < 20; hit++) findFile(cache, c);
    expect(cache.damage).toMatch(/does not match its name/);
  });
});

test('a map truncated while it is mapped gives misses, not SIGBUS', async () => {
  const { forge, repository } = await overlapping();
  const ids = Object.values(shared).map((content) => forge.file(content));
  const cache = new Cache(repository);
  expect(findFile(cache, ids[0])).not.toBeNull();
  truncateSync(objectFile(repository, readManifest(repository).maps.files[0]), 0);
  expect(ids.map((id) => findFile(cache, id)).filter(Boolean)).toEqual([]);
  expect(cache.damage).not.toBeNull();
  cache.close();
});

test('many pulls without gc keep few maps and a filter under 1%, and compaction leaves one map', async () => {
  const [forge, repository] = [new Forge(), await newRepository()];
  const capacities = new Set();
  const firstOfEach = [];
  for (let round = 0; round < 18; round++) {
    const names = Array.from({ length: 300 }, (_, index) => `${round}.${index}`);
    forge.commit('ref', Object.fromEntries(names.map((name) => [name, name])));
    firstOfEach.push(forge.file(names[0]));
    await pull(repository, forge.path, ['ref']);
    const stats = await cacheStats(repository);
    expect(fileMaps(stats).length).toBeLessThanOrEqual(6);
    expect(stats.filter.falsePositiveRate).toBeLessThanOrEqual(0.01);
    capacities.add(stats.filter.capacity);
  }
  expect(capacities.size).toBe(2);
  for (const id of firstOfEach) expect(await cacheLookup(repository, id)).not.toBeNull();
  expect(fileMaps((await compactCache(repository)).stats)).toMatchObject([{ entries: 5400 }]);
  expect((await compactCache(repository)).indexed).toBe(0);
});

test('when an update loses a race, the next one indexes what it missed', async () => {
  const { repository, fetch } = await overlapping();
  const ref = join(repository.path, 'streams/refs/caches/ostree');
  renameSync(ref, `${repository.path}/saved`);
  await fetch('devel');
  renameSync(`${repository.path}/saved`, ref);
  expect((await cacheStats(repository)).commits).toEqual({ indexed: 1, stale: 0, pending: 1 });
  expect(await updateCache(repository)).toMatchObject({ indexed: 1, stats: { commits: { indexed: 2, pending: 0 } } });
});

test('a cache that cannot be written is only a warning', async () => {
  const { repository, fetch, expected, warnings } = await overlapping();
  rmSync(join(repository.path, 'streams/refs/caches'), { recursive: true });
  writeFileSync(join(repository.path, 'streams/refs/caches'), '');
  expect((await fetch('devel')).image).toBe(expected);
  expect(warnings[0]).toMatch(/^cannot update the cache/);
});
