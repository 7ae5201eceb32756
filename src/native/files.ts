import { closeSync, fsyncSync, openSync, writeSync } from 'node:fs';
import type * as FsExt from 'fs-ext';
import { isSystemError } from '../errors.js';
import { addon, checkStatus, errnoName, requireCompiled, systemError } from './addon.js';

function fsExt(): typeof FsExt {
  return requireCompiled<typeof FsExt>('fs-ext');
}

export function withDescriptor<T>(path: string, flags: string | number, use: (fd: number) => T): T {
  const fd = openSync(path, flags);
  try {
    return use(fd);
  } finally {
    closeSync(fd);
  }
}

/** Node refuses a single write of 2 GiB. */
export function writeAll(fd: number, bytes: Uint8Array): void {
  for (let at = 0; at < bytes.length; ) at += writeSync(fd, bytes, at, Math.min(bytes.length - at, 2 ** 30));
}

/** Takes a `flock` unless someone holds a conflicting one. Closing `fd` releases it. */
export function tryLock(fd: number, mode: 'shared' | 'exclusive'): boolean {
  try {
    fsExt().flockSync(fd, mode === 'shared' ? 'shnb' : 'exnb');
    return true;
  } catch (error) {
    if (isSystemError(error, 'EAGAIN', 'EWOULDBLOCK')) return false;
    throw error;
  }
}

/** The same with a record lock on the whole file, which must be open for writing. */
export function tryRecordLock(fd: number, mode: 'shared' | 'exclusive'): boolean {
  const status = addon().lockRecords(fd, mode === 'exclusive');
  if (status < 0 && errnoName(status) === 'EAGAIN') return false;
  return checkStatus(status, 'fcntl') === 0;
}

/** Null unless `path` is a regular file. */
export function regularFileSize(path: string): number | null {
  const size = addon().fileSize(path);
  return size < 0 ? null : size;
}

/** Does not follow a symlink. */
export function readXattrs(path: string): [name: Buffer, value: Buffer][] {
  const result = addon().readXattrs(path);
  if (typeof result === 'number') throw systemError(result, 'read xattrs of', path);
  return result;
}

/**
 * Whether another descriptor, a mount or a loop device has the file open, in any namespace.
 * Null where the filesystem cannot tell, or the caller is neither root nor the file's owner.
 */
export function isOpenElsewhere(path: string): boolean | null {
  const status = withDescriptor(path, 'r', (fd) => addon().probeLease(fd));
  if (status === 0) return false;
  return errnoName(status) === 'EAGAIN' ? true : null;
}

/** Brings everything written to the filesystem of `path` to the disk. */
export async function syncFilesystem(path: string): Promise<void> {
  const fd = openSync(path, 'r');
  try {
    checkStatus(await addon().syncFilesystem(fd), 'syncfs', path);
  } finally {
    closeSync(fd);
  }
}

/** Brings one file, or the names in one directory, to the disk. */
export function syncPath(path: string): void {
  withDescriptor(path, 'r', fsyncSync);
}

export interface DiskSpace {
  /** What an ordinary user may still write, in bytes. */
  free: number;
  total: number;
}

export function diskSpace(path: string): DiskSpace {
  const { statVFS } = fsExt() as unknown as {
    statVFS(path: string): Record<'f_frsize' | 'f_bavail' | 'f_blocks', number>;
  };
  const { f_frsize, f_bavail, f_blocks } = statVFS(path);
  return { free: f_bavail * f_frsize, total: f_blocks * f_frsize };
}
