import { closeSync, openSync } from 'node:fs';
import { addon, checkStatus, errnoName } from './addon.js';
import { withDescriptor } from './files.js';

export interface MountCall {
  source: string;
  target: string;
  type: string;
  readOnly: boolean;
  options: string[];
}

export function mountFilesystem({ source, target, type, readOnly, options }: MountCall): void {
  checkStatus(addon().mount(source, target, type, readOnly, options.join(',')), `mount ${type} on`, target);
}

export function unmountFilesystem(target: string, { lazy }: { lazy: boolean }): void {
  checkStatus(addon().unmount(target, lazy), 'unmount', target);
}

/** Lends `use` a read-only loop device over an open file. The device lasts as long as a mount made from it. */
export function withLoopDevice(fileFd: number, use: (device: string) => void): void {
  for (let attempt = 1; ; attempt++) {
    const number = withDescriptor('/dev/loop-control', 'r+', (fd) => addon().loopFindFree(fd));
    const device = `/dev/loop${checkStatus(number, 'find a free device through', '/dev/loop-control')}`;
    const deviceFd = openSync(device, 'r');
    try {
      const status = addon().loopConfigure(deviceFd, fileFd);
      // Another process may claim the device between the two calls.
      if (errnoName(status) === 'EBUSY' && attempt < 64) continue;
      checkStatus(status, 'configure', device);
      use(device);
      return;
    } finally {
      closeSync(deviceFd);
    }
  }
}
