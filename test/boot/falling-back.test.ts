/* Which version boots next, which are kept, and what `status` says of them. */
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeEach, expect, test } from 'vitest';
import { gc, pin, prepareBoot, releaseBoot, rollback, status, unpin } from '../../src/index.js';
import { needs } from '../support/needs.js';
import { writeTree } from '../support/ostree.js';
import { cfstore } from '../support/run.js';
import { DEPLOY, kernelFiles, listEntries, NEEDS, newMachine, ostreeSystem, runningMachine } from './disk.js';

beforeEach((context) => needs(context, ...NEEDS));

const reasons = async ({ repository, partition }) =>
  (await status(repository, { boot: partition })).deployments.map(({ reason }) => reason);

/** Pulls the next version, with a kernel of its own, deploys it from inside, and boots it well. */
async function update(machine, seed) {
  const release = await machine.release(ostreeSystem({}, kernelFiles(seed)));
  await machine.boot(DEPLOY);
  await machine.bootWell();
  return release;
}

test('a version is on trial until it is blessed, and waits for a restart only until then', async () => {
  const machine = await runningMachine();
  await machine.release();
  const pending = 'cfstore boot pending --boot $BOOT | cut -d" " -f2-; cfstore -q boot pending --boot $BOOT || echo $?';
  expect(await machine.boot(`${pending}; ${DEPLOY} --tries 1; ${pending}`)).toEqual([
    'new version waits',
    '1',
    '(2) waits for a restart',
  ]);
  const rows = `cfstore status --boot $BOOT | grep -E '^(good|trying|failed) ' | awk '{ $2 = ""; print }'`;
  const lines = await machine.boot(`${rows}; ${pending}; cfstore -q boot bless --boot $BOOT; ${rows}`);
  expect(lines).toEqual([
    expect.stringMatching(/^trying {2}2 booted/),
    'good  1',
    'new version waits',
    '1',
    'good  2 booted',
    'good  1',
  ]);
});

test('`status` tells a kernel that never started from a boot that never ended, and from an image with no init', async () => {
  const machine = await runningMachine();
  await machine.release();
  await machine.deploy();
  machine.panic();
  expect(await reasons(machine)).toEqual([expect.stringContaining('never got as far'), null]);
  await machine.release();
  await machine.deploy('os', { tries: 1 });
  await machine.boot();
  await machine.release({ ...ostreeSystem(), sbin: {} });
  await machine.deploy('os', { tries: 1 });
  expect((await machine.start('')).status).not.toBe(0);
  expect(await machine.versions()).toEqual(['4 failed', '1 good', '3 failed released', '2 failed released']);
  expect(await reasons(machine)).toEqual([
    'the image has no init',
    null,
    expect.stringContaining('crashed, hung or was restarted'),
    expect.stringContaining('never got as far'),
  ]);
  expect(await machine.boot('cat version')).toEqual(['1']);
});

test('a version that has failed is deployed again only by force, even after it has been released', async () => {
  const machine = await runningMachine();
  const { commit } = await machine.release();
  await machine.deploy();
  machine.panic();
  const inside = await machine.start(DEPLOY);
  expect([inside.status, inside.stderr]).toEqual([1, expect.stringMatching(/has failed to boot.*--force/s)]);
  const timer = await cfstore(machine.repository, 'deploy', '--skip-failed', '--boot', machine.partition);
  expect([timer.status, timer.stdout]).toEqual([0, expect.stringMatching(/^skipped /)]);
  await machine.release();
  await machine.deploy();
  await expect(machine.deploy(commit)).rejects.toThrow('has failed to boot');
  await machine.deploy(commit, { force: true });
  expect(await machine.bootWell('cat version')).toEqual(['2']);
  expect(await machine.versions()).toEqual(['2 good', '1 good']);
});

test('bad arguments fall back like a bad version, and do not condemn the image', async () => {
  const machine = await runningMachine();
  await machine.boot(`echo mine >etc/motd; ${DEPLOY} --karg mem=1`);
  machine.panic();
  expect((await machine.start(`${DEPLOY} --karg mem=1`)).stderr).toContain('has failed to boot');
  await machine.boot(`${DEPLOY} --karg mem=1G`);
  expect(await machine.bootWell('grep -o "mem=[^ ]*" /proc/cmdline; cat etc/motd')).toEqual(['mem=1G', 'mine']);
});

test('`rollback` and then `deploy` changes what boots, with the latest /etc', async () => {
  const machine = await runningMachine();
  await update(machine, 2);
  await machine.boot(`echo mine >etc/motd; cfstore -q rollback os; ${DEPLOY}`);
  expect(await machine.bootWell('cat version etc/motd')).toEqual(['1', 'mine']);
  expect(await machine.versions()).toEqual(['1 good', '2 good']);
});

test('before the restart, that takes the new entry away again', async () => {
  const machine = await runningMachine();
  const before = listEntries(machine.partition);
  await machine.release(ostreeSystem({}, kernelFiles(2)));
  await machine.boot(`${DEPLOY}; cfstore -q rollback os; ${DEPLOY}`);
  expect(listEntries(machine.partition)).toEqual(before);
});

