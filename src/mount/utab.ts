/*
 * libmount's table of the options that the kernel does not keep, such as `_netdev` and `x-systemd.*`. systemd reads it.
 * A line is `KEY=VALUE` fields, with octal escapes as in the mount table:
 *
 *   [ID=n] [UNIQID=n] SRC=source TARGET=directory ROOT=/ OPTS=options
 *
 * libmount joins a line to a mount by its id or its source, and a switch changes both.
 */
import { readFileSync, renameSync, writeFileSync } from 'node:fs';
import { ifPossible } from '../errors.js';
import { tryLock, withDescriptor } from '../native/files.js';
import { inspectMountPoint, isComposefs, unescapeField } from '../store/in-use/table.js';

const UTAB = '/run/mount/utab';
const [LOCK_TRIES, LOCK_PAUSE_MS] = [200, 10];

/** Hands the options of the image that was at `target` to the one that is there now. */
export function moveUserOptions(target: string, source: string): void {
  editLineOf(target, (fields) => [`SRC=${source}`, ...fields.filter((field) => !/^(SRC|ID|UNIQID)=/.test(field))]);
}

/** Drops the options of the image that was at `target`, as umount(8) would. */
export function dropUserOptions(target: string): void {
  editLineOf(target, () => []);
}

/** The mount has changed already, so a table that is absent or cannot be written is no error. */
function editLineOf(target: string, edit: (fields: string[]) => string[]): void {
  ifPossible(() => {
    const others = inspectMountPoint(target).stack.filter((entry) => !isComposefs(entry));
    const isOfImage = (fields: string[]): boolean => {
      const plain = fields.map(unescapeField);
      return plain.includes(`TARGET=${target}`) && !others.some(({ source }) => plain.includes(`SRC=${source}`));
    };
    if (!readLines().some(isOfImage)) return;
    withTableLock(() => {
      const lines = readLines();
      const index = lines.findLastIndex(isOfImage);
      const edited = lines.map((fields, at) => (at === index ? edit(fields) : fields).join(' ')).filter(Boolean);
      writeFileSync(`${UTAB}.cfstore`, edited.map((line) => `${line}\n`).join(''), { encoding: 'latin1', mode: 0o644 });
      renameSync(`${UTAB}.cfstore`, UTAB);
    });
    // systemd reads the table again when this file is closed or, before util-linux 2.40, the lock file.
    writeFileSync(`${UTAB}.event`, '');
  });
}

function readLines(): string[][] {
  return readFileSync(UTAB, 'latin1')
    .split('\n')
    .map((line) => line.split(' '));
}

function withTableLock(work: () => void): void {
  withDescriptor(`${UTAB}.lock`, 'r', (fd) => {
    for (let tries = 0; tries < LOCK_TRIES; tries++) {
      if (tryLock(fd, 'exclusive')) return work();
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, LOCK_PAUSE_MS);
    }
  });
}
