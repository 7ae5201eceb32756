import { closeSync, openSync } from 'node:fs';
import { addon, checkStatus, errnoName } from './addon.js';
import { withDescriptor } from './files.js';

const ATTRIBUTES = { ro: 1, nosuid: 2, nodev: 4, noexec: 8 } as const;

export type MountAttribute = keyof typeof ATTRIBUTES;

export interface MountCall {
  type: string;
  attributes: readonly MountAttribute[];
  /** Each goes to the kernel by itself, so no value can turn into another option. */
  options: [key: string, value: string | null][];
  /**
   * For kernels whose overlay takes only layers that are attached in the caller's mount namespace. A thread then makes
   * the mount in a namespace of its own, where it attaches `layerFd` and opens the directories again under their numbers.
   */
  ownNamespace?: { layerFd: number; directories: [fd: number, path: string][] } | undefined;
}

/** A descriptor for a mount that is attached nowhere. Unless it is attached first, closing that ends it. */
export function createMount({ type, attributes, options, ownNamespace }: MountCall): number {
  const bits = attributes.reduce((all, attribute) => all | ATTRIBUTES[attribute], 0);
  const request = { type, attributes: bits, options, layerFd: -1, directories: [], ...ownNamespace };
  // The mount takes over a descriptor from `node:fs`, since only those are closed when a worker ends.
  const fd = openSync('/', 'r');
  try {
    checkStatus(addon().createMount(request, fd), `mount ${type}`);
    return fd;
  } catch (error) {
    closeSync(fd);
    throw error;
  }
}

/** A descriptor for a writable bind mount of a directory, attached nowhere. Null if the kernel refuses this process. */
export function bindWritable(directory: string): number | null {
  const fd = openSync(directory, 'r');
  if (addon().bindWritable(fd) === 0) return fd;
  closeSync(fd);
  return null;
}

/** With `beneath`, which needs Linux 6.5, it goes under the top mount at `target`, and shows once that has gone. */
export function attachMount(mountFd: number, target: string, { beneath }: { beneath: boolean }): void {
  checkStatus(addon().attachMount(mountFd, target, beneath), 'mount on', target);
}

export function unmountFilesystem(target: string, { lazy }: { lazy: boolean }): void {
  checkStatus(addon().unmount(target, lazy), 'unmount', target);
}

/** Lends `use` a read-only loop device over an open file. The device lasts as long as a mount made from it. */
export function withLoopDevice<T>(fileFd: number, use: (device: string) => T): T {
  for (let attempt = 1; ; attempt++) {
    const number = withDescriptor('/dev/loop-control', 'r+', (fd) => addon().loopFindFree(fd));
    const device = `/dev/loop${checkStatus(number, 'find a free device through', '/dev/loop-control')}`;
    const deviceFd = openSync(device, 'r');
    try {
      const status = addon().loopConfigure(deviceFd, fileFd);
      // Another process may claim the device between the two calls.
      if (errnoName(status) === 'EBUSY' && attempt < 64) continue;
      checkStatus(status, 'configure', device);
      return use(device);
    } finally {
      closeSync(deviceFd);
    }
  }
}
