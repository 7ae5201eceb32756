/* /etc between a deploy and the next version's first boot, and the command `changes`. */
import { readdirSync } from 'node:fs';
import { beforeEach, expect, test } from 'vitest';
import { needs } from '../support/needs.js';
import { DEPLOY, listEntries, NEEDS, ostreeSystem, runningMachine } from './disk.js';

beforeEach((context) => needs(context, ...NEEDS));

const SHIPPED = { a: 'old\n', b: 'old\n', c: 'old\n', gone: { x: 'old\n' }, tree: { y: 'old\n' } };
const NEXT = { a: 'new\n', b: 'new\n', c: 'new\n', tree: { y: 'new\n', z: 'new\n' } };
const SHOW = 'grep -r . etc | sort';

test.for([
  ['at the shutdown', 'cfstore -q boot sync-etc', ''],
  ['by a second deploy', DEPLOY, ''],
  ['after a power cut, by the new version', '', 'cfstore -q boot sync-etc'],
  ['without systemd, by blessing', '', 'cfstore -q boot bless --boot $BOOT'],
])('changes that follow a deploy are carried over %s', async ([, before, after]) => {
  const machine = await runningMachine(ostreeSystem(SHIPPED));
  await machine.release(ostreeSystem(NEXT));
  await machine.boot(`cd etc; echo early | tee a b early >/dev/null; mkdir made; echo early >made/file; cd ..; ${DEPLOY}
    cd etc; echo old >a; echo late | tee b gone/late tree/late >/dev/null; rm -r c early made; mkdir -p deep/er; echo late >deep/er/file
    cd ..; ${before}`);
  expect(await machine.boot(`${after}\n${SHOW}`)).toEqual([
    'etc/a:new',
    'etc/b:late',
    'etc/deep/er/file:late',
    'etc/gone/late:late',
    'etc/motd:shipped',
    'etc/tree/late:late',
    'etc/tree/y:new',
    'etc/tree/z:new',
  ]);
});

test('a late change gives way to one that the new version has made since, with a warning, and is fetched only once', async () => {
  const machine = await runningMachine();
  await machine.release();
  await machine.boot(`${DEPLOY}; echo late | tee etc/motd etc/other >/dev/null`);
  const { stderr, stdout } = await machine.start(
    `echo newer >etc/motd; cfstore boot sync-etc; rm etc/other; cfstore boot sync-etc; ${SHOW}`,
  );
  expect(stderr).toMatch(/\/etc\/motd.* was changed after the deploy, and differs here too; that change stays in/);
  expect(stdout).toBe(
    'took 1 change from the version before this one\nthere is nothing to carry over\netc/motd:newer\n',
  );
});

test('after a fallback, /etc is as the older version left it, and a forced try keeps what the failed one had', async () => {
  const machine = await runningMachine();
  const { image } = await machine.release();
  await machine.boot(`${DEPLOY} --tries 1`);
  await machine.boot('echo failing >etc/motd');
  expect(await machine.boot(`cat version etc/motd; ${DEPLOY} --force`)).toEqual(['1', 'shipped']);
  expect(await machine.boot('cat version etc/motd')).toEqual(['2', 'shipped']);
  expect(readdirSync(`${machine.sysroot}/state/deploy/${image}/etc.previous/upper`)).toEqual(['motd']);
});

test('a version that failed before it mounted /etc does not get in the way of the next', async () => {
  const machine = await runningMachine();
  await machine.release();
  await machine.boot(DEPLOY);
  machine.panic();
  await machine.release();
  await machine.bootWell(`echo mine >etc/motd; ${DEPLOY}; cfstore -q boot sync-etc`);
  expect(await machine.boot('cat version etc/motd')).toEqual(['3', 'mine']);
  expect(listEntries(machine.partition)).toHaveLength(2);
});

test('`changes` lists what differs, and a change that is dropped follows the image again', async () => {
  const machine = await runningMachine(ostreeSystem(SHIPPED));
  await machine.release(ostreeSystem(NEXT));
  const list = 'cfstore changes etc | sed "s#$PWD##"';
  const lines =
    await machine.boot(`cd etc; echo mine >a; touch b; chmod 600 c; rm -r tree; mkdir new; : >new/$'\\e'; cd ..; ${list}
    for path in a tree new; do cfstore changes --drop etc/$path; done; ${list}; cat etc/a etc/tree/y; ${DEPLOY}`);
  expect(lines).toEqual([
    ...['M    /etc/a', 'M    /etc/c', 'A    /etc/new', expect.stringMatching(/^A {4}\/etc\/new\/\\/), 'D    /etc/tree'],
    ...['dropped 1 change', 'dropped 1 change', 'dropped 2 changes', 'M    /etc/c', 'old', 'old'],
  ]);
  expect(await machine.boot('cd etc; cat a b c tree/*')).toEqual(['new', 'new', 'old', 'new', 'new']);
});

test('a setting that is mended in the older version reaches the next try of the new one', async () => {
  const machine = await runningMachine();
  await machine.release();
  await machine.boot(DEPLOY);
  await machine.boot('cfstore -q boot sync-etc');
  await machine.boot('echo mended >etc/motd', { entry: listEntries(machine.partition)[1] });
  expect(await machine.boot('cfstore -q boot sync-etc; cat version etc/motd')).toEqual(['2', 'mended']);
});

test('neither a drop nor a late change touches a filesystem that is mounted inside, and an empty path drops nothing', async () => {
  const machine = await runningMachine();
  await machine.release();
  const volume = 'mount -t tmpfs volume etc/data; echo kept >etc/data/file';
  const lines = await machine.boot(`mkdir etc/data; echo mine >etc/motd; ${DEPLOY}; ${volume}
    for path in etc/data etc; do cfstore changes --drop $path 2>&1 | grep -c 'another filesystem is mounted'; done
    (cd etc; cfstore changes --drop '' 2>&1 | grep -c 'must not be empty'); cat etc/motd etc/data/file; umount etc/data; rmdir etc/data`);
  expect(lines).toEqual(['1', '1', '1', 'mine', 'kept']);
  expect(await machine.boot(`${volume}; cfstore -q boot sync-etc; cat etc/data/file`)).toEqual(['kept']);
});
