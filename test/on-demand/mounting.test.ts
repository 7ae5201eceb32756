/* `mount --on-demand` when all goes well, under the real kernel. */
import { existsSync, readdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeEach, expect, test } from 'vitest';
import { fsck, gc, listRefs, mount, publish, pull, status, unmount } from '../../src/index.js';
import { Contents } from '../../src/mount/on-demand/contents.js';
import { Neighbours } from '../../src/mount/on-demand/neighbours.js';
import { verityDigest } from '../../src/native/hashing.js';
import { loadCommit } from '../../src/store/commits.js';
import { fuseUser } from '../support/fuse.js';
import { objectNames, snapshot } from '../support/inspect.js';
import { DROP_OTHER_MOUNTS, mountPoint, mountsAt } from '../support/mounts.js';
import { variedTree } from '../support/ostree.js';
import { edited, publisher } from '../support/publisher.js';
import { noise } from '../support/random.js';
import { cfstore, MAIN, run, start, until } from '../support/run.js';
import { directoryIn, newRepository, scratch } from '../support/scratch.js';
import { requested, serveWithNginx } from '../support/serve.js';
import { killServers, machine, needsOnDemand, numberedFiles, SOURCE, serversOf, site } from './site.js';

beforeEach((context) => needsOnDemand(context));

const CONTENT = /\.(filez|bag)$|^deltas\//;
const FILES = numberedFiles(20);

