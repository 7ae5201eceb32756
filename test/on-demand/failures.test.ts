/* On-demand mounts through outages, kills, full disks and other commands. */
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { beforeEach, expect, test } from 'vitest';
import {
  fsck,
  gc,
  initRepository,
  listRefs,
  publish,
  pull,
  repair,
  revParse,
  status,
  unmount,
} from '../../src/index.js';
import { verityDigest } from '../../src/native/hashing.js';
import { withLock } from '../../src/store/lock.js';
import { smallDisk } from '../support/disks.js';
import { objectFile, objectNames } from '../support/inspect.js';
import { dice, noise } from '../support/random.js';
import { cfstore, start, until } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { requested } from '../support/serve.js';
import { cutOff, killServers, machine, needsOnDemand, numberedFiles, SOURCE, serversOf, site } from './site.js';

beforeEach((context) => needsOnDemand(context));

const FILES = numberedFiles(10);
const IO_ERROR = 'Input/output error';
const digestOf = (path) => verityDigest(FILES[path], 'sha256');

async function mountedLazily(options = {}, files = FILES) {
  const origin = await site(files);
  const client = await machine(origin);
  await client.mount({ background: false, ...options });
  const stored = (path) => until(() => objectNames(client.repository).includes(digestOf(path)));
  return { origin, client, stored, server: origin.server, repository: client.repository };
}

test('an outage is a wait, which ends when the network is back, or by a signal', async (context) => {
  needsOnDemand(context, 'perl');
  const { client, server } = await mountedLazily();
  cutOff(server);
  const [patient, killed] = [client.startReading('f/1'), client.startReading('f/2')];
  const handler = (signal) =>
    `$SIG{${signal}} = sub {}; $| = 1; print "ready "; print open(F, $ARGV[0]) ? "opened" : $!`;
  const [handling, passing] = ['INT', 'CHLD'].map((signal, index) =>
    start('perl', ['-e', handler(signal), join(client.target, `f/${3 + index}`)], { env: { LC_ALL: 'C' } }),
  );
  await until(() => new Set(server.log.filter((path) => path.endsWith('.filez'))).size === 4);
  await until(async () => (await client.pending()).problem);

  passing.child.kill('SIGCHLD');
  killed.child.kill('SIGTERM');
  handling.child.kill('SIGINT');
  expect((await killed.done).signal).toBe('SIGTERM');
  expect((await handling.done).stdout).toBe('ready Interrupted system call');
  await gc(client.repository, { stagingHours: 0 });

  server.intercept = null;
  expect(Buffer.from((await patient.done).stdout, 'base64')).toEqual(FILES['f/1']);
  expect((await passing.done).stdout).toBe('ready opened');
  expect(await client.read('f/2')).toEqual(FILES['f/2']);
});

test('after the timeout, or for a file that the server lacks or garbles, an open gives EIO, and a later one tries again', async () => {
  const { origin, client, server } = await mountedLazily({ fetchTimeout: 0.5 });
  const good = readFileSync(join(origin.dest, await origin.objectOf('f/2')));
  const faults = [
    (_, request) => request.socket.destroy(),
    () => true,
    (_, __, response) => response.writeHead(503).end('later'),
    (_, __, response) => response.writeHead(404).end(),
    (_, __, response) => response.end(good),
  ];
  for (const fault of faults) {
    server.intercept = fault;
    expect(await client.read('f/1')).toBe(IO_ERROR);
  }
  expect((await client.pending()).problem).toContain('does not match its checksum');
  server.intercept = null;
  await until(async () => (await client.read('f/1')) !== IO_ERROR);
  expect(await client.read('f/1')).toEqual(FILES['f/1']);
  expect(await client.read('f/none')).toBe('No such file or directory');
});

test('stored files open while the server is stopped or dead; it is reported, and starts again with no network', async () => {
  const origin = await site({ 'f/0': FILES['f/0'], 'f/1': FILES['f/1'] });
  const client = await machine(origin);
  await pull(client.repository, 'origin', ['os']);
  await origin.release(FILES);
  await client.mount({ background: false });

  // The lock keeps the file out of objects/ until the kill.
  await withLock(client.repository, 'exclusive', {}, async () => {
    expect(await client.read('f/2')).toEqual(FILES['f/2']);
    process.kill(serversOf(client.target)[0], 'SIGSTOP');
    expect(await client.read('f/0')).toEqual(FILES['f/0']);
    await killServers(client.target);
  });
  expect(await client.read('f/1')).toEqual(FILES['f/1']);
  expect(await client.read('f/3')).toMatch(/not connected/);
  expect((await cfstore(client.repository, 'status')).stdout).toContain('its server has gone; mount it again');
  await gc(client.repository, { keep: 0, stagingHours: 0 });

  requested(origin.server);
  expect((await client.mount({ background: false })).onDemand.files).toBe(3);
  expect(await client.read('f/2')).toEqual(FILES['f/2']);
  expect(requested(origin.server)).toEqual([]);
  expect(await client.read('f/3')).toEqual(FILES['f/3']);
  expect((await status(client.repository)).mounts).toMatchObject([{ dead: false }]);
});

