/*
 * The directory that a checkout fills. Every name is made relative to an open directory, and never over an
 * existing one, so nothing can redirect a write and no path gets longer than the kernel allows.
 */

import {
  chmodSync,
  constants,
  fchmodSync,
  fstatSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  rmdirSync,
  unlinkSync,
} from 'node:fs';
import { CfstoreError, ifPossible, ifPresent } from '../errors.js';
import { PERMISSION_BITS } from '../formats/inode.js';
import { withDescriptor } from '../native/files.js';

const DIRECTORY_FLAGS = constants.O_RDONLY | constants.O_DIRECTORY | constants.O_NOFOLLOW;
export const PRIVATE = 0o700;

/** Node has no `openat`, but procfs gives the same. */
export function inside(fd: number, name: string): string {
  return `/proc/self/fd/${fd}/${name}`;
}

export async function withDirectory<T>(path: string, use: (fd: number) => Promise<T>): Promise<T> {
  return withDescriptor(path, DIRECTORY_FLAGS, use);
}

/**
 * Runs `fill` on a new or empty directory that other users cannot enter until `fill` gives it its mode.
 * After a failure, all that `fill` made is removed.
 */
export async function fillDirectory(path: string, fill: (fd: number) => Promise<void>): Promise<void> {
  const refusal = (why: string): CfstoreError =>
    new CfstoreError('USAGE', why, 'Name a new directory, or an empty one of your own.');
  const existing = ifPresent(() => lstatSync(path));
  if (!existing) mkdirSync(path, PRIVATE);
  else if (!existing.isDirectory()) throw refusal(existing.isSymbolicLink() ? 'it is a symlink' : 'it is a file');

  await withDirectory(path, async (fd) => {
    if (!ifPresent(() => lstatSync(inside(fd, '.'))))
      throw new CfstoreError('UNSUPPORTED', '/proc is not mounted', 'Mount it and try again.');
    const isEmpty = (): boolean => readdirSync(inside(fd, '.')).length === 0;
    const { uid, mode } = fstatSync(fd);
    if (!isEmpty()) throw refusal('it is not empty');
    if (existing && uid !== process.geteuid?.()) throw refusal('it belongs to another user');
    fchmodSync(fd, PRIVATE);
    const restoreMode = (): void => fchmodSync(fd, mode & PERMISSION_BITS);
    // Until now others could add to it, and what they added is not ours to remove.
    if (!isEmpty()) {
      restoreMode();
      throw refusal('it is not empty');
    }
    try {
      await fill(fd);
    } catch (error) {
      ifPossible(() => {
        removeContent(fd);
        if (existing) restoreMode();
        else rmdirSync(path);
      });
      throw error;
    }
  });
}

/** `rmSync` fails on read-only directories and on long paths. */
function removeContent(fd: number): void {
  for (const entry of readdirSync(inside(fd, '.'))) {
    const path = inside(fd, entry);
    if (!lstatSync(path).isDirectory()) {
      unlinkSync(path);
      continue;
    }
    chmodSync(path, PRIVATE);
    withDescriptor(path, DIRECTORY_FLAGS, removeContent);
    rmdirSync(path);
  }
}
