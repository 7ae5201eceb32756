import { closeSync, existsSync, openSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeEach, expect, test } from 'vitest';
import {
  computeVerityDigest,
  fsck,
  gc,
  getImage,
  initRepository,
  mount,
  pull,
  unmount,
  untag,
} from '../../src/index.js';
import { putEntry, putLink, putObject } from '../support/foreign.js';
import { Forge, someFiles } from '../support/forge.js';
import { formatTwoImage } from '../support/format-2.js';
import { objectFile, objectNames, rot, snapshot } from '../support/inspect.js';
import { collect, DROP_OTHER_MOUNTS, mounted, mountPoint, mountsAt } from '../support/mounts.js';
import { needs } from '../support/needs.js';
import { ostreeRepository, variedTree } from '../support/ostree.js';
import { cfstore, MAIN, run, start, until } from '../support/run.js';
import { directoryIn, newRepository, scratch } from '../support/scratch.js';
import { listening } from '../support/serve.js';

const files = someFiles('f', 2);

beforeEach((context) => needs(context, 'root', 'mount'));

async function stored(repository) {
  const forge = new Forge();
  forge.commit('os', files);
  await pull(repository, forge.path, ['os']);
  return repository;
}

test.for(['sha256', 'sha512'])(
  'a mount equals "ostree checkout", and fsck.erofs accepts the image (%s)',
  async (algorithm, context) => {
    needs(context, 'ostree', 'getfattr', 'fsck.erofs');
    const [source, repository, checkout] = [
      ostreeRepository('bare'),
      await newRepository({ algorithm }),
      join(scratch(), 'checkout'),
    ];
    const tree = variedTree({ privileged: true });
    run('setfattr', '-n', 'trusted.overlay.opaque', '-v', 'y', join(tree, 'sizes/4096'));
    source.commit('os', tree);
    source.ostree('checkout', 'os', checkout);
    const [{ image }] = (await pull(repository, source.path, ['os'])).targets;

    const target = await mounted(repository, 'os');
    expect(snapshot(target)).toEqual(snapshot(checkout));
    expect(statSync(join(target, 'two/sub/y')).nlink).toBe(2);
    expect(() => writeFileSync(join(target, 'new'), '')).toThrow(/EROFS/);
    expect(run('sh', '-c', 'fsck.erofs "$0" 2>&1', objectFile(repository, image))).toBe('');
  },
);

test('the ostree layout mounts over an OSTree repository', async (context) => {
  needs(context, 'ostree', 'getfattr');
  const [source, repository, tree] = [
    ostreeRepository('bare'),
    await newRepository(),
    variedTree({ privileged: true }),
  ];
  for (const name of ['usr', 'etc', 'boot', 'var', 'sysroot']) directoryIn(tree, name);
  source.commit('os', tree);
  await pull(repository, source.path, ['os']);
  const image = join(scratch(), 'image');
  writeFileSync(image, (await getImage(repository, 'os', { layout: 'ostree' })).bytes);
  const [erofs, target] = [mountPoint(), mountPoint()];
  run('mount', '-t', 'erofs', '-o', 'ro', image, erofs);
  run(
    'mount',
    '-t',
    'overlay',
    '-o',
    `ro,metacopy=on,redirect_dir=on,lowerdir=${erofs}::${source.path}/objects`,
    'overlay',
    target,
  );
  expect(snapshot(target)).toEqual(snapshot(tree));
});

test('paths with a comma, a colon and a space mount, writable too', async () => {
  const odd = directoryIn(scratch(), 'a,b:c d\\e');
  const repository = await stored((await initRepository(join(odd, 'repo'))).repository);
  const [upperdir, workdir, target] = [directoryIn(odd, 'upper'), directoryIn(odd, 'work'), mountPoint('m,n: é')];
  await mount(repository, 'os', target, { upperdir, workdir });
  writeFileSync(join(target, 'f0'), 'changed');
  expect(readFileSync(join(target, 'f1'))).toEqual(files.f1);
  unmount(target);
  expect(readdirSync(target)).toEqual([]);
  expect(readFileSync(join(upperdir, 'f0'), 'utf8')).toBe('changed');
  expect((await fsck(repository)).problems).toEqual([]);
});

test('on tmpfs it uses a loop device, which goes with the mount', async () => {
  const tmpfs = mountPoint();
  run('mount', '-t', 'tmpfs', 'tmpfs', tmpfs);
  const repository = await stored((await initRepository(join(tmpfs, 'repo'))).repository);
  const { target, loopDevice } = await mount(repository, 'os', mountPoint());
  expect(loopDevice).toBe(true);
  await untag(repository, 'os');
  await gc(repository);
  expect(readFileSync(join(target, 'f0'))).toEqual(files.f0);
  unmount(target);
  await until(() => !run('losetup', '--list').includes(tmpfs));
  await collect(repository, 1);
});

