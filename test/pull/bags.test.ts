import { readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { bagListPath } from '../../src/formats/bags.js';
import { routeIndexPath } from '../../src/formats/delta/routes.js';
import { fsck, planPull, pull } from '../../src/index.js';
import { MemoryBudget } from '../../src/native/memory-budget.js';
import { BagSet } from '../../src/pull/routes/bags/bag-set.js';
import { someFiles } from '../support/forge.js';
import { rot } from '../support/inspect.js';
import { needs } from '../support/needs.js';
import { edited, publisher } from '../support/publisher.js';
import { noise } from '../support/random.js';
import { run } from '../support/run.js';
import { newRepository } from '../support/scratch.js';
import { listening, requested, serve, serveWithNginx } from '../support/serve.js';
import { answerFor } from '../support/static-server.js';

const LOOSE = /\.(filez|dirtree|dirmeta)$/;
const noDeltas = { deltas: ['none'] };
const nested = (files) =>
  Object.fromEntries(
    Object.entries(files).map(([name, bytes], index) => [`d${index % 20}/e${index % 3}/${name}`, bytes]),
  );

describe('bags', () => {
  async function scene(files = nested(someFiles('f', 300, 20_000))) {
    const { dest, release } = await publisher();
    const made = await release('os', files, noDeltas);
    const [server, client] = [await serve(dest), await newRepository()];
    const fetch = async (ref = 'os', url = server.url, more = {}) => {
      const { options, warnings } = listening(more);
      const [target] = (await pull(client, url, [ref], options)).targets;
      expect((await fsck(client)).problems).toEqual([]);
      return { ...target, warnings };
    };
    const bags = () =>
      run('find', join(dest, 'bags'), '-type', 'f', '-printf', '%s %p\n')
        .split('\n')
        .sort((a, b) => Number.parseInt(b, 10) - Number.parseInt(a, 10))
        .map((line) => line.split(' ')[1]);
    return { dest, release, made, server, client, fetch, bags };
  }

  test('take any version to any other in a few single ranges, by the log of real nginx', async (context) => {
    needs(context, 'nginx');
    const common = nested(someFiles('f', 300, 20_000));
    const { dest, release, made, client, fetch } = await scene({ ...common, large: noise('large', 2_200_000) });
    const nginx = await serveWithNginx(dest);
    const expectTraffic = async (ref, image, requests, bytes) => {
      const [{ plan }] = (await planPull(client, nginx.url, [ref], { verify: false })).targets;
      nginx.takeLog();
      expect(await fetch(ref, nginx.url)).toMatchObject({
        image,
        warnings: [],
        plan: { route: 'bags', requests: plan.requests },
      });
      const log = nginx.takeLog();
      expect(log.length).toBeLessThanOrEqual(requests);
      expect(log.reduce((sum, entry) => sum + entry.bytes, 0)).toBeLessThan(1.1 * bytes);
      expect([plan.downloadBytes, plan.diskBytes].map((size) => Math.round((100 * size) / bytes))).toEqual([
        expect.toBeOneOf([100, 101, 102]),
        100,
      ]);
    };
    await expectTraffic('os', made.image, 12, 8_200_000);

    await release('os', { ...common, ...nested(someFiles('second', 50, 10_000)) }, noDeltas);
    const third = await release(
      'os',
      { ...common, ...nested(someFiles('second', 50, 10_000)), ...someFiles('third', 50, 10_000) },
      noDeltas,
    );
    await expectTraffic('os', third.image, 14, 1_000_000);
    const other = await release('other', { ...common, ...someFiles('other', 60, 10_000) }, noDeltas);
    await expectTraffic('other', other.image, 10, 600_000);
  });

  test('give just the missing files, when those lie scattered among known ones', async () => {
    const all = someFiles('f', 300, 20_000);
    const { release, server, fetch } = await scene(all);
    await release('most', Object.fromEntries(Object.entries(all).filter((_, index) => index % 30 > 2)), noDeltas);
    await fetch('most');
    requested(server);
    const { fetched, downloadedBytes } = await fetch();
    expect(fetched.files).toBe(30);
    expect(downloadedBytes).toBeLessThan(1.1 * 30 * 20_000);
    expect(requested(server, LOOSE)).toEqual([]);
  });

  test.each([
    ['missing', ({ bags }) => rmSync(bags()[1]), /404/],
    ['cut short', ({ bags }) => truncateSync(bags()[1], 100_000), /range that was not asked for|shorter/],
    ['with a damaged index', ({ bags }) => rot(bags()[1], 0), /not a bag/],
    ['with a damaged file', ({ bags }) => rot(bags()[1], 500_000), /checksum/],
    ['with a damaged directory', ({ bags }) => rot(bags().at(-1), -9), /checksum/],
    ['with a damaged list', ({ dest, made }) => truncateSync(join(dest, bagListPath(made.commit)), 30), /list of bags/],
  ])('%s give one warning, and single objects make up for it', async (name, harm, cause) => {
    const parts = await scene();
    harm(parts);
    expect(await parts.fetch()).toMatchObject({
      image: parts.made.image,
      warnings: [expect.stringMatching(cause)],
    });
    const loose = requested(parts.server, LOOSE).length;
    expect(loose).toBeGreaterThan(0);
    if (/damaged (file|directory)/.test(name)) expect(loose).toBe(1);
  });

  test('cost a server that ignores Range each bag once at most', async () => {
    const { dest, made, server, client, fetch, bags } = await scene();
    server.intercept = async (path, _, response) => {
      const { status, fields, body } = await answerFor(dest, path);
      return response.writeHead(status, fields).end(body);
    };
    await planPull(client, server.url, ['os'], { verify: false });
    expect(requested(server, /bag$/).length).toBe(1);
    expect(await fetch()).toMatchObject({ image: made.image, warnings: [] });
    expect(
      requested(server, /bag$|filez$/)
        .map((path) => join(dest, path))
        .sort(),
    ).toEqual(bags().sort());
  });

  test('resume inside a range that is cut', async () => {
    const { dest, made, server, fetch } = await scene();
    server.intercept = async (path, request, response) => {
      const { status, fields, body } = await answerFor(dest, path, request.headers);
      if (body.length <= 10 ** 6) return false;
      return response.writeHead(status, fields).write(body.subarray(0, 10 ** 6), () => response.socket.end()) || true;
    };
    const { image, warnings, downloadedBytes } = await fetch('os', server.url, { retries: 1 });
    expect([image, warnings, requested(server, LOOSE)]).toEqual([made.image, [], []]);
    expect(downloadedBytes).toBeLessThan(6_100_000);
  });

  test('are not asked for with --no-bags', async () => {
    const { server, fetch } = await scene(someFiles('f', 20));
    expect((await fetch('os', server.url, { bags: false })).plan.route).toBe('objects');
    expect(requested(server, /^bag/)).toEqual([]);
  });
});

describe('the delta filter', () => {
  const base = noise('base', 400_000);

  async function chain(strategy) {
    const { dest, release } = await publisher();
    const releases = [];
    for (const n of [0, 1, 2, 3])
      releases.push(await release('os', { lib: edited(base, n) }, { deltas: n === 3 ? strategy : undefined }));
    return { dest, release, releases, server: await serve(dest), client: await newRepository() };
  }

  test.each([
    [['incremental'], [0, 1, 2]],
    [['latest:3'], [0]],
  ])(
    'on a hit, one index prices the routes, and only the superblocks of the best are fetched (%j)',
    async (strategy, sources) => {
      const { dest, releases, server, client } = await chain(strategy);
      await pull(client, dest, [`os@${releases[0].commit}`]);
      const [{ plan, image }] = (await pull(client, server.url, ['os'], { verify: false })).targets;
      expect([image, plan.deltas.map(({ from }) => from)]).toEqual([
        releases[3].image,
        sources.map((n) => releases[n].commit),
      ]);
      expect(requested(server, /^delta-|superblock/).map((path) => path.split('/')[0])).toEqual([
        'delta-routes',
        ...sources.map(() => 'deltas'),
      ]);
    },
  );

  test('on a miss, nothing about deltas is asked for', async () => {
    const { dest, release, server, client } = await chain(['incremental']);
    await release('unrelated', { a: 'a' });
    await pull(client, dest, ['unrelated']);
    await pull(client, server.url, ['os'], { verify: false });
    expect(requested(server, /^delta/)).toEqual([]);
  });

  test('an index that does not match the summary is not believed, and the ordinary ones serve', async () => {
    const { dest, releases, server, client } = await chain(['incremental']);
    await pull(client, dest, [`os@${releases[2].commit}`]);
    for (const hash of run('ls', join(dest, 'delta-routes')).split('\n')) {
      writeFileSync(join(dest, routeIndexPath(hash)), readFileSync(join(dest, routeIndexPath(hash))).subarray(0, 8));
    }
    const { options, warnings } = listening();
    expect((await pull(client, server.url, ['os'], options)).targets[0].plan.route).toBe('delta');
    expect(warnings).toEqual([expect.stringMatching(/route index: it does not match/)]);
  });
});

test('a range of many tiny objects is handed out a little at a time, and an abort ends it', async () => {
  const entries = Array.from({ length: 20_000 }, (_, offset) => ({ id: '', offset, length: 1 }));
  const range = { bag: { read: async () => Buffer.alloc(entries.length) }, start: 0, end: entries.length, entries };
  const controller = new AbortController();
  let [visited, open, most] = [0, 0, 0];
  const visit = async () => {
    most = Math.max(most, ++open);
    if (++visited === 30_000) controller.abort(new Error('enough'));
    await setImmediate();
    open--;
  };
  const bags = new BagSet({ source: { concurrency: 64 }, memory: new MemoryBudget('1GiB') }, []);
  await expect(bags.forEachObject(Array(20).fill(range), controller.signal, visit)).rejects.toThrow('enough');
  expect([most < 2000, visited < 32_000, open]).toEqual([true, true, 0]);
});
