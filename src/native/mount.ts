import { closeSync, openSync } from 'node:fs';
import { addon, checkStatus, errnoName } from './addon.js';
import { withDescriptor } from './files.js';

/** Each flag's bit for mount(2), and for fsmount(2). One with none for the latter belongs to the filesystem. */
const FLAGS = {
  ro: [0x1, 0x1],
  nosuid: [0x2, 0x2],
  nodev: [0x4, 0x4],
  noexec: [0x8, 0x8],
  nosymfollow: [0x100, 0x20_0000],
  noatime: [0x400, 0x10],
  strictatime: [0x100_0000, 0x20],
  nodiratime: [0x800, 0x80],
  sync: [0x10, 0],
  dirsync: [0x80, 0],
  lazytime: [0x200_0000, 0],
} as const;
const [MS_REMOUNT, MS_RELATIME] = [0x20, 0x20_0000];
const PROPAGATIONS = { unbindable: 0x2_0000, private: 0x4_0000, slave: 0x8_0000, shared: 0x10_0000 } as const;

export type KernelFlag = keyof typeof FLAGS;
export type Propagation = keyof typeof PROPAGATIONS;

export interface MountCall {
  type: string;
  flags: readonly KernelFlag[];
  /** The filesystem's options. Each goes to the kernel by itself, so no value can turn into another option. */
  options: [key: string, value: string | null][];
  /**
   * For kernels whose overlay takes only layers that are attached in the caller's mount namespace. A thread then makes
   * the mount in a namespace of its own, where it attaches `layerFd` and any `triggerFd` other than -1, and opens
   * the directories again under their numbers.
   */
  ownNamespace?: { layerFd: number; triggerFd: number; directories: [fd: number, path: string][] } | undefined;
}

/** A descriptor for a mount that is attached nowhere. Unless it is attached first, closing that ends it. */
export function createMount({ type, flags, options: own, ownNamespace }: MountCall): number {
  const attributes = flags.reduce((all, flag) => all | FLAGS[flag][1], 0);
  const options = [...own, ...flags.filter((flag) => FLAGS[flag][1] === 0).map((flag): [string, null] => [flag, null])];
  const request = { type, attributes, options, layerFd: -1, triggerFd: -1, directories: [], ...ownNamespace };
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

/** Gives the top mount at `target`, and its filesystem, these flags and no others. */
export function remount(target: string, flags: readonly KernelFlag[]): void {
  // Without a flag for access times, the kernel would keep the present ones. Any other overrides MS_RELATIME.
  const bits = flags.reduce((all, flag) => all | FLAGS[flag][0], MS_REMOUNT | MS_RELATIME);
  checkStatus(addon().changeMount(target, bits), 'remount', target);
}

export function setPropagation(target: string, propagation: Propagation): void {
  checkStatus(addon().changeMount(target, PROPAGATIONS[propagation]), 'set the propagation of', target);
}

/** Takes this process out of its process group, and away from its terminal. */
export function startSession(): void {
  checkStatus(addon().startSession(), 'setsid');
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
