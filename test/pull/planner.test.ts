import { existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { beforeEach, expect, test } from 'vitest';
import { computeVerityDigest, fsck, planPull, pull } from '../../src/index.js';
import { someFiles } from '../support/forge.js';
import { listing, objectFile, objectNames } from '../support/inspect.js';
import { needs } from '../support/needs.js';
import { ostreeRepository, writeTree } from '../support/ostree.js';
import { noise } from '../support/random.js';
import { cfstore } from '../support/run.js';
import { newRepository, scratch } from '../support/scratch.js';
import { listening, requested, serve, serveWithNginx } from '../support/serve.js';

const unverified = { verify: false };
const large = noise('large', 900_000);
/** Each version differs from the others in a few scattered bytes. */
const version = (n) => ({
  large: large.map((byte, position) => (position % 9973 === n ? byte + 1 : byte)),
  ...someFiles('same', 5),
});

beforeEach((context) => needs(context, 'ostree'));

async function scene() {
  const [source, repository] = [ostreeRepository(), await newRepository()];
  const server = await serve(source.path);
  const commit = (ref, files, ...options) => source.commit(ref, writeTree(files), ...options);
  const delta = (from, to, ...options) =>
    source.ostree('static-delta', 'generate', from ? `--from=${from}` : '--empty', `--to=${to}`, ...options);
  const have = (target) => pull(repository, source.path, [target]);
  /** Pulls, and checks that the plan was the dry run's and that the image is the one that objects give. */
  const fetch = async (ref, options) => {
    const [planned] = (await planPull(repository, server.url, [ref], { ...unverified, ...options })).targets;
    requested(server);
    const [target] = (await pull(repository, server.url, [ref], { ...unverified, ...options })).targets;
    const { route, deltas, objects, requests } = planned.plan;
    expect(target.plan).toMatchObject({ route, deltas, objects, requests });
    expect(target.image).toBe((await pull(await newRepository(), source.path, [ref])).targets[0].image);
    return target.plan;
  };
  return {
    source,
    repository,
    server,
    commit,
    delta,
    have,
    fetch,
    summarise: () => source.ostree('summary', '--update'),
  };
}

test.each([
  ['the index and the summary', (source) => source.ostree('summary', '--update')],
  [
    'the index alone',
    (source) =>
      source.ostree('config', 'set', 'core.no-deltas-in-summary', 'true') + source.ostree('summary', '--update'),
  ],
  [
    'the summary alone',
    (source) => source.ostree('summary', '--update') + rmSync(join(source.path, 'delta-indexes'), { recursive: true }),
  ],
  ['guessing', () => {}],
])('a delta is found through %s', async (_, publish) => {
  const { source, commit, delta, have, fetch, server } = await scene();
  const first = commit('os', version(1));
  await have('os');
  delta(first, commit('os', version(2)));
  publish(source);
  expect(await fetch('os')).toMatchObject({ route: 'delta', deltas: [{ from: first }] });
  expect(requested(server, /filez/)).toEqual([]);
});

test('a delta from scratch wins in an empty store, and loses to the cache', async () => {
  const { commit, delta, have, fetch, server, summarise } = await scene();
  const common = someFiles('common', 200, 3000);
  commit('other', common);
  delta(null, commit('os', { ...common, 'new/file': noise('new', 30_000) }));
  summarise();
  expect((await planPull(await newRepository(), server.url, ['os'], unverified)).targets[0].plan.route).toBe('delta');
  await have('other');
  expect(await fetch('os')).toMatchObject({ route: 'objects', objects: 1, reason: 'nearly all of it is stored' });
  expect(requested(server, /^deltas|filez/)).toEqual([expect.stringMatching(/filez$/)]);
});

test('the smallest delta wins, not the one from the newest commit, and any stored commit may be the source', async () => {
  const { commit, delta, have, fetch, summarise } = await scene();
  const similar = commit('unrelated', version(1), '--timestamp=2020-01-01');
  const newest = commit('os', someFiles('same', 5), '--timestamp=2025-01-01');
  for (const ref of ['unrelated', 'os']) await have(ref);
  const target = commit('os', version(2));
  for (const from of [similar, newest]) delta(from, target);
  summarise();
  expect((await fetch('os')).deltas).toMatchObject([{ from: similar }]);
});

test.each([true, false])(
  'a chain is followed when it is cheaper, and leaves nothing of its middle (listed: %s)',
  async (listed) => {
    const { source, repository, commit, delta, have, fetch, summarise } = await scene();
    const commits = [1, 2, 3, 4].map((n) => commit('os', version(n)));
    await have(`os@${commits[0]}`);
    for (const n of [0, 1, 2]) delta(commits[n], commits[n + 1]);
    delta(null, commits[3]);
    source.ostree('config', 'set', 'core.no-deltas-in-summary', String(!listed));
    summarise();
    expect((await fetch('os')).deltas.map(({ from }) => from)).toEqual(commits.slice(0, 3));
    expect(objectNames(repository)).not.toContain(computeVerityDigest(version(2).large));
    expect((await fsck(repository)).problems).toEqual([]);
  },
);

test('a chain loses when its middle is large', async () => {
  const { commit, delta, have, fetch, summarise } = await scene();
  const commits = [{ a: '1' }, { a: '2', large }, { a: '3' }].map((files) => commit('os', files));
  await have(`os@${commits[0]}`);
  for (const n of [0, 1]) delta(commits[n], commits[n + 1]);
  summarise();
  expect((await fetch('os')).route).toBe('objects');
});

test('known parts and fallbacks are skipped, and a mostly known part gives way to its missing objects', async () => {
  const { commit, delta, have, fetch, summarise, server } = await scene();
  const first = commit('os', version(1));
  await have('os');
  const known = { ...someFiles('known', 60, 50_000), fallback: noise('fallback', 1_100_000) };
  commit('other', known);
  await have('other');
  delta(
    first,
    commit('os', { ...version(2), ...known, fresh: 'only here' }),
    '--max-chunk-size=1',
    '--min-fallback-size=1',
  );
  summarise();
  const { deltas, objects } = await fetch('os');
  expect(deltas[0].fallbacks).toEqual({ fetch: 0, total: 1 });
  expect(deltas[0].parts.total).toBeGreaterThanOrEqual(3);
  expect(deltas[0].parts.fetch).toBe(1);
  expect(requested(server, /filez|^deltas.*\d$/).length).toBe(1 + objects);
});

test('a delta whose source has lost its files is not chosen', async () => {
  const { repository, commit, delta, have, fetch, summarise, server } = await scene();
  const first = commit('os', { large });
  await have('os');
  delta(first, commit('os', { large: version(1).large }));
  summarise();
  rmSync(objectFile(repository, computeVerityDigest(large)));
  expect((await fetch('os')).route).toBe('objects');
  expect(requested(server, /^deltas/)).toEqual([]);
});

test('--no-deltas asks for none, and --require-deltas fails without one', async () => {
  const { repository, commit, delta, fetch, summarise, server } = await scene();
  delta(null, commit('os', version(1)));
  commit('plain', version(2));
  summarise();
  await expect(pull(repository, server.url, ['plain'], { ...unverified, requireDeltas: true })).rejects.toThrow(
    /no delta starts from what is stored/,
  );
  expect((await fetch('os', { deltas: false })).route).toBe('objects');
  expect(requested(server, /^delta/)).toEqual([]);
});

test.for([
  ['a delta', [], /^deltas.*\d$/],
  ['objects', [], /filez$/],
  ['objects with ostree.sizes', ['--generate-sizes'], /filez$/],
])(
  'a dry run of %s changes nothing, and gives the sizes that the pull then has',
  async ([route, commitOptions, payload], context) => {
    needs(context, 'nginx');
    const { source, repository, commit, delta, have, summarise } = await scene();
    const first = commit('os', version(1));
    await have('os');
    const second = commit('os', { ...version(2), more: noise('more', 5000) }, ...commitOptions);
    if (route === 'a delta') delta(first, second);
    summarise();
    const nginx = await serveWithNginx(source.path);

    const before = listing(repository.path);
    const [{ plan }] = (await planPull(repository, nginx.url, ['os'], unverified)).targets;
    expect(listing(repository.path)).toEqual(before);
    expect(nginx.takeLog().filter(({ path, bytes }) => payload.test(path) && bytes > 16)).toEqual([]);

    const { options, progress } = listening();
    await pull(repository, nginx.url, ['os'], options);
    const sent = nginx.takeLog().filter(({ path }) => payload.test(path));
    expect(plan).toMatchObject({
      estimated: false,
      requests: sent.length,
      downloadBytes: sent.reduce((sum, { bytes }) => sum + bytes, 0),
    });
    expect(plan.diskBytes / 905_000).toBeCloseTo(1, 2);
    const total = route === 'a delta' ? plan.downloadBytes : plan.objects;
    expect(progress.at(-1)).toMatchObject({ done: total, total });
  },
);

test('pull --dry-run prints the plan, and does not even create the repository', async () => {
  const { commit, delta, summarise, server } = await scene();
  delta(null, commit('os', version(1)));
  summarise();
  const path = join(scratch(), 'new');
  const { stdout } = await cfstore(path, 'pull', '--dry-run', '--no-verify', server.url, 'os');
  expect(stdout).toMatch(
    /^os \w+…\n {2}route +delta from scratch: 1 of 1 part, 0 of 0 fallbacks\n {2}reason +.+\n {2}download +90\d kB in 1 request\n {2}disk +90\d kB\n$/,
  );
  expect(existsSync(path)).toBe(false);
});
