import {
  appendFileSync,
  chmodSync,
  closeSync,
  openSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { beforeEach, expect, test } from 'vitest';
import { mount, unmount } from '../../src/index.js';
import { someFiles } from '../support/forge.js';
import { snapshot } from '../support/inspect.js';
import { mountPoint, mountsAt } from '../support/mounts.js';
import { needs } from '../support/needs.js';
import { directoryIn, newRepository, scratch } from '../support/scratch.js';
import { releases } from '../support/versions.js';

beforeEach((context) => needs(context, 'root', 'mount', 'getfattr'));

const [OLD, NEW] = ['old\n'.repeat(100), 'new\n'.repeat(1000)];

async function machine() {
  const [repository, base] = [await newRepository(), scratch()];
  const [upper, target] = [{ upperdir: directoryIn(base, 'upper'), workdir: directoryIn(base, 'work') }, mountPoint()];
  const using = async (revision, work) => {
    await mount(repository, revision, target, upper);
    try {
      return work((path) => join(target, path));
    } finally {
      unmount(target);
    }
  };
  return { repository, release: releases(repository), upper, target, using };
}

test.for([
  ['a new mode', (at) => chmodSync(at('etc/conf'), 0o600), '/etc/conf'],
  ['a new name', (at) => renameSync(at('etc/conf'), at('moved')), '/moved'],
  [
    'a renamed directory',
    (at) => [renameSync(at('etc'), at('moved')), chmodSync(at('moved/conf'), 0o600)],
    '/moved/conf',
  ],
])('%s on a file that an update changes is refused, and both remedies work', async ([, change, path]) => {
  const { release, upper, target, using } = await machine();
  const first = await release({ etc: { conf: OLD } });
  await using('os', change);
  await release({ etc: { conf: OLD }, more: 'more' });
  expect(await using('os', (at) => readFileSync(at(path), 'utf8'))).toBe(OLD);

  const before = snapshot(upper.upperdir);
  for (const files of [{ etc: {} }, { etc: { conf: NEW } }]) {
    await release(files);
    await expect(using('os', () => {})).rejects.toThrow(
      `1 file that this image has changed or dropped, such as "${path}"`,
    );
  }
  expect([snapshot(upper.upperdir), mountsAt(target)]).toEqual([before, []]);
  await using(first.commit, (at) => appendFileSync(at(path), ''));
  expect(await using('os', (at) => readFileSync(at(path), 'utf8'))).toBe(OLD);
  rmSync(join(upper.upperdir, path));
  await using('os', (at) => expect(readdirSync(at(''))).not.toEqual([]));
});

test('files that were copied from one image are not taken for those with their inode numbers in the next', async () => {
  const { release, using } = await machine();
  const edited = someFiles('m', 200);
  await release(edited);
  await using('os', (at) => {
    for (const name of Object.keys(edited)) writeFileSync(at(name), name);
  });
  const added = { ...someFiles('a', 150), b: 'short', c: { d: 'e' }, ...someFiles('z', 150) };
  await release({ ...added, ...edited });
  await using('os', (at) => {
    const names = readdirSync(at('')).filter((name) => name !== 'c');
    for (const name of names)
      expect(readFileSync(at(name)), name).toEqual(Buffer.from(name in edited ? name : added[name]));
    const identities = names.map((name) => statSync(at(name))).map(({ dev, ino }) => `${dev}:${ino}`);
    expect(new Set(identities).size).toBe(501);
  });
});

test('an upper directory serves one mount at a time', async () => {
  const { repository, release, upper, target } = await machine();
  await release({ a: OLD });
  await mount(repository, 'os', target, upper);
  await expect(mount(repository, 'os', mountPoint(), upper)).rejects.toThrow(`in use by the mount at ${target}`);

  const open = openSync(join(target, 'a'), 'a');
  unmount(target, { lazy: true });
  const before = snapshot(upper.upperdir);
  await expect(mount(repository, 'os', target, upper)).rejects.toThrow(/in use by a mount that was lazily unmounted/);
  expect(snapshot(upper.upperdir)).toEqual(before);
  closeSync(open);
  await mount(repository, 'os', target, upper);
  expect(mountsAt(target).length).toBe(1);
});

test('a writable mount is not switched, since its changes would vanish', async () => {
  const { repository, release, upper, target } = await machine();
  await release({ a: OLD });
  await mount(repository, 'os', target, upper);
  writeFileSync(join(target, 'mine'), 'mine');
  for (const options of [{}, upper, { fuse: true }])
    await expect(mount(repository, 'os', target, { ...options, replace: true })).rejects.toThrow(/is writable/);
  expect(readFileSync(join(target, 'mine'), 'utf8')).toBe('mine');
});
