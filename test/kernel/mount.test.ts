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
import { Forge, someFiles } from '../support/forge.js';
import { objectFile, objectNames, rot, snapshot } from '../support/inspect.js';
import { mounted, mountPoint } from '../support/mounts.js';
import { needs } from '../support/needs.js';
import { ostreeRepository, variedTree } from '../support/ostree.js';
import { MAIN, run, start, until } from '../support/run.js';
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
  expect((await gc(repository)).removedCommits.length).toBe(1);
});

test('gc spares a mounted image with no ref, and collects it after a plain umount', async () => {
  const repository = await stored(await newRepository());
  const target = await mounted(repository, 'os');
  await untag(repository, 'os');
  expect((await gc(repository)).removedCommits).toEqual([]);
  expect(readFileSync(join(target, 'f0'))).toEqual(files.f0);
  run('umount', target);
  await gc(repository);
  expect(objectNames(repository)).toEqual([]);
});

test('gc spares an image that only another mount namespace has', async (context) => {
  needs(context, 'unshare');
  const [repository, target] = [await stored(await newRepository()), mountPoint()];
  const script = 'node "$0" --repo "$1" mount os "$2" && while [ ! -e "$2.go" ]; do sleep 0.05; done; wc -c <"$2/f0"';
  const other = start('unshare', ['--mount', 'sh', '-c', script, MAIN, repository.path, target]);
  await until(() => other.output.stdout.includes('mounted'));
  await untag(repository, 'os');
  const during = await gc(repository);
  writeFileSync(`${target}.go`, '');
  expect((await other.done).stdout).toMatch(/\n300\n$/);
  expect(during.removedCommits).toEqual([]);
  await until(async () => (await gc(repository)).removedCommits.length === 1);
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
  expect((await gc(repository)).removedCommits.length).toBe(1);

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
  expect((await gc(repository)).removedCommits.length).toBe(1);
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
  await gc(repository);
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
  await until(async () => (await gc(repository)).removedCommits.length === 1);
});

test('mounting a commit that has lost a file says so', async () => {
  const [repository, { options, warnings }] = [await stored(await newRepository()), listening()];
  rmSync(objectFile(repository, computeVerityDigest(files.f0)));
  await mounted(repository, 'os', options);
  expect(warnings).toEqual([expect.stringMatching(/1 file is missing; run "cfstore fsck --repair"/)]);
});
