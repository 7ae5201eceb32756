/* An OSTree object in the form that commit streams and object maps hold it. */
import { createHash } from 'node:crypto';
import { malformed } from '../../errors.js';
import { viewOf } from '../bytes.js';
import { type Algorithm, type Checksum, checksumOf, DIGEST_SIZE, type VerityDigest } from '../ids.js';
import {
  archiveHeaderLength,
  archiveHeaderSize,
  encodeArchiveHeader,
  encodeHashedHeader,
  type FileHeader,
  parseArchiveHeader,
} from '../ostree/file.js';

export interface StoredObject {
  /** A metadata object's own bytes. For a file, its archive header and then any inline content. */
  data: Buffer;
  /** The object that holds a file's content, unless that is inline. */
  digest: VerityDigest | null;
}

export interface StoredFile extends FileHeader {
  /** Null if the content is in an object of its own. */
  inline: Buffer | null;
  digest: VerityDigest | null;
}

/** Content no longer than an object's name is cheaper to keep than to refer to. */
export function isInlineSize(size: number, algorithm: Algorithm): boolean {
  return size <= 2 * DIGEST_SIZE[algorithm];
}

export function parseStoredFile({ data, digest }: StoredObject): StoredFile {
  const { size, uid, gid, mode, target, xattrs } = parseArchiveHeader(data);
  const headerLength = archiveHeaderLength(data);
  if (data.length - headerLength !== (digest ? 0 : size))
    throw malformed("a file's inline content has the wrong length");
  return { size, uid, gid, mode, target, xattrs, inline: digest ? null : data.subarray(headerLength), digest };
}

/** A file's size, without decoding the rest of its header. */
export function storedFileSize({ data }: StoredObject): number {
  return archiveHeaderSize(viewOf(data), 0, data.length);
}

/** Parses a file whose checksum is still to be checked. That leaves out a symlink's size field, so this refuses a wrong one. */
export function parseUntrustedFile(object: StoredObject): StoredFile {
  const file = parseStoredFile(object);
  if (!encodeArchiveHeader(file).equals(object.data.subarray(0, archiveHeaderLength(object.data))))
    throw malformed("a file's header is not in its normal form");
  return file;
}

export function fileChecksum(header: FileHeader, content: Uint8Array): Checksum {
  // For a small file, a hash object costs more than the copy.
  if (content.length < 4096) return checksumOf(Buffer.concat([encodeHashedHeader(header), content]));
  return createHash('sha256').update(encodeHashedHeader(header)).update(content).digest('hex') as Checksum;
}
