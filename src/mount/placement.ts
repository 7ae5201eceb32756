/* Puts a mount at its place, over or in place of what is there. */
import { join } from 'node:path';
import { CfstoreError, isSystemError } from '../errors.js';
import { attachMount } from '../native/mount.js';
import { type OperationOptions, warn } from '../operation.js';
import { runtimeFolder } from '../store/in-use/records.js';
import { inspectMountPoint, isComposefs, type MountEntry } from '../store/in-use/table.js';
import { holding } from '../store/lock.js';
import { detach } from './unmount.js';

/** Runs `work` while no other cfstore of this user changes a mount. Where /run cannot be written, there is no lock. */
export function withMountLock<T>(options: OperationOptions, work: () => Promise<T>): Promise<T> {
  const folder = runtimeFolder();
  const details = { holder: 'another mount', quietFor: 2000, records: true };
  return folder ? holding(join(folder, 'lock'), 'exclusive', options, work, details) : work();
}

/** The composefs mounts that are on top of each other at a place, the visible one first. */
export function imagesMountedAt(target: string): MountEntry[] {
  const { stack } = inspectMountPoint(target);
  const other = stack.findIndex((entry) => !isComposefs(entry));
  return other < 0 ? stack : stack.slice(0, other);
}

/** They would go with the mount that is replaced. */
export function refuseInnerMounts(target: string, replaced: MountEntry[]): void {
  const inner = inspectMountPoint(target).inner.find(({ parent }) => replaced.some(({ id }) => id === parent));
  if (inner) throw new CfstoreError('UNSUPPORTED', `${inner.target} is mounted inside it`, 'Unmount that first.');
}

/**
 * Attaches a detached mount in place of `replaced`, and says whether there was no moment without either.
 * Those go lazily, so programs keep the files that they have open.
 */
export function attachInPlaceOf(
  replaced: MountEntry[],
  mountFd: number,
  target: string,
  options: OperationOptions,
): boolean {
  const last = replaced.at(-1);
  // A mount can go only beneath the top one.
  for (const entry of replaced.slice(0, -1)) detach(entry, { lazy: true });
  try {
    attachMount(mountFd, target, { beneath: last !== undefined });
  } catch (error) {
    if (!last || !isSystemError(error, 'EINVAL')) throw error;
    detach(last, { lazy: true });
    attachMount(mountFd, target, { beneath: false });
    warn(
      options,
      `${target} was empty for a moment: switching in place needs Linux 6.5, and a mount that is not propagated onto itself`,
    );
    return false;
  }
  if (last) detach(last, { lazy: true });
  return true;
}
