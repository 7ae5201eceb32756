/* What OSTree objects and composefs images both say about a file, and the limits an image puts on it. */
import { CfstoreError, malformed } from '../errors.js';
import { quote } from '../text.js';
import { type ByteString, decodeUtf8 } from './bytes.js';
import { isPlainText } from './columns.js';

const S_IFMT = 0o170000;
export const S_IFIFO = 0o010000;
export const S_IFCHR = 0o020000;
export const S_IFDIR = 0o040000;
export const S_IFBLK = 0o060000;
export const S_IFREG = 0o100000;
export const S_IFLNK = 0o120000;
export const S_IFSOCK = 0o140000;
export const PERMISSION_BITS = 0o7777;

export const MAX_NAME = 255;
export const MAX_TARGET = 4095;
const MAX_XATTR_BYTES = 32767;

export interface Xattr {
  /** Without the NUL that OSTree stores after it. */
  name: ByteString;
  value: ByteString;
}

export interface Attributes {
  uid: number;
  gid: number;
  /** Type and permission bits. */
  mode: number;
  xattrs: readonly Xattr[];
}

export function fileType({ mode }: { mode: number }): number {
  return mode & S_IFMT;
}

function invalidName(name: ByteString, why: string): Error {
  return malformed(`invalid name ${quote(decodeUtf8(name))}: ${why}`);
}

export function duplicateName(name: ByteString): Error {
  return invalidName(name, 'it is a duplicate');
}

export function checkName(name: ByteString): void {
  if (name === '') throw invalidName(name, 'it is empty');
  if (name === '.' || name === '..') throw invalidName(name, 'it is reserved');
  if (name.includes('/') || name.includes('\0')) throw invalidName(name, 'it contains a slash or a NUL');
  if (name.length > MAX_NAME) throw invalidName(name, `it is longer than ${MAX_NAME} bytes`);
}

/** Whether a name is valid and ASCII, so that neither `checkName` nor decoding is needed. */
export function isPlainName(bytes: DataView, start: number, end: number): boolean {
  const length = end - start;
  if (length < 1 || length > MAX_NAME || (length <= 2 && bytes.getUint8(start) === 0x2e)) return false;
  return isPlainText(bytes, start, end, 0x2f);
}

/** `entries` must be sorted by name. */
export function checkNames(entries: readonly { name: ByteString }[]): void {
  let previous = '';
  for (let index = 0; index < entries.length; index++) {
    const { name } = entries[index] as { name: ByteString };
    checkName(name);
    if (name === previous) throw duplicateName(name);
    previous = name;
  }
}

export function checkSymlinkTarget(target: ByteString): void {
  if (target === '' || target.includes('\0')) throw malformed('the symlink target is empty or contains a NUL');
  if (target.length > MAX_TARGET)
    throw new CfstoreError('LIMIT', `the symlink target is longer than ${MAX_TARGET} bytes`);
}

export function checkXattrs(xattrs: readonly Xattr[]): void {
  if (xattrs.length === 0) return;
  let total = 12;
  for (const { name, value } of xattrs) {
    if (name === '' || name.length > MAX_NAME || name.includes('\0')) {
      throw malformed(`invalid xattr name ${quote(decodeUtf8(name))}: it must be 1 to ${MAX_NAME} bytes, with no NUL`);
    }
    total += 7 + name.length + value.length;
  }
  if (total > MAX_XATTR_BYTES) {
    throw new CfstoreError('LIMIT', `its xattrs take ${total} bytes, and an image allows ${MAX_XATTR_BYTES}`);
  }
}
