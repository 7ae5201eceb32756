/*
 * Power cuts on FAT. QEMU logs each write that Linux makes to the partition during three deploys. A cut leaves all that came
 * before some flush, and any of the sectors that came after it. mtools then reads the partition as a boot loader would.
 */
import { spawnSync } from 'node:child_process';
import { closeSync, openSync, readdirSync, readFileSync, readSync, rmSync, writeFileSync, writeSync } from 'node:fs';
import { basename, join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { expect, onTestFinished, test } from 'vitest';
import { needs } from '../support/needs.js';
import { dice } from '../support/random.js';
import { run } from '../support/run.js';
import { directoryIn, scratch } from '../support/scratch.js';
import { runGuest } from '../support/vm.js';
import { kernelFiles, newMachine, ostreeSystem } from './disk.js';
import { FAT_MODULES } from './systems.js';

const [SECTOR, FLUSH, KERNEL_SIZE] = [512, 1, 3000];

/** The sectors that were written between each flush and the next, from a log in the format of dm-log-writes. */
function readBatches(log) {
  const batches = [[]];
  for (let [left, at] = [log.readUInt32LE(16), SECTOR]; left > 0; left--) {
    const [first, count, flags] = [0, 8, 16].map((field) => log.readUInt32LE(at + field));
    at += SECTOR;
    if (flags & FLUSH) batches.push([]);
    for (let index = 0; index < count; index++, at += SECTOR)
      batches.at(-1).push({ position: (first + index) * SECTOR, bytes: log.subarray(at, at + SECTOR) });
  }
  return batches.filter((batch) => batch.length > 0);
}

/** The newest version in the entries, in extlinux.conf and in fallback.conf; 0 for none. Throws if any names a damaged file. */
function readAsBootLoader(image, folder) {
  const copy = (...paths) => {
    rmSync(folder, { recursive: true, force: true });
    spawnSync('mcopy', ['-n', '-i', image, ...paths.map((path) => `::${path}`), directoryIn(folder, '.')]);
    return new Map(readdirSync(folder).map((name) => [name, readFileSync(join(folder, name))]));
  };
  const versionsIn = (bytes) => {
    // A rename to a new name passes through an empty file, which offers nothing.
    expect(bytes.toString()).toMatch(/^$|(ends|cfstore\.entry=\S+)\n$/);
    const pattern = /linux (\S+)\s+initrd (\S+)\s+(?:options|append) .*cfstore\.entry=\w+-(\d)/g;
    return Array.from(bytes.toString().matchAll(pattern), ([, linux, initrd, version]) => {
      const [files, expected] = [copy(linux, initrd), kernelFiles(version, KERNEL_SIZE)];
      expect(files.get(basename(linux))?.equals(expected.vmlinuz)).toBe(true);
      expect(files.get(basename(initrd))?.subarray(0, KERNEL_SIZE).equals(expected['initramfs.img'])).toBe(true);
      gunzipSync(files.get(basename(initrd)).subarray(KERNEL_SIZE + 4));
      return Number(version);
    });
  };
  return ['/loader/entries/cfstore-*.conf', '/extlinux/extlinux.conf', '/extlinux/fallback.conf'].map((path) =>
    Math.max(0, ...[...copy(path).values()].flatMap(versionsIn)),
  );
}

test('after a power cut at any moment, a FAT partition offers only whole versions, and has lost none', {
  timeout: 900_000,
}, async (context) => {
  needs(context, 'mkfs.vfat', 'mcopy');
  const [machine, work, commits] = [await newMachine(), scratch(), []];
  for (const version of [1, 2, 3])
    commits.push((await machine.release(ostreeSystem({}, kernelFiles(version, KERNEL_SIZE)))).commit);
  const [image, used, log] = ['image', 'used', 'log'].map((name) => join(work, name));
  run('mkfs.vfat', '-C', '-F', '32', image, '40000');
  run('cp', image, used);
  writeFileSync(log, '');
  const drive = `driver=blklogwrites,file.filename=${used},log.filename=${log},log-sector-size=${SECTOR}`;
  const guest = [...FAT_MODULES.flatMap((name) => ['--module', name]), '--drive', drive, '6.12'];
  expect(await runGuest(context, guest, 'deploys.mjs', machine.repository.path, ...commits)).toEqual(
    commits.flatMap(() => [true, false]),
  );

  const [fd, roll, batches] = [
    openSync(image, 'r+'),
    dice(`fat ${process.env.SEED ?? 1}`),
    readBatches(readFileSync(log)),
  ];
  onTestFinished(() => closeSync(fd));
  const write = (sectors) => sectors.forEach(({ position, bytes }) => void writeSync(fd, bytes, 0, SECTOR, position));
  const readAfter = (sectors) => {
    const before = sectors.map(({ position }) => ({ position, bytes: Buffer.alloc(SECTOR) }));
    for (const { position, bytes } of before) readSync(fd, bytes, 0, SECTOR, position);
    write(sectors);
    try {
      return readAsBootLoader(image, join(work, 'files'));
    } finally {
      write(before);
    }
  };
  const some = (sectors) => sectors.filter(() => roll(2));
  expect(() => readAfter(batches.flat().filter(() => roll(20))), 'a disk that ignores flushes').toThrow();

  let flushed = [0, 0, 0];
  for (const batch of batches) {
    // A small batch has the names and the cluster chains, so each of its sectors is also tried alone, and left out alone.
    const singles =
      batch.length > 8 ? [] : batch.flatMap((sector) => [[sector], batch.filter((other) => other !== sector)]);
    for (const sectors of [...singles, some(batch), some(batch), some(batch), batch]) {
      const found = readAfter(sectors);
      expect(
        found.map((version, index) => version >= flushed[index]),
        `${flushed} became ${found}`,
      ).toEqual([true, true, true]);
      if (sectors === batch) flushed = found;
    }
    write(batch);
  }
  expect([flushed, batches.length > 30]).toEqual([[3, 3, 2], true]);
});
