/*
 * Writing to a /sysroot or a /boot that is mounted read-only to keep other programs out. The writes go through a second,
 * writable mount that is attached nowhere, so only this process has it, and it ends with the process.
 */
import { accessSync, closeSync, constants, realpathSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { CfstoreError, classify, ifPresent, isSystemError } from '../errors.js';
import { bindWritable } from '../native/mount.js';
import { inspectMountPoint } from './in-use/table.js';

/** The repository's name at the top of a disk that boots. */
export const SYSROOT_REPOSITORY = 'composefs';

/** The writable mounts that are open, by the path that each stands in for. */
const openMounts = new Map<string, { fd: number; access: string; users: number }>();

/** The path to use for a directory that `withWritableSysroot` or `withWritableMount` is running for. */
export function accessPath(path: string): string {
  return openMounts.get(path)?.access ?? path;
}

function isReadOnly(path: string): boolean {
  try {
    accessSync(path, constants.W_OK);
    return false;
  } catch (error) {
    return isSystemError(error, 'EROFS');
  }
}

/** Any other read-only repository stays read-only: somebody meant it. */
export async function withWritableSysroot<T>(repositoryPath: string, work: () => T | Promise<T>): Promise<T> {
  if (!isReadOnly(repositoryPath) && !isReadOnly(dirname(repositoryPath))) return work();
  const path = ifPresent(() => realpathSync(repositoryPath)) ?? repositoryPath;
  const isOnSysroot = basename(path) === SYSROOT_REPOSITORY && inspectMountPoint(dirname(path)).stack.length > 0;
  return isOnSysroot && isReadOnly(dirname(path))
    ? through(repositoryPath, dirname(path), SYSROOT_REPOSITORY, work)
    : work();
}

export async function withWritableMount<T>(directory: string, work: () => T | Promise<T>): Promise<T> {
  return isReadOnly(directory) ? through(directory, directory, '.', work) : work();
}

/** Runs `work` while `path` stands for `name` in a writable mount of `top`. Without the privilege, writes fail as usual. */
async function through<T>(path: string, top: string, name: string, work: () => T | Promise<T>): Promise<T> {
  let mount = openMounts.get(path);
  if (!mount) {
    const fd = inspectMountPoint(top).holder?.isFilesystemWritable ? bindWritable(top) : null;
    if (fd === null) return work();
    mount = { fd, access: join(`/proc/self/fd/${fd}`, name), users: 0 };
    openMounts.set(path, mount);
  }
  mount.users++;
  try {
    return await work();
  } catch (error) {
    throw withRealPaths(classify(error), mount.fd, top);
  } finally {
    if (--mount.users === 0) {
      openMounts.delete(path);
      closeSync(mount.fd);
    }
  }
}

/** In place, so that the error keeps its class. */
function withRealPaths(error: unknown, fd: number, top: string): unknown {
  if (!(error instanceof CfstoreError)) return error;
  const real = (text: string): string => text.replaceAll(`/proc/self/fd/${fd}/`, () => `${top}/`);
  return Object.assign(error, { problem: real(error.problem), message: real(error.message) });
}
