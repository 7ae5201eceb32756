/* The file tree that an image is written from. */
import { CfstoreError, malformed } from '../../errors.js';
import type { ByteString } from '../bytes.js';
import type { VerityDigest } from '../ids.js';
import { type Attributes, checkSymlinkTarget, checkXattrs, fileType, MAX_TARGET, S_IFLNK, S_IFREG } from '../inode.js';
import { DIRENT_TYPES } from './layout.js';

const MAX_INLINE_CONTENT = 5000;
export const MAX_FILE_SIZE: number = 2 ** 53;

export interface ImageNode extends Attributes {
  /** Ignored for a directory, whose links are counted. */
  nlink: number;
  rdev: number;
  seconds: bigint;
  nanoseconds: number;
  /** Matters only for a regular file. */
  size: number;
  /** A regular file's bytes, if the image itself holds them. */
  content: Buffer | null;
  /** A symlink's target, or the path of a regular file's content under the object directory. */
  payload: ByteString | null;
  digest: VerityDigest | null;
  /** A directory's entries, in any order. */
  entries: ImageEntry[];
}

/**
 * Entries may share a node, and each then gets an inode of its own, so a tree with repeated subtrees
 * stays small. A hardlink gets none: it names the inode of the one other entry that has its node.
 */
export interface ImageEntry {
  name: ByteString;
  node: ImageNode;
  hardlink: boolean;
}

export function createNode({ uid, gid, mode, xattrs }: Attributes): ImageNode {
  return {
    uid,
    gid,
    mode,
    xattrs,
    nlink: 1,
    rdev: 0,
    seconds: 0n,
    nanoseconds: 0,
    size: 0,
    content: null,
    payload: null,
    digest: null,
    entries: [],
  };
}

/** Whether a node's bytes are outside the image. */
export function isExternal(node: ImageNode): boolean {
  return fileType(node) === S_IFREG && node.size > 0 && node.content === null;
}

/** Refuses what `mkcomposefs` refuses. */
export function checkNode(node: ImageNode): void {
  const type = fileType(node);
  if (!DIRENT_TYPES.has(type)) throw malformed(`mode ${node.mode.toString(8)} has no valid file type`);
  if (type === S_IFLNK) checkSymlinkTarget(node.payload ?? ('' as ByteString));
  if (node.payload && (node.payload.length > MAX_TARGET || node.payload.includes('\0'))) {
    throw malformed(`the payload contains a NUL or is longer than ${MAX_TARGET} bytes`);
  }
  if (node.content && node.content.length !== node.size) {
    throw malformed(`the content is ${node.content.length} bytes long, but the size is ${node.size}`);
  }
  if (node.content && node.size > MAX_INLINE_CONTENT) {
    throw new CfstoreError('LIMIT', `inline content is longer than ${MAX_INLINE_CONTENT} bytes`);
  }
  if (node.size > MAX_FILE_SIZE) throw new CfstoreError('LIMIT', 'the size is above 2^53 bytes');
  if (
    Math.min(node.uid, node.gid, node.nlink, node.rdev, node.nanoseconds, node.size) < 0 ||
    Math.max(node.uid, node.gid, node.nlink, node.rdev, node.nanoseconds) > 0xffffffff
  ) {
    throw malformed('a number is negative or does not fit in 32 bits');
  }
  if (node.seconds !== 0n && node.seconds !== BigInt.asIntN(64, node.seconds))
    throw malformed('the mtime does not fit in 64 bits');
  checkXattrs(node.xattrs);
}
