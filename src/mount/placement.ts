/* Puts a mount at its place, over or in place of what is there. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { CfstoreError, ifPossible, isSystemError } from '../errors.js';
import { attachMount } from '../native/mount.js';
import { type OperationOptions, warn } from '../operation.js';
import { runtimeFolder } from '../store/in-use/records.js';
import {
  hasLostServer,
  inspectMountPoint,
  isComposefs,
  listProcesses,
  type MountEntry,
  readMountTable,
} from '../store/in-use/table.js';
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

/** The mounts that a new one takes the place of: all images there with `replace`, and otherwise only a dead FUSE mount. */
export function findReplaced(target: string, replace: boolean): MountEntry[] {
  const present = imagesMountedAt(target);
  const replaced = replace ? present : present.slice(0, 1).filter(hasLostServer);
  // Detaching a mount detaches whatever is mounted inside it.
  const inner = inspectMountPoint(target).inner.find(({ parent }) => replaced.some(({ id }) => id === parent));
  if (inner) throw new CfstoreError('UNSUPPORTED', `${inner.target} is mounted inside it`, 'Unmount that first.');
  const [top] = replaced;
  if (top && (top.root !== '/' || top.options.includes('idmapped'))) {
    const problem = `${target} is a bind mount ${top.root === '/' ? 'with mapped owners' : `of an image's ${top.root}`}`;
    throw new CfstoreError('UNSUPPORTED', problem, 'Switch the mount that it was made from, and bind it again.');
  }
  return replaced;
}

/** Refuses what fusermount3 would fail at with an obscure reason, or wait at for ever. */
export function refusePlaceForFuse(target: string, replaced: MountEntry[]): void {
  const beneath = inspectMountPoint(target).stack[replaced.length];
  // fusermount3 wants a directory that the user can write to, which an image's root never is.
  if (beneath && isComposefs(beneath) && process.geteuid?.() !== 0) {
    const problem = `${target} already has an image, which only root can mount another on top of`;
    throw new CfstoreError('UNSUPPORTED', problem, 'Switch it with --replace.');
  }
  // Entering an automount point starts its own mount, which would wait for this one's lock.
  if (beneath?.type === 'autofs' && !beneath.options.includes(`pgrp=${ownProcessGroup()}`)) {
    const remedy = 'Reload its mount unit, or unmount it so that the next access mounts it anew.';
    throw new CfstoreError('UNSUPPORTED', `only the automounter can put a FUSE mount on ${target}`, remedy);
  }
}

function ownProcessGroup(): string | undefined {
  return /^NSpgid:.*\b(\d+)$/m.exec(readFileSync('/proc/self/status', 'latin1'))?.[1];
}

/** Unmounts a writable mount so that its upper directory is free for the next, or throws and leaves it mounted. */
export function releaseWritable(entry: MountEntry): void {
  // A copy in another namespace goes with the mount only if it is propagated.
  const outlives = ({ id, device, target, propagation }: MountEntry): boolean =>
    device === entry.device && id !== entry.id && (target !== entry.target || propagation === 'private');
  const inUse = (how: string, remedy: string): CfstoreError =>
    new CfstoreError('UNSUPPORTED', `${entry.target} is writable, and cannot be switched while ${how}`, remedy);
  for (const pid of ['self', ...listProcesses()]) {
    const copy = ifPossible(() => readMountTable(pid))?.find(outlives);
    const where = pid === 'self' ? '' : ` for process ${pid}`;
    if (copy) throw inUse(`it is also mounted at ${copy.target}${where}`, 'End that mount first.');
  }
  try {
    detach(entry, { lazy: false });
  } catch (error) {
    if (!isSystemError(error, 'EBUSY')) throw error;
    throw inUse('it is in use', 'Stop the programs that use it, which "fuser -vm" lists.');
  }
}

/**
 * Attaches a detached mount in place of `replaced`, and says whether there was no moment without either.
 * The replaced mounts go lazily, so programs keep the files that they have open.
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