test('the whole tree can be listed with no file fetched, and an open fetches just that file', async () => {
  const tree = variedTree({ privileged: true });
  const origin = await site(tree);
  const client = await machine(origin);
  const result = await client.mount({ background: false });
  expect(result).toMatchObject({ commit: origin.commit, image: origin.image, onDemand: { files: 0 } });

  const describe = `cd "$0"; find . -printf '%p %y %m %U:%G %l\\n' -type f -printf '%p %s\\n' | sort; getfattr -RPhd -m - . | sort`;
  expect(run('sh', '-c', describe, client.target)).toBe(run('sh', '-c', describe, tree));
  expect(requested(origin.server, CONTENT)).toEqual([]);

  for (const path of ['bin/su', 'bin/su', 'large'])
    expect((await client.read(path)).equals(readFileSync(join(tree, path)))).toBe(true);
  expect(requested(origin.server, CONTENT)).toEqual([await origin.objectOf('bin/su'), await origin.objectOf('large')]);
  expect(await client.pending()).toMatchObject({ ref: SOURCE, files: 2, bytes: 9000 + 10 * 2 ** 20, serving: true });
  expect((await cfstore(client.repository, 'status')).stdout).toMatch(
    /On demand:\norigin:os .* 2 of \d+ files \(10.5 MB of/,
  );
  expect(await listRefs(client.repository)).toEqual([]);

  unmount(client.target);
  await client.serverEnded();
  expect(client.warnings).toEqual([]);
});

test.for([
  ['bags', {}],
  ['single objects', { bags: false }],
])('by %s the rest arrives, nothing twice, and the repository is as after a pull', async ([, options], context) => {
  needsOnDemand(context, 'nginx');
  const tree = variedTree({ privileged: true });
  for (let index = 0; index < 60; index++) writeFileSync(join(tree, `n${index}`), noise(index, 50_000));
  const origin = await site(tree, options);
  const nginx = await serveWithNginx(origin.dest);
  const [client, puller] = [await machine({ ...origin, server: nginx }), await machine({ ...origin, server: nginx })];
  await client.mount({ limitRate: 3e6 });
  const opened = Array.from({ length: 20 }, (_, index) => 3 * index);
  for (const index of opened) expect((await client.read(`n${index}`)).equals(noise(index, 50_000))).toBe(true);
  await client.serverEnded();
  const bytesOf = (log) => log.reduce((sum, { path, bytes }) => sum + (CONTENT.test(path) ? bytes : 0), 0);
  const log = nginx.takeLog();

  await pull(puller.repository, 'origin', ['os']);
  expect(bytesOf(log)).toBeLessThanOrEqual(bytesOf(nginx.takeLog()));
  expect(log.some(({ path }) => path.endsWith('.bag'))).toBe(options.bags !== false);
  expect(objectNames(client.repository)).toEqual(objectNames(puller.repository));
  expect(readdirSync(join(client.repository.path, 'cfstore'))).not.toContain('on-demand');
  const [ours, theirs] = [await status(client.repository), await status(puller.repository)];
  expect(ours).toMatchObject({ refs: theirs.refs, onDemand: [], mounts: [{ dead: false, outdated: false }] });
  expect((await fsck(client.repository)).problems).toEqual([]);
  expect(snapshot(client.target)).toEqual(snapshot(tree));
});

test('an update fetches no file that is stored, and the rest comes by its delta', async () => {
  const big = noise('big', 400_000);
  const origin = await site({ ...FILES, big });
  const client = await machine(origin);
  await pull(client.repository, 'origin', ['os']);
  const next = await origin.release({ ...FILES, big: edited(big, 1), added: noise('added', 500) });
  requested(origin.server);

  expect((await client.mount({ background: false })).onDemand).toMatchObject({ files: 20, totalFiles: 22 });
  expect((await status(client.repository)).mounts).toMatchObject([{ outdated: false, commit: next.commit }]);
  for (const path of Object.keys(FILES)) expect(await client.read(path)).toEqual(FILES[path]);
  await client.mount({ replace: true });
  await client.serverEnded();
  expect(requested(origin.server, CONTENT).filter((path) => !path.startsWith('deltas/'))).toEqual([]);
  expect(await listRefs(client.repository)).toEqual([{ name: SOURCE, commit: next.commit }]);
  expect((await client.read('big')).equals(edited(big, 1))).toBe(true);

  // Once it is stored, the mount is an ordinary one.
  expect(await client.mount({ replace: true })).not.toHaveProperty('onDemand');
  expect(client.warnings).toEqual([]);
});

test('the background asks for nothing while a program waits for a file of its own', async () => {
  const files = numberedFiles(300, 20_000);
  const origin = await site(files, { bags: false });
  const client = await machine(origin);
  const [slow, held] = [await origin.objectOf('f/7'), []];
  // The list of files to fetch ahead comes before the background, so holding it puts the open first.
  origin.server.intercept = (path) =>
    (path === slow || path.endsWith('.list')) && new Promise((resolve) => held.push(() => resolve(false)));
  await client.mount();
  const reading = client.read('f/7');
  await until(() => origin.server.log.includes(slow));
  held.shift()();
  await start('sleep', ['1.5']).done;
  expect(requested(origin.server, CONTENT)).toEqual([slow]);
  origin.server.intercept = null;
  for (const release of held) release();
  expect(await reading).toEqual(files['f/7']);
  await client.serverEnded();
  expect(new Set(requested(origin.server, CONTENT)).add(slow).size).toBe(300);
});

test('the ref stays at a newer commit that was pulled meanwhile, and the mount keeps its own', async () => {
  const files = numberedFiles(2);
  const origin = await site(files);
  const client = await machine(origin);
  await client.mount({ background: false });
  const next = await origin.release(numberedFiles(2, 3000, 'next'));
  await pull(client.repository, 'origin', ['os']);
  expect([await client.read('f/0'), await client.read('f/1')]).toEqual(Object.values(files));
  await client.serverEnded();
  expect(await listRefs(client.repository)).toEqual([{ name: SOURCE, commit: next.commit }]);
  expect((await gc(client.repository, { keep: 0 })).removedCommits).toEqual([]);
  expect((await fsck(client.repository)).commits).toBe(2);
});

test('a recorded list, once published, brings its files in one bag, which a prune keeps', async () => {
  const origin = await site(numberedFiles(40), { bags: false });
  const [recorder, list, wanted] = [
    await machine(origin),
    join(scratch(), 'list'),
    ['f/9', 'f/2', 'f/31', 'f/17', 'f/5'],
  ];
  await pull(recorder.repository, 'origin', ['os']);
  await recorder.mount({ record: list });
  for (const path of [...wanted, 'f/2']) await recorder.read(path);
  expect(readFileSync(list, 'utf8')).toBe(wanted.map((path) => `/${path}\n`).join(''));
  unmount(recorder.target);
  await recorder.serverEnded();

  const signing = { ed25519Sign: [origin.key.secret] };
  await publish(null, origin.dest, [], { ...signing, prefetch: list });
  await publish(null, origin.dest, [], { ...signing, prune: true, grace: 0 });
  requested(origin.server);
  const client = await machine(origin);
  await client.mount();
  for (const path of wanted) expect(await client.read(path)).toEqual(numberedFiles(40)[path]);
  await client.serverEnded();
  const log = requested(origin.server, CONTENT);
  expect(log.filter((path) => path.endsWith('.filez'))).toEqual([]);
  expect(log.slice(0, 2)).toEqual([log[0], log[0]]);
  expect(log[2]).not.toBe(log[0]);
});

test('a writable mount copies a missing file up, and two mounts of one commit share what arrives', async () => {
  const origin = await site(FILES);
  const [client, other, folder] = [await machine(origin), mountPoint(), scratch()];
  await client.mount({ background: false, upperdir: directoryIn(folder, 'u'), workdir: directoryIn(folder, 'w') });
  await start('sh', ['-c', 'printf more >>"$0/f/3"', client.target]).done;
  expect(await client.read('f/3')).toEqual(Buffer.concat([FILES['f/3'], Buffer.from('more')]));

  await mount(client.repository, SOURCE, other, { onDemand: true });
  await until(() => serversOf(other).length === 0);
  await killServers(client.target);
  expect(await client.read('f/4')).toEqual(FILES['f/4']);
  expect((await status(client.repository)).mounts).toMatchObject([{ dead: false }, { dead: false }]);
});

test.for([
  ['no index', /has no index of origin:os.*pulling it first/, { remove: true }],
  ['a sha512 repository', /needs a sha256 repository; pulling it first/, { algorithm: 'sha512' }],
])('with %s it says so, and pulls first', async ([, warning, { remove, algorithm }]) => {
  const origin = await site(FILES);
  if (remove) rmSync(join(origin.dest, 'on-demand'), { recursive: true });
  const client = await machine(origin, { repository: await newRepository({ algorithm }) });
  expect(await client.mount()).not.toHaveProperty('onDemand');
  expect(client.warnings).toEqual([expect.stringMatching(warning)]);
  expect(await listRefs(client.repository)).toHaveLength(1);
  expect(readFileSync(join(client.target, 'f/1'))).toEqual(FILES['f/1']);
  await client.serverEnded();
});

test('an ordinary user is told so too, and gets a FUSE mount', async (context) => {
  const [user, origin] = [fuseUser(context), await site(FILES)];
  const script = `as_user cfstore -q init; as_user cfstore -q remote add origin ${origin.server.url} --no-verify; as_user mkdir m
    as_user cfstore mount --on-demand origin:os m; as_user cat m/f/1 | wc -c`;
  const { stdout, stderr } = await user.run(script);
  expect(stderr).toContain('only root can mount on demand; pulling it first');
  expect(stdout).toMatch(/through FUSE.*\n3001\n$/);
});

test('mistakes are refused with their cause, and a secret is not in the process list', async () => {
  const origin = await site(FILES);
  const client = await machine(origin, { trust: { verify: false, header: ['Authorization: Bearer hush'] } });
  const refusal = async (...args) => (await cfstore(client.repository, 'mount', ...args, client.target)).stderr;
  expect(await refusal('--on-demand', 'os')).toContain('takes REMOTE:REF');
  expect(await refusal('--on-demand', 'orign:os')).toMatch(/no remote.*orign/);
  expect(await refusal('--on-demand', 'origin:oss')).toContain('has no ref "oss"');
  expect(await refusal('--on-demand', 'origin:o*')).toContain('names no ref');
  expect(await refusal('--on-demand', '--record', '/proc/none/list', SOURCE)).toContain('cannot record');
  expect(await refusal('--no-background', SOURCE)).toContain('needs --on-demand');
  expect(mountsAt(client.target)).toEqual([]);

  const headers = [];
  origin.server.intercept = (path, request) => void (CONTENT.test(path) && headers.push(request.headers.authorization));
  await client.mount({ background: false }, `${SOURCE}@${origin.commit}`);
  await client.read('f/0');
  expect(headers).toEqual(['Bearer hush']);
  for (const file of ['cmdline', 'environ'])
    expect(readFileSync(`/proc/${serversOf(client.target)[0]}/${file}`, 'utf8')).not.toContain('hush');
});

test('from fstab, mount -a mounts it once, and again when its server has been killed', async (context) => {
  needsOnDemand(context, 'unshare');
  const origin = await site(FILES);
  const [{ repository, target }, here, sbin] = [await machine(origin), scratch(), scratch()];
  symlinkSync(MAIN, join(sbin, 'mount.cfstore'));
  const options = `repo=${repository.path},on-demand,no-background,fetch-timeout=5m,nosuid,_netdev`;
  writeFileSync(join(here, 'fstab'), `${SOURCE} ${target} cfstore ${options} 0 0\n`);
  const script = `${DROP_OTHER_MOUNTS}
    set -e; mount -t overlay -o lowerdir=${sbin}:/usr/sbin sbin /usr/sbin; mount --bind fstab /etc/fstab; mount -t tmpfs run /run
    ln -s ${process.execPath} /run/node; mount -t overlay -o lowerdir=/run:/usr/local/bin bin /usr/local/bin
    show() { echo $(findmnt -n -o VFS-OPTIONS ${target}) $(wc -c <${target}/f/$1); }
    mount -a; mount -a; show 1; touch mounted; until [ -e killed ]; do sleep 0.05; done
    mount -a; show 2; mount -o remount,noexec ${target}; show 3; umount ${target}`;
  const { child, done } = start('unshare', ['-m', 'bash', '-c', script], { cwd: here });
  await until(() => existsSync(join(here, 'mounted')) || child.exitCode !== null);
  await killServers(target);
  writeFileSync(join(here, 'killed'), '');
  expect(await done).toMatchObject({
    status: 0,
    stdout: 'ro,nosuid,relatime 3001\nro,nosuid,relatime 3002\nro,nosuid,noexec,relatime 3003\n',
  });
});

test("a directory's small files are guessed at once the round trips that it has cost would have carried them", async () => {
  const { repository, commit } = await publisher();
  const files = { ...numberedFiles(10, 10_000), 'f/large': noise('large', 1e6), other: noise('other', 100) };
  const tree = loadCommit(repository, (await commit('os', files)).commit);
  const contents = new Contents(tree.table);
  const contentOf = (path) => tree.table.digests.findHex(verityDigest(files[path], 'sha256'));
  const guessesAfter = (bytesPerMillisecond) => {
    const neighbours = new Neighbours(tree, { contents, isMissing: () => true });
    const open = (path, bytes) =>
      neighbours.after(contentOf(path), { untilFirstByte: 30, afterFirstByte: bytes / bytesPerMillisecond, bytes });
    return [open('f/0', 3000), open('f/large', 1e6), open('f/1', 3000), open('f/2', 3000)].map(({ length }) => length);
  };
  expect(guessesAfter(12_500)).toEqual([0, 0, 10, 10]);
  expect(guessesAfter(1000)).toEqual([0, 0, 0, 10]);
  expect(guessesAfter(100)).toEqual([0, 0, 0, 0]);
});
