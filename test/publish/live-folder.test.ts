/* Adding a release to a folder that is being served: what that reads, what it keeps, and what it refuses to drop. */
import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { deltaDirectory } from '../../src/formats/delta/names.js';
import { parseSummary } from '../../src/formats/ostree/summary.js';
import { publish, pull } from '../../src/index.js';
import { ageFiles } from '../support/ageing.js';
import { ed25519Key } from '../support/ed25519.js';
import { needs } from '../support/needs.js';
import { writeTree } from '../support/ostree.js';
import { edited, publisher } from '../support/publisher.js';
import { noise } from '../support/random.js';
import { cfstore, MAIN, run } from '../support/run.js';
import { newRepository, scratch } from '../support/scratch.js';
import { listening } from '../support/serve.js';

const CATALOG = 'extensions/cfstore/catalog';
const version = (n) => ({ library: edited(noise('library', 50_000), n) });
const snapshot = (dest) => run('find', dest, '-printf', '%P %i %T@\n');
const listed = (dest) =>
  Object.fromEntries(
    parseSummary(readFileSync(join(dest, 'summary'))).refs.map(({ name, head }) => [name, head.commit]),
  );

test('one more ref opens as many files among forty as among ten', async (context) => {
  needs(context, 'strace');
  const { repository, dest, commit } = await publisher();
  const [counts, log] = [[], join(scratch(), 'log')];
  for (const [start, end] of [
    [0, 10],
    [10, 40],
  ]) {
    for (let n = start; n < end; n++) await commit(`many/${n}`, { n: `${n}` });
    await publish(repository, dest, [], { all: true });
    await commit(`new-${end}`, { n: `new ${end}` });
    const command = [process.execPath, MAIN, '--repo', repository.path, 'publish', dest, `new-${end}`];
    run('strace', '-f', '-e', 'trace=openat', '-o', log, ...command);
    const opened = readFileSync(log, 'utf8').split('\n');
    counts.push(opened.filter((line) => line.includes(dest) && !line.includes('O_DIRECTORY')).length);
  }
  expect(counts[0]).toBeGreaterThan(0);
  expect(counts[1]).toBe(counts[0]);
});

test('what ostree has changed meanwhile is noticed, though it left the summary alone', async (context) => {
  needs(context, 'ostree');
  const { dest, release } = await publisher();
  const ostree = (...args) => run('ostree', `--repo=${dest}`, ...args);
  await release('os', version(0));
  const [moved, added] = ['os', 'added'].map((ref) => ostree('commit', '-b', ref, writeTree(version(1))));
  ostree('static-delta', 'generate', 'os');
  const { commit } = await release('ours', { n: '1' });
  expect(listed(dest)).toEqual({ os: moved, added, ours: commit });
  const store = await newRepository();
  await pull(store, dest, [`os@${ostree('rev-parse', 'os^')}`], { verify: false });
  expect((await pull(store, dest, ['os'], { verify: false, requireDeltas: true })).targets[0].commit).toBe(moved);
});

test.for([
  ['lost', (path) => rmSync(path), 0],
  ['damaged', (path) => writeFileSync(path, readFileSync(path).subarray(0, -1)), 1],
])('a catalog that is %s is made again', async ([, spoil, warningCount]) => {
  const { dest, release } = await publisher();
  for (const n of [0, 1]) await release('os', version(n));
  const summary = readFileSync(join(dest, 'summary'));
  spoil(join(dest, CATALOG));
  const { options, warnings } = listening();
  for (const _ of [0, 1]) await publish(null, dest, [], options);
  expect([warnings.length, existsSync(join(dest, CATALOG))]).toEqual([warningCount, true]);
  expect(readFileSync(join(dest, 'summary'))).toEqual(summary);
});

test.for(['with', 'without'])('a ref whose file is gone stays until it is withdrawn, %s a catalog', async (state) => {
  const { repository, dest, commit, release } = await publisher();
  for (const ref of ['arm', 'x86']) await release(ref, { ref });
  rmSync(join(dest, 'refs'), { recursive: true });
  if (state === 'without') rmSync(join(dest, CATALOG));
  await commit('x86', version(1));
  for (const options of [{}, { prune: true }, { allowLockout: true }])
    await expect(publish(repository, dest, ['x86'], options)).rejects.toThrow(/lists "arm", but refs\/ does not/);
  expect(Object.keys(listed(dest))).toEqual(['arm', 'x86']);
  expect((await publish(repository, dest, ['x86'], { withdraw: ['arm'] })).withdrawn).toEqual([
    { name: 'arm', commit: null },
  ]);
  expect(Object.keys(listed(dest))).toEqual(['x86']);
});

