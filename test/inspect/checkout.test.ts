import { appendFileSync, chmodSync, existsSync, lstatSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { checkout, computeVerityDigest, fsck, initRepository, pull } from '../../src/index.js';
import { Forge, someFiles } from '../support/forge.js';
import { listing, objectFile, rot, snapshot } from '../support/inspect.js';
import { mountPoint } from '../support/mounts.js';
import { needs } from '../support/needs.js';
import { ostreeRepository, variedTree, writeTree } from '../support/ostree.js';
import { noise } from '../support/random.js';
import { run } from '../support/run.js';
import { directoryIn, newRepository, scratch } from '../support/scratch.js';

async function stored(root, forge = new Forge()) {
  const repository = await newRepository();
  forge.commit('os', root);
  await pull(repository, forge.path, ['os']);
  return repository;
}

test.for([
  [{}, []],
  [{ userMode: true }, ['-U']],
  [{ subpath: '/bin' }, ['--subpath=/bin']],
])('a checkout with %j is what ostree makes', async ([options, flags], context) => {
  needs(context, 'ostree', 'setfattr', 'root');
  const [peer, repository] = [ostreeRepository(), await newRepository()];
  const [ours, theirs] = [join(scratch(), 'ours'), join(scratch(), 'theirs')];
  peer.commit('os', variedTree({ privileged: true }));
  await pull(repository, peer.path, ['os']);
  peer.ostree('checkout', ...flags, 'os', theirs);
  const { files } = await checkout(repository, 'os', ours, options);
  expect(snapshot(ours)).toEqual(snapshot(theirs));
  expect(files).toBe(run('find', theirs, '!', '-type', 'd', '-printf', 'x').length);
  expect(run('find', ours, '-newermt', '@1')).toBe('');
});

test('only a new or empty directory will do, and never through a symlink', async () => {
  const repository = await stored({ a: 'new' });
  const root = writeTree({ 'full/a': 'old', file: 'old' });
  symlinkSync(directoryIn(root, 'empty'), join(root, 'link'));
  symlinkSync(join(root, 'absent'), join(root, 'dangling'));
  const before = listing(root);
  for (const [name, message] of [
    ['full', /not empty/],
    ['file', /a file/],
    ['link', /a symlink/],
    ['link/', /a symlink/],
    ['link/.', /a symlink/],
    ['dangling', /a symlink/],
    ['no/parent', /no such file/],
  ])
    await expect(checkout(repository, 'os', `${root}/${name}`), name).rejects.toThrow(message);
  expect(listing(root)).toEqual(before);
  await checkout(repository, 'os', join(root, 'empty'), { userMode: true });
  expect(['empty/a', 'full/a'].map((path) => readFileSync(join(root, path), 'utf8'))).toEqual(['new', 'old']);
});

test("a symlink's attributes go on the link, and leave what it points at alone", async (context) => {
  needs(context, 'getfattr', 'root');
  const [forge, outside, target] = [new Forge(), writeTree({ victim: 'x' }), join(scratch(), 'out')];
  const fields = { mode: 0o120777, uid: 9, gid: 9, xattrs: [{ name: 'trusted.mark', value: '1' }] };
  const repository = await stored(
    forge.dirtree([['link', forge.file('', { ...fields, target: `${outside}/victim` })]]),
    forge,
  );
  const state = () => [snapshot(outside), lstatSync(`${outside}/victim`).mtimeMs];
  const before = state();
  await checkout(repository, 'os', target);
  expect(state()).toEqual(before);
  expect(run('getfattr', '-h', '--only-values', '-n', 'trusted.mark', `${target}/link`)).toBe('1');
});

test('a checkout that fails or is aborted is removed, and others cannot enter it meanwhile', async () => {
  const files = someFiles('f', 20);
  const repository = await stored({ dir: files });
  const [fresh, existing] = [join(scratch(), 'out'), scratch()];
  chmodSync(existing, 0o775);
  for (const target of [fresh, existing]) {
    const controller = new AbortController();
    const onEvent = () => controller.abort(new Error(`mode ${lstatSync(target).mode.toString(8)}`));
    await expect(
      checkout(repository, 'os', target, { userMode: true, signal: controller.signal, onEvent }),
    ).rejects.toThrow('mode 40700');
  }
  rot(objectFile(repository, computeVerityDigest(files.f7)));
  await expect(checkout(repository, 'os', fresh)).rejects.toThrow(/"\/dir\/f7".*fsck --repair/);
  expect([existsSync(fresh), readdirSync(existing), lstatSync(existing).mode]).toEqual([false, [], 0o40775]);
});

test('an xattr that the filesystem refuses is named by its path, with the way round', async (context) => {
  needs(context, 'root');
  const [forge, target] = [new Forge(), join(scratch(), 'out')];
  const repository = await stored(
    forge.dirtree([['odd', forge.file('x', { xattrs: [{ name: 'no.such', value: '' }] })]]),
    forge,
  );
  await expect(checkout(repository, 'os', target)).rejects.toThrow(
    /"\/odd": operation not supported, lsetxattr\. Pass `userMode`/,
  );
  expect(await checkout(repository, 'os', target, { userMode: true })).toMatchObject({ files: 1 });
});

test('paths may be longer than the kernel takes at once', async () => {
  let tree = { leaf: 'deep' };
  for (let depth = 0; depth < 30; depth++) tree = { ['d'.repeat(250)]: tree };
  const target = join(scratch(), 'out');
  await checkout(await stored(tree), 'os', target, { userMode: true });
  const found = run('find', target, '-name', 'leaf', '-printf', '%d %s');
  run('rm', '-r', target);
  expect(found).toBe('31 4');
});

test('on XFS the files are reflinks, and editing one leaves the store alone', async (context) => {
  needs(context, 'mount', 'mkfs.xfs', 'filefrag');
  const [image, disk, forge] = [join(scratch(), 'disk'), mountPoint(), new Forge()];
  run('truncate', '-s', '320M', image);
  run('mkfs.xfs', '-q', '-m', 'reflink=1', image);
  run('mount', '-o', 'loop', image, disk);
  const { repository } = await initRepository(join(disk, 'repo'));
  forge.commit('os', { small: noise(1, 50_000), large: noise(2, 3e6) });
  await pull(repository, forge.path, ['os']);
  await checkout(repository, 'os', join(disk, 'out'));
  for (const name of ['small', 'large']) {
    expect(run('filefrag', '-v', join(disk, 'out', name))).toContain('shared');
    appendFileSync(join(disk, 'out', name), 'edit');
  }
  expect((await fsck(repository)).problems).toEqual([]);
});
