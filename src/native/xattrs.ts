import { addon, checkStatus } from './addon.js';

/** Does not follow a symlink. */
export function setXattr(path: string | Buffer, name: Uint8Array, value: Uint8Array): void {
  checkStatus(addon().setXattr(path, name, value), 'lsetxattr', String(path));
}