test('a cached summary works for a day after it is replaced, however old it was, and no longer', async () => {
  const [{ dest, release }, key, store] = [await publisher(), ed25519Key(), await newRepository()];
  const pruning = { ed25519Sign: [key.secret], prune: true, keep: 0 };
  const trust = { ed25519Key: [key.shared], verifySummary: true };
  await release('os', version(0), pruning);
  const laggard = await newRepository();
  for (const client of [store, laggard]) await pull(client, dest, ['os'], trust);
  const [cached, withdrawn] = [await release('os', version(1), pruning), await release('gone', { n: '1' }, pruning)];
  const first = readFileSync(join(dest, 'summary'));
  const throughCache = (summary) => {
    const cache = join(scratch(), 'cache');
    run('cp', '-a', dest, cache);
    writeFileSync(join(cache, 'summary'), summary);
    return cache;
  };
  ageFiles(dest, 7 * 24);
  await release('os', version(2), { ...pruning, withdraw: ['gone'] });
  ageFiles(dest, 23);
  expect((await publish(null, dest, [], pruning)).pruned.spared).toEqual([cached.commit, withdrawn.commit].sort());
  const { targets } = await pull(store, throughCache(first), ['os'], { ...trust, requireDeltas: true });
  expect(targets[0].commit).toBe(cached.commit);
  await pull(store, throughCache(first), ['gone'], trust);

  // This prune takes a delta out of the chain that the summary which it replaces offers.
  ageFiles(dest, 25);
  const second = readFileSync(join(dest, 'summary'));
  expect((await publish(null, dest, [], pruning)).pruned.commits).toEqual([cached.commit, withdrawn.commit].sort());
  expect((await pull(laggard, throughCache(second), ['os'], trust)).targets[0].commit).toBe(listed(dest).os);

  ageFiles(dest, 25);
  await publish(null, dest, [], pruning);
  const left = run('find', join(dest, 'summaries'), join(dest, 'extensions/cfstore/replaced'), '-type', 'f');
  expect(left).toMatch(/^\S+\.sig$/);
});

test('a dry run changes nothing, and says what the run then does', async () => {
  const { repository, dest, commit, release } = await publisher();
  await commit('os', version(0));
  expect((await cfstore(repository, 'publish', dest, 'os', '--dry-run')).stdout).toMatch(/^would write \d+ files/m);
  expect(existsSync(dest)).toBe(false);

  for (const [n, ref] of ['os', 'os', 'gone'].entries()) await release(ref, version(n + 1));
  await commit('os', version(5));
  const [before, options] = [snapshot(dest), { prune: true, grace: 0, withdraw: ['gone'] }];
  const planned = await publish(repository, dest, ['os'], { ...options, dryRun: true });
  expect(snapshot(dest)).toBe(before);
  expect(planned.pruned.commits).toHaveLength(2);
  expect(await publish(repository, dest, ['os'], options)).toEqual({ ...planned, dryRun: false });
});

test.for(['https://id:hunter2@a.example/repo', 'gs://fleet/repo', 'ssh://a.example/repo'])(
  'the destination %s is not taken for a folder',
  async (destination) => {
    const { repository, commit } = await publisher();
    await commit('os', {});
    await expect(publish(repository, destination, ['os'])).rejects.toThrow(/^the destination is a URL that cannot be/);
  },
);

test.for([
  ['no names', [], {}],
  ['all', [], { all: true }],
  ['its name', ['os'], {}],
])("a publish with %s brings back a ref's lost signatures, bags and indexes", async ([, names, options]) => {
  const [{ repository, dest, release }, signing] = [await publisher(), { ed25519Sign: [ed25519Key().secret] }];
  await release('os', version(0), signing);
  const { commit } = await release('os', version(1), signing);
  const signatures = `objects/${commit.slice(0, 2)}/${commit.slice(2)}.commitmeta`;
  for (const lost of [signatures, 'bags', 'bag-lists', 'delta-indexes', 'delta-routes']) {
    const contents = () =>
      run('find', join(dest, lost), '-type', 'f', '-exec', 'sha256sum', '{}', '+').split('\n').sort();
    const before = contents();
    rmSync(join(dest, lost), { recursive: true });
    await publish(repository, dest, names, { ...signing, ...options });
    expect(contents(), lost).toEqual(before);
  }
});

test('a withdrawal signs the heads that stay, and makes no deltas or bags for them', async () => {
  const [{ dest, release }, key, plain] = [await publisher(), ed25519Key(), { deltas: ['none'], bags: false }];
  for (const [n, ref] of ['os', 'os', 'gone'].entries()) await release(ref, version(n), plain);
  const signing = { ed25519Sign: [key.secret] };
  expect(await publish(null, dest, [], { ...signing, withdraw: ['gone'] })).toMatchObject({ deltas: [], newBags: 0 });
  await pull(await newRepository(), dest, ['os'], { ed25519Key: [key.shared] });
  expect(await publish(null, dest, [], signing)).toMatchObject({ deltas: [{ published: true }], newBags: 4 });
});

test('route indexes that are kept from the catalog are those that a full check gives', async () => {
  const { repository, dest, commit, release } = await publisher();
  const ids = [];
  for (const n of [0, 1, 2, 3]) {
    ids.push((await commit('os', version(n))).commit);
    await publish(repository, dest, ['os']);
  }
  const changes = [
    () => release('other', { n: '1' }),
    () => publish(null, dest, [], { extraDeltas: [{ to: ids[0] }] }),
    () => {
      rmSync(join(dest, deltaDirectory({ from: ids[0], to: ids[1] })), { recursive: true });
      return release('other', { n: '2' });
    },
  ];
  for (const change of changes) {
    await change();
    expect((await publish(null, dest)).summaryChanged).toBe(false);
  }
});
