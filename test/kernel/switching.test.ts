import { once } from 'node:events';
import { closeSync, openSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Worker } from 'node:worker_threads';
import { beforeEach, expect, test } from 'vitest';
import { gc, mount, revParse, rollback, status, tag, unmount, untag } from '../../src/index.js';
import { objectNames } from '../support/inspect.js';
import { collect, mounted, mountPoint, mountsAt } from '../support/mounts.js';
import { needs } from '../support/needs.js';
import { cfstore, run } from '../support/run.js';
import { directoryIn, newRepository } from '../support/scratch.js';
import { listening } from '../support/serve.js';
import { releases } from '../support/versions.js';

beforeEach((context) => needs(context, 'root', 'mount', 'findmnt'));

const version = (letter) => ({ usr: { data: letter.repeat(100_000) }, proc: {} });
const letterAt = (target) => readFileSync(join(target, 'usr/data'), 'latin1')[0];
const optionsAt = (target) => run('findmnt', '-n', '-o', 'VFS-OPTIONS', target);

const READER = `
  const { parentPort, workerData: { path, stop } } = require('node:worker_threads');
  const seen = {};
  parentPort.postMessage('reading');
  while (Atomics.load(stop, 0) === 0) {
    let outcome;
    try {
      const text = require('node:fs').readFileSync(path, 'latin1');
      outcome = text === text[0].repeat(100000) ? text[0] : 'torn';
    } catch (error) {
      outcome = error.code;
    }
    seen[outcome] = true;
  }
  parentPort.postMessage(Object.keys(seen).sort());`;

test.for(['private', 'shared'])(
  'a reader sees only whole versions through 200 replacements, under a %s mount',
  async (propagation) => {
    const [repository, parent, peer] = [await newRepository(), mountPoint(), mountPoint()];
    run('mount', '-t', 'tmpfs', `--make-${propagation}`, 'tmpfs', parent);
    run('mount', '--bind', parent, peer);
    const [release, target] = [releases(repository), directoryIn(parent, 'base')];
    const commits = [];
    for (const letter of 'abcd') commits.push(await release(version(letter)));
    await mount(repository, 'os', target);

    const stop = new Int32Array(new SharedArrayBuffer(4));
    const watched = propagation === 'shared' ? join(peer, 'base') : target;
    const reader = new Worker(READER, { eval: true, workerData: { path: join(watched, 'usr/data'), stop } });
    await once(reader, 'message');
    const { options, warnings } = listening();
    try {
      for (let round = 0; round < 200; round++) {
        const { replaced } = await mount(repository, commits[round % 4].commit, target, { ...options, replace: true });
        expect(replaced).toEqual({ image: commits[(round + 3) % 4].image, atomic: true });
      }
    } finally {
      Atomics.store(stop, 0, 1);
    }
    expect([(await once(reader, 'message'))[0], warnings]).toEqual([['a', 'b', 'c', 'd'], []]);
    expect([mountsAt(target), mountsAt(watched)]).toEqual(Array(2).fill([`composefs:${commits[3].image}`]));
    await collect(repository, 3, { keep: 0 });
    expect(letterAt(target)).toBe('d');
  },
);

test('an open file keeps its version, and gc spares that until it is closed', async () => {
  const repository = await newRepository();
  const release = releases(repository);
  const old = await release(version('a'));
  const target = await mounted(repository, 'os');
  const fd = openSync(join(target, 'usr'), 'r');
  await release(version('b'));
  await mount(repository, 'os', target, { replace: true });
  expect((await gc(repository, { keep: 0 })).removedCommits).toEqual([]);
  expect((await status(repository)).kept).toEqual([{ commit: old.commit, reasons: ['mounted'] }]);
  expect([readFileSync(`/proc/self/fd/${fd}/data`, 'latin1')[0], letterAt(target)]).toEqual(['a', 'b']);
  closeSync(fd);
  await collect(repository, 1);
});

test('mounting over an image warns, and replacing then leaves one mount', async () => {
  const [repository, target] = [await newRepository(), mountPoint()];
  const { image } = await releases(repository)(version('a'));
  expect(await cfstore(repository, 'mount', '--replace', 'os', target)).toMatchObject({
    stdout: expect.stringMatching(/^mounted/),
    stderr: '',
  });
  expect((await cfstore(repository, 'mount', 'os', target)).stderr).toMatch(/already has an image.*--replace/);
  expect(mountsAt(target).length).toBe(2);
  const racers = await Promise.all([1, 2, 3].map(() => cfstore(repository, 'mount', '--replace', 'os', target)));
  for (const { stdout } of racers) expect(stdout).toMatch(/^switched/);
  expect(mountsAt(target)).toEqual([`composefs:${image}`]);
});