test('it keeps the booted, the last good, the new and the pinned versions, and nothing of the others', async () => {
  const machine = await runningMachine();
  const [repository, first] = [
    machine.repository,
    (await status(machine.repository, { boot: machine.partition })).deployments[0],
  ];
  await machine.boot('cfstore -q boot pin');
  for (const seed of [2, 3, 4]) await update(machine, seed);
  expect(await machine.versions()).toEqual(['4 good', '3 good', '1 good']);
  await machine.release(ostreeSystem({}, kernelFiles(5)));
  const { commit } = await machine.release(ostreeSystem({}, kernelFiles(6)));
  await machine.boot(`${DEPLOY}`, { entry: listEntries(machine.partition)[1] });
  expect(await machine.versions()).toEqual(['6 trying', '4 good', '3 good', '1 good']);

  await unpin(repository, first.commit);
  await machine.bootWell(DEPLOY);
  expect(await machine.versions()).toEqual(['6 good', '4 good']);
  const [folder] = readdirSync(`${machine.partition}/cfstore`);
  const used = new Set(listEntries(machine.partition).flatMap(({ files }) => files));
  expect(readdirSync(`${machine.partition}/cfstore/${folder}`).map((name) => `/cfstore/${folder}/${name}`)).toEqual(
    [...used].sort(),
  );
  expect(readdirSync(`${machine.sysroot}/state/deploy`)).toHaveLength(2);
  expect((await gc(repository, { keep: 0 })).removedCommits).toHaveLength(4);
  await expect(pin(repository, 'f'.repeat(64))).rejects.toMatchObject({ code: 'NOT_FOUND' });
  await expect(releaseBoot(repository, commit)).rejects.toThrow('it is deployed');
});

test('a version that is booted but on trial does not push out the last good one', async () => {
  const machine = await runningMachine();
  await machine.release();
  await machine.boot(DEPLOY);
  await machine.release();
  await machine.boot(DEPLOY);
  expect(await machine.versions()).toEqual(['3 trying', '2 trying', '1 good']);
});

const extlinux = ({ partition }, name) => readFileSync(join(partition, 'extlinux', name), 'utf8');
const appended = (text) => Array.from(text.matchAll(/^ {2}append (.*)/gm), ([, options]) => options);

test("for U-Boot, the new version is the default, and the board's own labels are the first fallback", async () => {
  const own = 'timeout 1\r\nLABEL old\r\n\tlinux /zImage';
  const machine = await newMachine({ partition: writeTree({ 'extlinux/extlinux.conf': own }) });
  await machine.release();
  await machine.deploy();
  expect(extlinux(machine, 'fallback.conf')).toBe(`${own}\n`);
  expect(extlinux(machine, 'bootcount.env')).toMatch(/^bootcount=0\nbootentry=\w{8}-1\nbootlimit=3\n$/);
  await machine.bootWell();
  expect(readdirSync(`${machine.partition}/extlinux`)).toEqual(['extlinux.conf', 'fallback.conf']);
  await machine.release();
  await machine.deploy();
  const [menu, [second, first]] = [extlinux(machine, 'extlinux.conf'), listEntries(machine.partition)];
  expect(menu.startsWith(own)).toBe(true);
  expect(menu).toContain(`\ndefault ${second.name}\nfallback cfstore-fallback\n`);
  const fallback = `${first.options} cfstore.failed=${second.name.slice('cfstore-'.length)}`;
  expect([appended(menu), appended(extlinux(machine, 'fallback.conf'))]).toEqual([
    [second.options, fallback],
    [fallback],
  ]);
  await expect(machine.deploy('os', { loader: 'bls' })).rejects.toThrow('that cannot change');
});

test.for(['in bootcount.env', 'elsewhere'])(
  'a U-Boot that counts %s and gives up leaves the version failed',
  async (place) => {
    const machine = await runningMachine(undefined, { loader: 'extlinux' });
    await machine.release();
    await machine.deploy();
    if (place !== 'elsewhere') {
      writeFileSync(
        `${machine.partition}/extlinux/bootcount.env`,
        `${extlinux(machine, 'bootcount.env').replace('count=0', 'count=3')}\0`,
      );
      expect(await machine.versions()).toEqual(['2 failed', '1 good']);
    }
    const [options] = appended(extlinux(machine, 'fallback.conf'));
    await machine.boot('cfstore -q boot bless --boot $BOOT', { options });
    expect(await machine.versions()).toEqual(['2 failed', '1 good']);
    expect(appended(extlinux(machine, 'extlinux.conf'))).toEqual([options.replace(/ cfstore.failed=\S+/, '')]);
    await expect(machine.deploy()).rejects.toThrow('has failed to boot');
    await rollback(machine.repository, 'os');
    expect(await machine.deploy()).toMatchObject({ changed: false, released: [{ version: '2' }] });
  },
);

test('under a boot loader that does not count, a version that has started three times has failed', async () => {
  const machine = await runningMachine();
  await machine.release();
  await machine.deploy();
  const [{ options }, first] = listEntries(machine.partition);
  for (const _ of [1, 2, 3]) await machine.boot('', { options });
  expect(await machine.boot('cfstore boot pending --boot $BOOT || true', { entry: first })).toEqual([
    'no new version waits',
  ]);
  expect(await machine.versions()).toEqual(['2 failed', '1 good']);
});

test('a version that was prepared by hand is pinned when it is deployed', async () => {
  const machine = await newMachine();
  await machine.release({ ...ostreeSystem(), etc: {}, var: {} });
  await prepareBoot(machine.repository, 'os');
  await machine.deploy();
  for (const seed of [2, 3]) await update(machine, seed);
  expect(await machine.versions()).toEqual(['3 good', '2 good', '1 trying']);
});
