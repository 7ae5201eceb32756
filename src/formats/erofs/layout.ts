/*
 * The fixed parts of a composefs image. Little-endian.
 *
 *      0  composefs header
 *   1024  EROFS superblock
 *   1152  inodes, 32-byte aligned: each is its head, its xattr area, and the tail of its data
 *         shared xattrs
 *         data blocks of directories and inline files, 4096-byte aligned
 */
import { S_IFBLK, S_IFCHR, S_IFDIR, S_IFIFO, S_IFLNK, S_IFREG, S_IFSOCK } from '../inode.js';

export const BLOCK_BITS = 12;
export const BLOCK = 4096;
/** An inode's `nid` is its offset in these. */
export const SLOT = 32;
export const FIRST_INODE = 1152;
export const DIRENT_SIZE = 12;
export const XATTR_HEADER_SIZE = 12;

export const COMPOSEFS_MAGIC = 0xd078629a;
export const EROFS_MAGIC = 0xe0f5e1e2;
export const FLAG_HAS_ACL = 1;

/** Offsets from the start of the file. */
export const HEADER = {
  magic: 0,
  headerVersion: 4,
  flags: 8,
  version: 12,
  erofsMagic: 1024,
  compatibleFeatures: 1032,
  blockBits: 1036,
  rootNid: 1038,
  inodeCount: 1040,
  buildSeconds: 1048,
  buildNanoseconds: 1056,
  blockCount: 1060,
  metadataBlock: 1064,
  xattrBlock: 1068,
  incompatibleFeatures: 1104,
} as const;

/** Offsets within an inode's head. `data` holds a device number, a first block or a chunk format. */
export const INODE = { format: 0, xattrCount: 2, mode: 4, size: 8, data: 16, ino: 20 } as const;
export const COMPACT = { length: 32, nlink: 6, uid: 24, gid: 26 } as const;
export const EXTENDED = { length: 64, uid: 24, gid: 28, seconds: 32, nanoseconds: 40, nlink: 44 } as const;
export const DATA_LAYOUT = { blocks: 0, blocksAndTail: 2, chunks: 4 } as const;

/** The type byte of a directory entry. */
export const DIRENT_TYPES: ReadonlyMap<number, number> = new Map(
  [S_IFREG, S_IFDIR, S_IFCHR, S_IFBLK, S_IFIFO, S_IFSOCK, S_IFLNK].map((type, index) => [type, index + 1]),
);

export const ACL_XATTRS: readonly string[] = ['system.posix_acl_access', 'system.posix_acl_default'];

/** An xattr name is stored as an index into this list and the rest of the name. */
export const XATTR_PREFIXES: readonly string[] = ['', 'user.', ...ACL_XATTRS, 'trusted.', 'lustre.', 'security.'];

/** The xattrs through which an image speaks to overlayfs. */
export const OVERLAY = {
  prefix: 'trusted.overlay.',
  /** overlayfs shows this as the plain prefix and does not act on it. */
  escapedPrefix: 'trusted.overlay.overlay.',
  metacopy: 'trusted.overlay.metacopy',
  redirect: 'trusted.overlay.redirect',
  opaque: 'trusted.overlay.opaque',
  whiteout: ['trusted.overlay.overlay.whiteout', 'user.overlay.whiteout'],
  hasWhiteouts: ['trusted.overlay.overlay.whiteouts', 'user.overlay.whiteouts'],
  hasWhiteoutsV1: ['trusted.overlay.overlay.opaque', 'user.overlay.opaque'],
} as const;
