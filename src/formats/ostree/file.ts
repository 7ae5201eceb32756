/*
 * A file object starts with a u32 big-endian length, four zeros, and a GVariant of that length.
 *
 *   hashed form    (uuuusa(ayay))    uid, gid, mode, 0, symlink target, xattrs; then the content
 *   archive form   (tuuuusa(ayay))   the size, then the same; in a `.filez`, then the deflated content
 *
 * The checksum covers the hashed form, which is never stored. Commit streams keep the archive header.
 */
import { malformed } from '../../errors.js';
import type { ByteString } from '../bytes.js';
import * as gv from '../gvariant.js';
import {
  type Attributes,
  checkSymlinkTarget,
  checkXattrs,
  fileType,
  PERMISSION_BITS,
  S_IFLNK,
  S_IFREG,
} from '../inode.js';
import { MAX_HEADER_SIZE, tooLarge } from '../limits.js';
import { sizeField, xattrsField } from './fields.js';

export interface FileHeader extends Attributes {
  /** Zero for a symlink. */
  size: number;
  /** Empty for a regular file. */
  target: ByteString;
}

export const HEADER_PREFIX_SIZE = 8;

type Fields = FileHeader & { rdev: number };

const hashedFields = {
  uid: gv.uint32be,
  gid: gv.uint32be,
  mode: gv.uint32be,
  rdev: gv.uint32be,
  target: gv.rawString,
  xattrs: xattrsField,
};
const hashedCodec = gv.struct<Omit<Fields, 'size'>>(hashedFields);
const archiveCodec = gv.struct<Fields>({ size: sizeField, ...hashedFields });

function encodeWithPrefix(codec: gv.Codec<Fields>, { size, uid, gid, mode, target, xattrs }: FileHeader): Buffer {
  const output = new gv.Output();
  output.claim(HEADER_PREFIX_SIZE);
  codec.write(output, { size, uid, gid, mode, rdev: 0, target, xattrs });
  output.bytes.writeUInt32BE(output.length - HEADER_PREFIX_SIZE, 0);
  output.bytes.writeUInt32BE(0, 4);
  return output.bytes.subarray(0, output.length);
}

export function encodeHashedHeader(header: FileHeader): Buffer {
  return encodeWithPrefix(hashedCodec as gv.Codec<Fields>, header);
}

export function encodeArchiveHeader(header: FileHeader): Buffer {
  return encodeWithPrefix(archiveCodec, header);
}

/** The length of a whole archive header, from its first eight bytes. */
export function archiveHeaderLength(bytes: Buffer): number {
  if (bytes.length < HEADER_PREFIX_SIZE) throw truncatedHeader();
  if (bytes.readUInt32BE(4) !== 0) throw malformed('it is corrupt: it does not start with a file header');
  const length = HEADER_PREFIX_SIZE + bytes.readUInt32BE(0);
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
  const { size, uid, gid, mode, rdev, target, xattrs } = archiveCodec.read(bytes, HEADER_PREFIX_SIZE, length);
  if (rdev !== 0) throw malformed('its header has a device number');
  return checkFileHeader({ size: fileType({ mode }) === S_IFLNK ? 0 : size, uid, gid, mode, target, xattrs });
}

export function checkFileHeader(header: FileHeader): FileHeader {
  const type = header.mode & ~PERMISSION_BITS;
  if (type === S_IFLNK) checkSymlinkTarget(header.target);
  else if (type !== S_IFREG) throw malformed(`mode ${header.mode.toString(8)} is neither a file's nor a symlink's`);
  else if (header.target !== '') throw malformed('a regular file has a symlink target');
  checkXattrs(header.xattrs);
  return header;
}
