import { spawnSync } from 'node:child_process';
import { readFileSync, rmSync, statfsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeEach, expect, test, vi } from 'vitest';
import { cacheStats, fsck, gc, initRepository, listRefs, pull, untag } from '../../src/index.js';
import { smallDisk } from '../support/disks.js';
import { Forge, someFiles } from '../support/forge.js';
import { mounted } from '../support/mounts.js';
import { needs } from '../support/needs.js';
import { ostreeRepository, writeTree } from '../support/ostree.js';
import { noise } from '../support/random.js';
import { listening, requested, serve } from '../support/serve.js';

const MB = 1_000_000;

beforeEach((context) => {
  needs(context, 'root', 'mount', 'mkfs.ext4');
  return () => vi.unstubAllEnvs();
});

async function scene() {
  const [disk, forge] = [smallDisk(32), new Forge()];
  const { repository } = await initRepository(join(disk.path, 'repo'));
  const free = () => statfsSync(disk.path).bavail * 4096;
  /** Takes every last block, and then gives some back. */
  const fill = (spare = 0) => {
    writeFileSync(join(disk.path, 'spare'), Buffer.alloc(spare));
    for (const name of ['a', 'b', 'c'])
      spawnSync('sh', [
        '-c',
        'dd if=/dev/zero of="$0" bs=4k conv=fsync; sync -f "$0"',
        join(disk.path, `filler-${name}`),
      ]);
    rmSync(join(disk.path, 'spare'));
    spawnSync('sync', ['-f', disk.path]);
  };
  const empty = () => ['a', 'b', 'c'].map((name) => rmSync(join(disk.path, `filler-${name}`), { force: true }));
  forge.commit('os', someFiles('old', 3));
  await pull(repository, forge.path, ['os']);
  return { disk, forge, repository, free, fill, empty };
}

test.for(['a delta', 'ostree.sizes'])(
  'where %s gives the size, a pull that cannot fit fails first, with how much it needs',
  async (how, context) => {
    needs(context, 'ostree');
    const [{ repository, fill }, source] = [await scene(), ostreeRepository()];
    const commit = source.commit('big', writeTree(someFiles('big', 80, 50_000)), '--generate-sizes');
    if (how === 'a delta') source.ostree('static-delta', 'generate', '--empty', `--to=${commit}`);
    source.ostree('summary', '--update');
    const server = await serve(source.path);
    fill(2 * MB);
    const error = await pull(repository, server.url, ['big'], { verify: false, reserve: '1MB' }).catch(
      (failure) => failure,
    );
    expect(error).toMatchObject({
      code: 'NO_SPACE',
      message: expect.stringMatching(/needs [23]\.\d MB more on the disk: 4\.0 MB to write, .* 1\.0 MB is reserved/),
    });
    expect(requested(server, /filez|^deltas.*\d$/)).toEqual([]);
  },
);

test('a pull stops at the reserve, 3% by default, and resumes when there is room', async () => {
  const { disk, forge, repository, free, fill, empty } = await scene();
  const before = await listRefs(repository);
  forge.commit('os', someFiles('new', 100, 40_000));
  fill(3 * MB);
  vi.stubEnv('CFSTORE_RESERVE', '');
  await expect(pull(repository, forge.path, ['os'])).rejects.toThrow(
    /cannot fetch \/new\d+ .*it needs .* more on the disk/,
  );
  // Only the journal may go into the reserve.
  expect(free()).toBeGreaterThan(0.03 * statfsSync(disk.path).blocks * 4096 - 50_000);
  expect(await listRefs(repository)).toEqual(before);
  empty();
  const [{ fetched }] = (await pull(repository, forge.path, ['os'])).targets;
  expect(fetched.files).toBeLessThan(60);
  expect((await fsck(repository)).problems).toEqual([]);
});

test('whichever write finds the disk full, the ref is old or new and the repository is whole', {
  timeout: 600_000,
}, async () => {
  const { forge, repository, fill, empty } = await scene();
  const outcomes = new Set();
  for (let blocks = 0; !outcomes.has('done'); blocks += 3) {
    const before = await listRefs(repository);
    const commit = forge.commit('os', someFiles(`new${blocks}`, 3, 5000));
    fill(blocks * 4096);
    const { options, warnings } = listening();
    const error = await pull(repository, forge.path, ['os'], options).then(
      () => null,
      (failure) => failure,
    );
    outcomes.add(error?.code ?? (warnings.length > 0 ? 'no cache' : 'done'));
    expect(await listRefs(repository)).toEqual(error ? before : [{ name: 'os', commit }]);
    expect((await fsck(repository)).problems).toEqual([]);
    empty();
    await gc(repository, { stagingHours: 0 });
  }
  expect([...outcomes].sort()).toEqual(['NO_SPACE', 'done', 'no cache']);
});

test('with no byte free, an image mounts, untag works, and gc frees space', async () => {
  const { forge, repository, free, fill } = await scene();
  forge.commit('large', { large: noise('large', 2 * MB) });
  await pull(repository, forge.path, ['large']);
  fill();
  expect(free()).toBe(0);
  expect(readFileSync(join(await mounted(repository, 'os'), 'old0'))).toEqual(noise('old0', 300));
  await untag(repository, 'large');
  expect(await gc(repository)).toMatchObject({ removedCommits: { length: 1 }, cache: { after: { fileMaps: 1 } } });
  expect(free()).toBeGreaterThan(2 * MB);
  expect((await fsck(repository)).problems).toEqual([]);
});

test('a gc that frees nothing on a full disk only warns about the cache', async () => {
  const { forge, repository, fill } = await scene();
  // Enough that the cache which gc removes is smaller than the one it would write.
  forge.commit('other', Object.fromEntries(Array.from({ length: 1000 }, (_, index) => [`${index}`, `${index}`])));
  await pull(repository, forge.path, ['other']);
  fill();
  const { options, warnings } = listening();
  expect((await gc(repository, options)).cache).toMatchObject({ compacted: false, after: { fileMaps: 2 } });
  expect(warnings).toEqual([expect.stringMatching(/^cannot update the cache.*no space left/)]);
  expect(await cacheStats(repository)).toMatchObject({ damage: null });
});