test('gc spares a mounted image with no ref, and collects it after a plain umount', async () => {
  const repository = await stored(await newRepository());
  const target = await mounted(repository, 'os');
  await untag(repository, 'os');
  expect((await gc(repository)).removedCommits).toEqual([]);
  expect(readFileSync(join(target, 'f0'))).toEqual(files.f0);
  run('umount', target);
  await collect(repository, 1);
  expect(objectNames(repository)).toEqual([]);
});

test('gc spares an image that only another mount namespace has', async (context) => {
  needs(context, 'unshare');
  const [repository, target] = [await stored(await newRepository()), mountPoint()];
  const script = `${DROP_OTHER_MOUNTS}
    node "$0" --repo "$1" mount os "$2" && while [ ! -e "$2.go" ]; do sleep 0.05; done; wc -c <"$2/f0"`;
  const other = start('unshare', ['--mount', 'sh', '-c', script, MAIN, repository.path, target]);
  await until(() => other.output.stdout.includes('mounted'));
  await untag(repository, 'os');
  const during = await gc(repository);
  writeFileSync(`${target}.go`, '');
  expect((await other.done).stdout).toMatch(/\n300\n$/);
  expect(during.removedCommits).toEqual([]);
  await collect(repository, 1);
});

test('a read-only repository mounts without a pin', async () => {
  const [repository, view] = [await stored(await newRepository()), mountPoint()];
  run('mount', '--bind', '-o', 'ro', repository.path, view);
  expect(readFileSync(join(await mounted({ ...repository, path: view }, 'os'), 'f0'))).toEqual(files.f0);
  expect(existsSync(join(repository.path, 'streams/refs/cfstore'))).toBe(false);
});

test.each([rot, rmSync])('a damaged image is never mounted, but built again (%#)', async (harm) => {
  const repository = await stored(await newRepository());
  harm(objectFile(repository, (await getImage(repository, 'os')).digest));
  expect(readFileSync(join(await mounted(repository, 'os'), 'f0'))).toEqual(files.f0);
  expect((await fsck(repository)).problems).toEqual([]);
});

test('mistakes are named, and leave nothing mounted', async (context) => {
  needs(context, 'setpriv');
  const [repository, other] = [await stored(await newRepository()), mountPoint()];
  await expect(mount(repository, 'os', '/nonexistent')).rejects.toThrow(
    /\/nonexistent does not exist. Create it first/,
  );
  await expect(mount(repository, 'os', other, { upperdir: other })).rejects.toMatchObject({ code: 'USAGE' });
  const same = scratch();
  await expect(mount(repository, 'os', other, { upperdir: same, workdir: same })).rejects.toThrow(
    /must be separate directories/,
  );
  const args = ['--bounding-set=-sys_admin', 'node', MAIN, '--repo', repository.path, 'mount', 'os', other];
  expect(await start('setpriv', args).done).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/CAP_SYS_ADMIN.*Run it as root/),
  });
  await untag(repository, 'os');
  await collect(repository, 1);

  run('mount', '-t', 'tmpfs', 'tmpfs', other);
  expect(() => unmount(other)).toThrow(/no composefs image is mounted there/);
});

test('gc spares a mount that has no pin, having been made through a read-only view', async () => {
  const [repository, view] = [await stored(await newRepository()), mountPoint()];
  run('mount', '--bind', '-o', 'ro', repository.path, view);
  const target = await mounted({ ...repository, path: view }, 'os');
  await untag(repository, 'os');
  expect((await gc(repository)).removedCommits).toEqual([]);
  expect(readFileSync(join(target, 'f0'))).toEqual(files.f0);
  unmount(target);
  await collect(repository, 1);
});

test.each(['replaced', 'removed'])('a pin lasts as long as its mount when the image file is %s', async (fate) => {
  const repository = await stored(await newRepository());
  const [target, path] = [
    await mounted(repository, 'os'),
    objectFile(repository, (await getImage(repository, 'os')).digest),
  ];
  run('sh', '-c', fate === 'replaced' ? 'cp "$0" "$1" && mv "$1" "$0"' : 'rm "$0"', path, `${repository.path}/copy`);
  await untag(repository, 'os');
  await gc(repository);
  expect(readFileSync(join(target, 'f0'))).toEqual(files.f0);
  run('umount', target);
  await collect(repository, 1);
  expect(objectNames(repository)).toEqual([]);
});

test('gc spares a lazily unmounted image while a file of it is open', async () => {
  const repository = await stored(await newRepository());
  const target = await mounted(repository, 'os');
  const fd = openSync(target, 'r');
  run('umount', '--lazy', target);
  await untag(repository, 'os');
  await gc(repository);
  expect(readFileSync(`/proc/self/fd/${fd}/f0`)).toEqual(files.f0);
  closeSync(fd);
  await collect(repository, 1);
});

test('mounting a commit that has lost a file says so', async () => {
  const [repository, { options, warnings }] = [await stored(await newRepository()), listening()];
  rmSync(objectFile(repository, computeVerityDigest(files.f0)));
  await mounted(repository, 'os', options);
  expect(warnings).toEqual([expect.stringMatching(/1 file is missing; run "cfstore fsck --repair"/)]);
});

