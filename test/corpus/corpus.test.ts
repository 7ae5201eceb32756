/* Real Debian images from real nginx. `npm run test:corpus` builds them first, which takes ten minutes once. */
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { setUpCorpus } from '../../bench/setup.js';
import { libostree } from '../../bench/tools.js';
import { cacheStats, dumpImage, fsck, gc, getImage, pull, repair, untag } from '../../src/index.js';
import { objectFile, objectNames, rot, snapshot } from '../support/inspect.js';
import { mounted } from '../support/mounts.js';
import { startNginx } from '../support/nginx.js';
import { run } from '../support/run.js';
import { newRepository, scratch } from '../support/scratch.js';

const bench = setUpCorpus();
const peer = libostree(bench.ostree);
let nginx = null;

beforeAll(async () => {
  nginx = await startNginx(bench.corpus);
});
afterAll(() => nginx.close());

/** What nginx was asked for by the last of these pulls by libostree. */
function peerLog(...pulls) {
  const path = join(scratch(), 'peer');
  for (const command of [
    ...peer.create(path, { url: nginx.url }),
    ...pulls.map(([target, route]) => peer.pull(path, { url: nginx.url, target, route })),
  ]) {
    nginx.takeLog();
    run(...command);
  }
  return nginx.takeLog();
}

async function objectOf(repository, path) {
  const line = [...dumpImage((await getImage(repository, 'os/base')).bytes)].find((text) =>
    text.startsWith(`${path} `),
  );
  return objectFile(repository, line.trim().split(' ')[10]);
}

async function fetch(repository, target, options) {
  const [result] = (await pull(repository, nginx.url, [target], { verify: false, ...options })).targets;
  return { ...result, log: nginx.takeLog() };
}

test('pull, mount, pull an overlapping image, and collect it again', { timeout: 600_000 }, async () => {
  const [repository, checkout] = [await newRepository(), join(scratch(), 'checkout')];
  run('ostree', `--repo=${bench.corpus}`, 'checkout', '--fsync=no', 'os/base', checkout);
  const expected = snapshot(checkout);
  const base = await fetch(repository, 'os/base', { deltas: false });
  const baseObjects = objectNames(repository);
  expect(snapshot(await mounted(repository, 'os/base'))).toEqual(expected);
  expect(run('sh', '-c', 'fsck.erofs "$0" 2>&1', objectFile(repository, base.image))).toBe('');

  const devel = await fetch(repository, 'os/devel');
  const peerRequests = peerLog(['os/base'], ['os/devel']).length;
  console.log(`os/devel after os/base: ${devel.log.length} requests; libostree makes ${peerRequests}`);
  const basePaths = new Set(base.log.map(({ path }) => path));
  expect(devel.log.filter(({ path }) => path.startsWith('objects/') && basePaths.has(path))).toEqual([]);
  expect(devel.log.length).toBeLessThanOrEqual(peerRequests + 3);

  await untag(repository, 'os/devel');
  await gc(repository);
  expect(objectNames(repository)).toEqual(baseObjects);
  expect((await cacheStats(repository)).maps.map(({ kind }) => kind)).toEqual(['files', 'directories']);
  expect(snapshot(await mounted(repository, 'os/base'))).toEqual(expected);

  rmSync(await objectOf(repository, '/usr/bin/git'));
  rmSync(join(repository.path, 'streams/refs/caches'), { recursive: true });
  expect(await fetch(repository, 'os/devel')).toMatchObject({
    image: devel.image,
    fetched: { files: devel.fetched.files + 1 },
  });
  expect((await fsck(repository)).problems).toEqual([]);
});

test('deltas give the images that objects do, for no more traffic than libostree has', {
  timeout: 600_000,
}, async () => {
  const [byDelta, byObjects] = [await newRepository(), await newRepository()];
  const targets = [`os/base@${bench.commits.v1}`, 'os/base'];
  let log = [];
  for (const target of targets) {
    const { image } = await fetch(byObjects, target, { deltas: false });
    const result = await fetch(byDelta, target);
    expect(result).toMatchObject({ image, plan: { route: 'delta', objects: 0 } });
    log = result.log;
  }
  const peers = peerLog(...targets.map((target) => [target, 'delta']));
  const bytes = (entries) => entries.reduce((sum, entry) => sum + entry.bytes, 0);
  console.log(`v1 to v2: ${log.length} requests, ${bytes(log)} bytes; libostree: ${peers.length}, ${bytes(peers)}`);
  expect(log.length).toBeLessThanOrEqual(peers.length + 3);
  expect(bytes(log)).toBeLessThanOrEqual(1.01 * bytes(peers));
});

test('fsck names the path of an overwritten object, and repair downloads just that file', {
  timeout: 600_000,
}, async () => {
  const repository = await newRepository();
  await fetch(repository, 'os/base');
  rot(await objectOf(repository, '/usr/bin/git'), 1000);
  expect((await fsck(repository)).problems).toMatchObject([
    { affected: [{ refs: ['os/base'], paths: expect.arrayContaining(['/usr/bin/git']) }] },
  ]);
  expect((await repair(repository)).problems).toEqual([]);
  expect(nginx.takeLog().map(({ path }) => path)).toEqual([expect.stringMatching(/\.filez$/)]);
});
