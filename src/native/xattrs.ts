import { addon, checkStatus, errnoName } from './addon.js';

/** Does not follow a symlink. */
export function setXattr(path: string | Buffer, name: Uint8Array, value: Uint8Array): void {
  checkStatus(addon().setXattr(path, name, value), 'lsetxattr', String(path));
}

/** Does not follow a symlink, and does nothing if there is no such xattr. */
export function removeXattr(path: string | Buffer, name: Buffer): void {
  const status = addon().removeXattr(path, name);
  if (!['ENODATA', 'ENOTSUP'].includes(errnoName(status))) checkStatus(status, 'lremovexattr', String(path));
}