test('what has arrived outlasts an unmount and a gc, mounts offline, and goes when its time is up', async () => {
  const { client, server, repository } = await mountedLazily();
  await client.read('f/1');
  unmount(client.target);
  await client.serverEnded();
  await gc(repository, { keep: 0 });
  expect(await client.pending()).toMatchObject({ files: 1, serving: false });

  cutOff(server);
  await client.mount({ background: false, retryTime: 0 });
  expect(client.warnings).toEqual([expect.stringContaining('which was mounted last')]);
  expect(await client.read('f/1')).toEqual(FILES['f/1']);
  unmount(client.target);
  await client.serverEnded();
  await until(async () => (await gc(repository, { stagingHours: 0 })) && objectNames(repository).length === 0);
  expect(await client.pending()).toBeUndefined();
});

test('no command takes the part for the whole, and a repair has a rotten file fetched again', async () => {
  const { origin, client, stored, repository } = await mountedLazily();
  await client.read('f/1');
  await stored('f/1');
  await gc(repository, { keep: 0, stagingHours: 0 });
  expect(await fsck(repository)).toMatchObject({ commits: 0, problems: [] });
  for (const name of [SOURCE, origin.commit, origin.image]) {
    await expect(revParse(repository, name)).rejects.toMatchObject({ code: 'NOT_FOUND' });
    await expect(publish(repository, scratch(), [`${name}=os`])).rejects.toMatchObject({ code: 'NOT_FOUND' });
  }

  writeFileSync(objectFile(repository, digestOf('f/1')), 'rot');
  expect(await repair(repository)).toMatchObject({ problems: [], repaired: [expect.anything()] });
  await client.mount({ background: false, replace: true });
  expect(await client.read('f/1')).toEqual(FILES['f/1']);

  await killServers(client.target, 'SIGTERM');
  expect((await pull(repository, 'origin', ['os'])).targets).toMatchObject([{ fetched: { files: 9 } }]);
  expect(await fsck(repository)).toMatchObject({ commits: 1, problems: [] });
  expect(await client.read('f/5')).toEqual(FILES['f/5']);
});

test.for([0, '2MB'])('with a reserve of %s, a full disk fails the open and not the mount', async (reserve, context) => {
  needsOnDemand(context, 'mkfs.ext4');
  const files = { ...FILES, big: noise('big', 3e6) };
  const [origin, disk] = [await site(files), smallDisk(16)];
  const { repository } = await initRepository(join(disk.path, 'repo'), { verity: 'off' });
  const client = await machine(origin, { repository });
  await client.mount({ background: false, reserve });
  await client.read('f/1');
  await start('dd', ['if=/dev/zero', `of=${disk.path}/ballast`, 'bs=4k']).done;

  expect(await client.read('big')).toBe('No space left on device');
  expect(await client.read('f/1')).toEqual(FILES['f/1']);
  rmSync(join(disk.path, 'ballast'));
  await start('sync', ['-f', disk.path]).done;
  expect((await client.read('big')).equals(files.big)).toBe(true);
  expect((await fsck(repository)).problems).toEqual([]);
});

test('with many readers, outages, kills and gc on one mount, every byte that is read is right', async () => {
  const roll = dice(process.env.SEED ?? 1);
  const files = Object.fromEntries(
    Array.from({ length: 220 }, (_, index) => [`f/${index}`, noise(index % 200, 100 + 997 * ((index % 200) % 97))]),
  );
  const { client, server, repository } = await mountedLazily({}, files);
  const [paths, failures] = [Object.keys(files), new Set()];
  let [reads, kills, isDown, isOver] = [0, 0, false, false];
  const reader = async (pick) => {
    while (!isOver) {
      const [path, killsBefore, wasDown] = [paths[pick(paths.length)], kills, isDown];
      const content = await client.read(path);
      if (typeof content !== 'string') expect(content.equals(files[path]), path).toBe(true);
      else if (!wasDown && kills === killsBefore) failures.add(content);
      else await setTimeout(100);
      reads++;
    }
  };
  const readers = Promise.all(Array.from({ length: 8 }, (_, index) => reader(dice(`${roll(1e9)} ${index}`))));
  const someReads = () => {
    const goal = reads + 5 + roll(10);
    return Promise.race([readers, until(() => reads >= goal)]);
  };
  const events = [
    () => gc(repository, { keep: 0, stagingHours: 0 }),
    async () => {
      const goal = server.log.length + 1 + roll(12);
      cutOff(server);
      await until(async () => server.log.length >= goal || !(await client.pending())?.serving);
      server.intercept = null;
    },
    async () => {
      [kills, isDown] = [kills + 1, true];
      await killServers(client.target, roll(3) ? 'SIGKILL' : 'SIGTERM');
      await someReads();
      await gc(repository, { keep: 0, stagingHours: 0 });
      await client.mount({ background: roll(2) === 0, limitRate: 500_000, replace: true });
      isDown = false;
    },
  ];
  try {
    for (let round = 0; round < Number(process.env.ROUNDS ?? 8); round++) {
      await someReads();
      await events[round < events.length ? round : roll(events.length)]();
    }
    await client.mount({ replace: true });
    await client.serverEnded();
  } finally {
    isOver = true;
  }
  await readers;
  expect([...failures]).toEqual([]);
  expect(await listRefs(repository)).toHaveLength(1);
  expect((await fsck(repository)).problems).toEqual([]);
  for (const path of paths) expect(readFileSync(join(client.target, path)).equals(files[path])).toBe(true);
});