async function readOnlyView(repository) {
  const path = mountPoint();
  run('mount', '--bind', '-o', 'ro', repository.path, path);
  return { ...repository, path };
}

test('a read-only repository needs no folder of ours to be read and mounted, and a write names the cause', async () => {
  const repository = await stored(await newRepository());
  rmSync(join(repository.path, 'cfstore'), { recursive: true });
  const view = await readOnlyView(repository);
  expect(readFileSync(join(await mounted(view, 'os'), 'f0'))).toEqual(files.f0);
  for (const line of ['status', 'refs', 'du', 'fsck', 'gc --dry-run', 'history os', 'image os', 'cache stats'])
    expect(await cfstore(view, ...line.split(' ')), line).toMatchObject({ status: 0 });
  const source = new Forge();
  source.commit('new', files);
  for (const line of ['tag os other', `pull ${source.path} new`, `remote add r ${source.path}`, 'untag os'])
    expect((await cfstore(view, ...line.split(' '))).stderr, line).toMatch(/read-only file system.*read-write/);
  expect((await cfstore(join(view.path, 'a/b'), 'init')).stderr).toMatch(/read-only file system/);
});

test('a read-only repository mounts even when the image has to be built, and gc spares that mount', async () => {
  const repository = await stored(await newRepository());
  const { digest } = await getImage(repository, 'os');
  for (const path of [objectFile(repository, digest), join(repository.path, 'images', digest)]) rmSync(path);
  const target = await mounted(await readOnlyView(repository), 'os');
  expect(mountsAt(target)).toEqual([`composefs:${digest}`]);
  await untag(repository, 'os');
  expect((await gc(repository)).removedCommits).toEqual([]);
  expect(readFileSync(join(target, 'f0'))).toEqual(files.f0);
});

test.for(['fsmount', 'move_mount'])('a mount that is killed at %s leaves nothing mounted', async (call, context) => {
  needs(context, 'strace');
  const [repository, target] = [await stored(await newRepository()), mountPoint()];
  // The last of each: by then the image's own filesystem exists.
  const inject = `inject=${call}:signal=KILL:error=EPERM:when=${call === 'fsmount' ? 2 : 1}`;
  const command = [process.execPath, MAIN, '--repo', repository.path, 'mount', 'os', target];
  expect(await start('strace', ['-f', '-o/dev/null', '-e', inject, ...command]).done).toMatchObject({
    signal: 'SIGKILL',
  });
  expect(mountsAt(target)).toEqual([]);
  await untag(repository, 'os');
  await collect(repository, 1);
});

test('an image with no commit is mounted, dumped and counted, and a pin keeps it', async () => {
  const repository = await newRepository();
  const image = putObject(repository, formatTwoImage(putObject(repository, 'content'), 7));
  putLink(repository, 'images/refs/app', `../${putEntry(repository, `images/${image}`, image)}`);
  for (const name of [image, `composefs:${image}`, `sha256:${image}`, `${image.slice(0, 12)}…`, 'app', 'refs/app'])
    expect((await cfstore(repository, 'dump', name)).stdout, name).toContain('\n/file 7 ');
  expect((await cfstore(repository, 'ls', image)).stderr).toMatch(/is an image that no commit has/);
  expect((await cfstore(repository, 'du')).stdout).toMatch(/^images\/refs\/app +[\d.]+ kB +0 B +[\d.]+ kB$/m);

  const { target, commit } = await mount(repository, image, mountPoint());
  rmSync(join(repository.path, 'images/refs/app'));
  await gc(repository);
  expect([commit, readFileSync(join(target, 'file'), 'utf8')]).toEqual([null, 'content']);
  expect(readdirSync(join(repository.path, 'images/refs/cfstore/mounts'))).toEqual([image]);
  unmount(target);
  await until(async () => (await gc(repository)) && objectNames(repository).length === 0);
});

test('fsck waits out the lease by which a dry gc asks whether an image is mounted', async (context) => {
  needs(context, 'strace');
  const [repository, log] = [await stored(await newRepository()), join(scratch(), 'trace')];
  unmount(await mounted(repository, 'os'));
  const image = objectFile(repository, (await getImage(repository, 'os')).digest);
  const slowly = ['-f', '-o', log, '-e', 'trace=fcntl', '-e', 'inject=fcntl:delay_exit=1000000:when=2', '-P', image];
  const dryRun = start('strace', [...slowly, process.execPath, MAIN, '--repo', repository.path, 'gc', '--dry-run']);
  await until(() => existsSync(log) && readFileSync(log, 'utf8').includes('F_WRLCK'));
  const [{ problems }, { digest }] = await Promise.all([fsck(repository), getImage(repository, 'os')]);
  expect([problems, image.endsWith(digest.slice(2)), (await dryRun.done).status]).toEqual([[], true, 0]);
});