test('replacing spares other filesystems, beneath it and inside it', async () => {
  const [repository, target] = [await newRepository(), mountPoint()];
  const { image } = await releases(repository)(version('a'));
  run('mount', '-t', 'tmpfs', 'tmpfs', target);
  for (const round of [0, 1])
    expect((await mount(repository, 'os', target, { replace: true })).replaced !== null).toBe(round === 1);
  expect(mountsAt(target).sort()).toEqual([`composefs:${image}`, 'tmpfs']);
  run('mount', '-t', 'tmpfs', 'tmpfs', join(target, 'proc'));
  writeFileSync(join(target, 'proc/precious'), 'here');
  await expect(mount(repository, 'os', target, { replace: true })).rejects.toThrow(/proc is mounted inside it/);
  expect(readFileSync(join(target, 'proc/precious'), 'utf8')).toBe('here');
});

test('a bind mount of a part of an image is not replaced by the whole', async () => {
  const [repository, target] = [await newRepository(), mountPoint()];
  await releases(repository)(version('a'));
  run('mount', '--bind', join(await mounted(repository, 'os'), 'usr'), target);
  await expect(mount(repository, 'os', target, { replace: true })).rejects.toThrow(/bind mount of an image's \/usr/);
});

test('-o takes a fixed list, and a replacement keeps the options unless it is given others', async () => {
  const [repository, target] = [await newRepository(), mountPoint()];
  await releases(repository)((forge) =>
    forge.dirtree([['run', forge.file('#!/bin/sh\necho ran', { mode: 0o100755 })]]),
  );
  await cfstore(repository, 'mount', '-o', 'nosuid, nodev', '-o', 'noexec', 'os', target);
  await cfstore(repository, 'mount', '--replace', 'os', target);
  expect(optionsAt(target)).toMatch(/^ro,nosuid,nodev,noexec/);
  expect(() => run(join(target, 'run'))).toThrow(/EACCES/);
  await cfstore(repository, 'mount', '--replace', '-o', 'nodev', 'os', target);
  expect([optionsAt(target), run(join(target, 'run'))]).toEqual([expect.stringMatching(/^ro,nodev(?!,no)/), 'ran']);

  for (const option of [
    'lowerdir=/',
    'metacopy=off',
    'rw',
    'context=',
    'context=a:b:c,index=on',
    'context="a:b:c:s0",verity=off',
    'context=a:b:c"',
  ])
    expect(await cfstore(repository, 'mount', '--replace', '-o', option, 'os', target), option).toMatchObject({
      status: 2,
    });
  expect(mountsAt(target).length).toBe(1);
});

test('a busy mount goes only lazily, and gc waits for its last user', async () => {
  const repository = await newRepository();
  await releases(repository)(version('a'));
  const target = await mounted(repository, 'os');
  const fd = openSync(join(target, 'usr/data'), 'r');
  expect(() => unmount(target)).toThrow(/busy.*`lazy`/);
  expect(await cfstore(repository, 'umount', '--lazy', target)).toMatchObject({ status: 0 });
  await untag(repository, 'os');
  expect([mountsAt(target), (await gc(repository)).removedCommits]).toEqual([[], []]);
  expect(readFileSync(fd).length).toBe(100_000);
  closeSync(fd);
  await collect(repository, 1);
  expect(objectNames(repository)).toEqual([]);
});

test("status lists this repository's mounts, and says which are behind their refs", async () => {
  const [repository, twin] = [await newRepository(), await newRepository()];
  const release = releases(repository);
  const first = await release(version('a'));
  await releases(twin)(version('a'));
  await tag(repository, 'os', 'fixed');
  const targets = [
    await mounted(repository, 'os'),
    await mounted(repository, 'fixed'),
    await mounted(repository, first.commit),
  ];
  await mounted(twin, 'os');
  await release(version('b'));

  const mount = {
    commit: first.commit,
    image: first.image,
    version: '1',
    timestamp: 1,
    verity: false,
    writable: false,
    fuse: false,
    dead: false,
  };
  expect((await status(repository)).mounts).toEqual([
    { ...mount, target: targets[0], ref: 'os', outdated: true },
    { ...mount, target: targets[1], ref: 'fixed', outdated: false },
    { ...mount, target: targets[2], ref: null, outdated: false },
  ]);
  expect((await cfstore(repository, 'status')).stdout).toMatch(
    /mnt +os +\w{12}… +1 +no fs-verity, its ref has moved on/,
  );
  expect(await revParse(repository, mountsAt(targets[0])[0])).toBe(first.commit);
  await rollback(repository, 'os');
  expect((await status(repository)).mounts[0].outdated).toBe(false);
});
