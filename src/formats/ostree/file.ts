/*
 * A file object starts with a u32 big-endian length, four zeros, and a GVariant of that length.
 *
 *   hashed form    (uuuusa(ayay))    uid, gid, mode, 0, symlink target, xattrs; then the content
 *   archive form   (tuuuusa(ayay))   the size, then the same; in a `.filez`, then the deflated content
 *
 * The checksum covers the hashed form, which is never stored. Commit streams keep the archive header.
 */

import { malformed } from '../../errors.js';
import { type ByteString, EMPTY, viewOf } from '../bytes.js';
import * as gv from '../gvariant/codecs.js';
import { invalid, narrowestWidth, offsetTable, readOffset } from '../gvariant/offsets.js';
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
/** With the target's NUL and one offset. */
const MIN_ARCHIVE_HEADER = HEADER_PREFIX_SIZE + SIZE_FIELD + NUMBERS + 2;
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

/** The length of a whole archive header, from its first eight bytes. */
export function archiveHeaderLength(bytes: Buffer): number {
  return headerLengthAt(viewOf(bytes), 0, bytes.length);
}

function headerLengthAt(bytes: DataView, start: number, end: number): number {
  if (end - start < HEADER_PREFIX_SIZE) throw truncatedHeader();
  if (bytes.getUint32(start + 4) !== 0) throw malformed('it is corrupt: it does not start with a file header');
  const length = HEADER_PREFIX_SIZE + bytes.getUint32(start);
  if (length > MAX_HEADER_SIZE) throw tooLarge('its header', MAX_HEADER_SIZE);
  return length;
}

export function truncatedHeader(): Error {
  return malformed('it is truncated: it ends inside its header');
}

/** The size field of the archive header in `length` bytes, without decoding the rest. */
export function archiveHeaderSize(bytes: DataView, start: number, length: number): number {
  if (length < HEADER_PREFIX_SIZE + SIZE_FIELD) return 0;
  const high = bytes.getUint32(start + HEADER_PREFIX_SIZE);
  const low = bytes.getUint32(start + HEADER_PREFIX_SIZE + 4);
  return high === 0 ? low : high * 2 ** 32 + low;
}

/**
 * Tells a file under 4 GiB from a directory object. A dirtree starts with a name, and a dirmeta has its mode where
 * this has the upper half of its size.
 */
export function startsWithArchiveHeader(bytes: DataView, start: number, length: number): boolean {
  return (
    length >= MIN_ARCHIVE_HEADER && bytes.getUint8(start) === 0 && bytes.getUint32(start + HEADER_PREFIX_SIZE) === 0
  );
}

/** Finds the fields of archive headers in place. Each is an offset into the bytes last opened. */
export class HeaderCursor {
  /** uid, gid, mode and the zero, which end where the target starts. */
  numbers = 0;
  target = 0;
  /** The target's NUL is just before them. */
  xattrs = 0;
  xattrsEnd = 0;
  end = 0;

  /** Checks the framing of the header at `start`, which must end by `limit`. */
  open(bytes: DataView, start: number, limit: number): void {
    const end = start + headerLengthAt(bytes, start, limit);
    if (end > limit) throw truncatedHeader();
    const tuple = start + HEADER_PREFIX_SIZE;
    this.numbers = tuple + SIZE_FIELD;
    this.target = this.numbers + NUMBERS;
    this.xattrsEnd = offsetTable(tuple, end, 1);
    this.xattrs = tuple + readOffset(bytes, this.xattrsEnd, end - this.xattrsEnd);
    this.end = end;
    if (this.xattrs <= this.target || this.xattrs > this.xattrsEnd) throw invalid('an offset is out of range');
  }
}

const cursor = new HeaderCursor();

/** Reads the header at the start of `bytes`. */
export function parseArchiveHeader(buffer: Buffer): FileHeader {
  const bytes = viewOf(buffer);
  cursor.open(bytes, 0, buffer.length);
  const { numbers, target, xattrs, xattrsEnd } = cursor;
  if (bytes.getUint32(numbers + 12) !== 0) throw malformed('its header has a device number');
  const mode = bytes.getUint32(numbers + 8);
  const high = bytes.getUint32(HEADER_PREFIX_SIZE);
  const size =
    high === 0 ? bytes.getUint32(HEADER_PREFIX_SIZE + 4) : toSafeNumber(bytes.getBigUint64(HEADER_PREFIX_SIZE));
  return checkFileHeader({
    size: fileType({ mode }) === S_IFLNK ? 0 : size,
    uid: bytes.getUint32(numbers),
    gid: bytes.getUint32(numbers + 4),
    mode,
    target: gv.rawString.read(buffer, target, xattrs),
    xattrs: xattrs === xattrsEnd ? NO_XATTRS : xattrsField.read(buffer, xattrs, xattrsEnd),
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
