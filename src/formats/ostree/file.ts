/*
 * A file object starts with a u32 big-endian length, four zeros, and a GVariant of that length.
 *
 *   hashed form    (uuuusa(ayay))    uid, gid, mode, 0, symlink target, xattrs; then the content
 *   archive form   (tuuuusa(ayay))   the size, then the same; in a `.filez`, then the deflated content
 *
 * The checksum covers the hashed form, which is never stored. Commit streams keep the archive header.
 */

import { malformed } from '../../errors.js';
import { type ByteString, EMPTY } from '../bytes.js';
import * as gv from '../gvariant/codecs.js';
import { invalid, narrowestWidth, offsetTable } from '../gvariant/offsets.js';
import {
  type Attributes,
  checkSymlinkTarget,
  checkXattrs,
  fileType,
  PERMISSION_BITS,
  S_IFLNK,
  S_IFREG,
  type Xattr,
} from '../inode.js';
import { MAX_HEADER_SIZE, tooLarge } from '../limits.js';
import { toSafeNumber, xattrsField } from './fields.js';

export interface FileHeader extends Attributes {
  /** Zero for a symlink. */
  size: number;
  /** Empty for a regular file. */
  target: ByteString;
}

export const HEADER_PREFIX_SIZE = 8;

const SIZE_FIELD = 8;
/** uid, gid, mode and the zero. */
const NUMBERS = 16;
const NO_XATTRS: readonly Xattr[] = [];

/* A pull converts each file's header four times, so the tuple is laid out here, and not by `gv.struct`. */

function encodeHeader({ uid, gid, mode, target, xattrs }: FileHeader, sizeField: number): Buffer {
  const encodedXattrs = xattrs.length > 0 ? gv.encode(xattrsField, xattrs) : EMPTY;
  const targetEnd = sizeField + NUMBERS + target.length + 1;
  const body = targetEnd + encodedXattrs.length;
  const width = narrowestWidth(body, 1);
  const bytes = Buffer.allocUnsafe(HEADER_PREFIX_SIZE + body + width);
  const numbers = HEADER_PREFIX_SIZE + sizeField;
  putWord(bytes, 0, body + width);
  putWord(bytes, 4, 0);
  putWord(bytes, numbers, uid);
  putWord(bytes, numbers + 4, gid);
  putWord(bytes, numbers + 8, mode);
  putWord(bytes, numbers + 12, 0);
  if (target !== '') bytes.write(target, numbers + NUMBERS, 'latin1');
  bytes[HEADER_PREFIX_SIZE + targetEnd - 1] = 0;
  if (xattrs.length > 0) bytes.set(encodedXattrs, HEADER_PREFIX_SIZE + targetEnd);
  for (let index = 0; index < width; index++) bytes[HEADER_PREFIX_SIZE + body + index] = targetEnd >>> (8 * index);
  return bytes;
}

export function encodeHashedHeader(header: FileHeader): Buffer {
  return encodeHeader(header, 0);
}

export function encodeArchiveHeader(header: FileHeader): Buffer {
  const bytes = encodeHeader(header, SIZE_FIELD);
  putWord(bytes, HEADER_PREFIX_SIZE, header.size / 2 ** 32);
  putWord(bytes, HEADER_PREFIX_SIZE + 4, header.size);
  return bytes;
}

function putWord(bytes: Buffer, at: number, value: number): void {
  bytes[at] = value >>> 24;
  bytes[at + 1] = value >>> 16;
  bytes[at + 2] = value >>> 8;
  bytes[at + 3] = value;
}

function wordAt(bytes: Buffer, at: number): number {
  return (
    (((bytes[at] as number) << 24) |
      ((bytes[at + 1] as number) << 16) |
      ((bytes[at + 2] as number) << 8) |
      (bytes[at + 3] as number)) >>>
    0
  );
}

/** The length of a whole archive header, from its first eight bytes. */
export function archiveHeaderLength(bytes: Buffer): number {
  if (bytes.length < HEADER_PREFIX_SIZE) throw truncatedHeader();
  if (wordAt(bytes, 4) !== 0) throw malformed('it is corrupt: it does not start with a file header');
  const length = HEADER_PREFIX_SIZE + wordAt(bytes, 0);
  if (length > MAX_HEADER_SIZE) throw tooLarge('its header', MAX_HEADER_SIZE);
  return length;
}

export function truncatedHeader(): Error {
  return malformed('it is truncated: it ends inside its header');
}

/** Reads the header at the start of `bytes`. */
export function parseArchiveHeader(bytes: Buffer): FileHeader {
  const length = archiveHeaderLength(bytes);
  if (length > bytes.length) throw truncatedHeader();
  const numbers = HEADER_PREFIX_SIZE + SIZE_FIELD;
  const table = offsetTable(HEADER_PREFIX_SIZE, length, 1);
  const targetEnd =
    HEADER_PREFIX_SIZE + (length - table === 1 ? (bytes[table] as number) : bytes.readUIntLE(table, length - table));
  if (targetEnd <= numbers + NUMBERS || targetEnd > table) throw invalid('an offset is out of range');
  if (wordAt(bytes, numbers + 12) !== 0) throw malformed('its header has a device number');
  const mode = wordAt(bytes, numbers + 8);
  const high = wordAt(bytes, HEADER_PREFIX_SIZE);
  const size =
    high === 0 ? wordAt(bytes, HEADER_PREFIX_SIZE + 4) : toSafeNumber(bytes.readBigUInt64BE(HEADER_PREFIX_SIZE));
  return checkFileHeader({
    size: fileType({ mode }) === S_IFLNK ? 0 : size,
    uid: wordAt(bytes, numbers),
    gid: wordAt(bytes, numbers + 4),
    mode,
    target: gv.rawString.read(bytes, numbers + NUMBERS, targetEnd),
    xattrs: targetEnd === table ? NO_XATTRS : xattrsField.read(bytes, targetEnd, table),
  });
}

export function checkFileHeader(header: FileHeader): FileHeader {
  const type = header.mode & ~PERMISSION_BITS;
  if (type === S_IFLNK) checkSymlinkTarget(header.target);
  else if (type !== S_IFREG) throw malformed(`mode ${header.mode.toString(8)} is neither a file's nor a symlink's`);
  else if (header.target !== '') throw malformed('a regular file has a symlink target');
  checkXattrs(header.xattrs);
  return header;
}
