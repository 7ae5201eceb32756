import {
  closeSync,
  constants,
  fstatSync,
  fsyncSync,
  mkdirSync,
  openSync,
  readSync,
  statfsSync,
  statSync,
  writeSync,
} from 'node:fs';
import { dirname } from 'node:path';
import { CfstoreError, ifPresent, isSystemError } from '../errors.js';
import { formatSize } from '../text.js';
import { addon, checkStatus, errnoName, type Status, systemError } from './addon.js';

/** Opens a name of any type without reading it. Node has no constant for it. */
export const O_PATH = 0o10000000;

/** Node refuses a single read or write of 2 GiB. */
export const MAX_TRANSFER: number = 2 ** 30;

export function withDescriptor<T>(path: string | Buffer, flags: string | number, use: (fd: number) => T): T {
  return closing(openSync(path, flags), use);
}

/**
 * Closes the descriptor or the object once `use` has returned, or its promise has settled. It stands in for the `using`
 * declaration, which Node 20 lacks, and which tsc would spell out anew in each file.
 */
export function closing<R extends number | { close(): void }, T>(resource: R, use: (resource: R) => T): T {
  const close = (): void => (typeof resource === 'number' ? closeSync(resource) : resource.close());
  let result: T | undefined;
  try {
    result = use(resource);
    return result instanceof Promise ? (result.finally(close) as T) : result;
  } finally {
    if (!(result instanceof Promise)) close();
  }
}

/** Follows no symlink and never waits for a FIFO's writer, but does wait out a lease, as `isOpenElsewhere` takes. */
export function openToRead(path: string | Buffer): number {
  const flags = constants.O_RDONLY | constants.O_NOFOLLOW;
  try {
    return openSync(path, flags | constants.O_NONBLOCK);
  } catch (error) {
    if (!isSystemError(error, 'EAGAIN')) throw error;
    return openSync(path, flags);
  }
}

/** All of an open file, which may have any size up to `limit`. */
export function readWhole(fd: number, limit: number): Buffer {
  const { size } = fstatSync(fd);
  if (size > limit) throw new CfstoreError('LIMIT', `it is larger than the ${formatSize(limit)} that it may be`);
  const bytes = Buffer.allocUnsafeSlow(size);
  let at = 0;
  for (let length = 1; length > 0 && at < size; at += length)
    length = readSync(fd, bytes, at, Math.min(size - at, MAX_TRANSFER), at);
  return bytes.subarray(0, at);
}

/** The same by path. */
export function readFileUpTo(path: string, limit: number): Buffer {
  return withDescriptor(path, 'r', (fd) => readWhole(fd, limit));
}

/** Undefined if the file is absent, or so large that it cannot be what was written there. */
export function readUpTo(path: string, limit: number): Buffer | undefined {
  return ifPresent(() =>
    withDescriptor(path, 'r', (fd) => (fstatSync(fd).size > limit ? undefined : readWhole(fd, limit))),
  );
}

export function writeAll(fd: number, bytes: Uint8Array): void {
  for (let at = 0; at < bytes.length; ) at += writeSync(fd, bytes, at, Math.min(bytes.length - at, MAX_TRANSFER));
}

/** `mkdir -p`. Node's own reports a read-only or full disk as a missing path. */
export function makeDirectories(path: string, mode = 0o777): void {
  const make = (): void => {
    try {
      mkdirSync(path, mode);
    } catch (error) {
      if (!isSystemError(error, 'EEXIST') || !statSync(path).isDirectory()) throw error;
    }
  };
  try {
    make();
  } catch (error) {
    if (!isSystemError(error, 'ENOENT') || dirname(path) === path) throw error;
    makeDirectories(dirname(path), mode);
    make();
  }
}

/** Makes a FIFO, a socket or a device, as the type in `mode` says. */
export function makeNode(path: Buffer, mode: number, device: number): void {
  checkStatus(addon().makeNode(path, mode, device), 'mknod', String(path));
}

function isLockTaken(status: Status, syscall: string): boolean {
  return !(status < 0 && errnoName(status) === 'EAGAIN') && checkStatus(status, syscall) === 0;
}

/** Takes a `flock` unless someone holds a conflicting one. Closing `fd` releases it. */
export function tryLock(fd: number, mode: 'shared' | 'exclusive'): boolean {
  return isLockTaken(addon().lockFile(fd, mode === 'exclusive'), 'flock');
}

/** The same with a record lock on the whole file, which must be open for writing. */
export function tryRecordLock(fd: number, mode: 'shared' | 'exclusive'): boolean {
  return isLockTaken(addon().lockRecords(fd, mode === 'exclusive'), 'fcntl');
}

/** Null unless `path` is a regular file. */
export function regularFileSize(path: string): number | null {
  const size = addon().fileSize(path);
  return size < 0 ? null : size;
}

/** Does not follow a symlink. */
export function readXattrs(path: string | Buffer): [name: Buffer, value: Buffer][] {
  const result = addon().readXattrs(path);
  if (typeof result === 'number') throw systemError(result, 'read xattrs of', String(path));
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
  checkStatus(await withDescriptor(path, 'r', (fd) => addon().syncFilesystem(fd)), 'syncfs', path);
}

/** Brings one file, or the names in one directory, to the disk. */
export function syncPath(path: string | Buffer): void {
  withDescriptor(path, 'r', fsyncSync);
}

export interface DiskSpace {
  /** What an ordinary user may still write, in bytes. */
  free: number;
  total: number;
  /** Every file takes a whole number of these. */
  blockSize: number;
  isXfs: boolean;
  isFat: boolean;
}

const XFS_MAGIC = 0x58465342;
const FAT_MAGIC = 0x4d44;

export function diskSpace(path: string): DiskSpace {
  const { type, bsize, bavail, blocks } = statfsSync(path);
  return {
    free: bavail * bsize,
    total: blocks * bsize,
    blockSize: bsize,
    isXfs: type === XFS_MAGIC,
    isFat: type === FAT_MAGIC,
  };
}
