/* Reads composefs images of formats 0, 1 and 2 by following their pointers from the root. */
import { malformed } from '../../errors.js';
import { IdSet } from '../byte-sets.js';
import { type ByteString, byteString, viewOf } from '../bytes.js';
import { compareBytes } from '../columns.js';
import { type Algorithm, DIGEST_SIZE, type VerityDigest } from '../ids.js';
import { S_IFBLK, S_IFCHR, S_IFDIR, S_IFLNK, S_IFREG, type Xattr } from '../inode.js';
import { MAX_IMAGE_SIZE, tooLarge } from '../limits.js';
import {
  BLOCK_BITS,
  COMPACT,
  COMPOSEFS_MAGIC,
  EROFS_MAGIC,
  EXTENDED,
  FIRST_INODE,
  FLAG_HAS_ACL,
  HEADER,
  INODE,
  OVERLAY,
  XATTR_PREFIXES,
} from './layout.js';
import { fromStored, isMetacopyOf, isStubName, isWhiteout, METACOPY_HEADER_SIZE } from './overlay.js';
import type { XattrVisitor } from './stored-inode.js';
import { StoredInode } from './stored-inode.js';
import { createNode, type ImageNode } from './tree.js';

const FEATURE_CHUNKED_FILES = 4;
const METACOPY_NAMES = suffixesOf(OVERLAY.metacopy);
const REDIRECT_NAMES = suffixesOf(OVERLAY.redirect);
/** By character: its value as a lower-case hex digit, or -1. */
const HEX_VALUES = Int8Array.from({ length: 256 }, (_, code) => '0123456789abcdef'.indexOf(String.fromCharCode(code)));

export interface ImageHeader {
  version: number;
  hasAcl: boolean;
}

/** One name in an image. Directories come without their entries, which follow them. */
export interface ImageItem {
  path: ByteString;
  node: ImageNode;
  /** For a hardlink, the first path that had this inode. */
  owner: ByteString | null;
}

export function parseImageHeader(image: Buffer): ImageHeader {
  if (
    image.length < FIRST_INODE ||
    image.readUInt32LE(HEADER.magic) !== COMPOSEFS_MAGIC ||
    image.readUInt32LE(HEADER.erofsMagic) !== EROFS_MAGIC
  ) {
    throw malformed('it is not a composefs image');
  }
  if (image.length > MAX_IMAGE_SIZE) throw tooLarge('the image', MAX_IMAGE_SIZE);
  const version = image.readUInt32LE(HEADER.version);
  if (image.readUInt32LE(HEADER.headerVersion) !== 1 || version > 2)
    throw malformed('the image has an unknown format version');
  if (
    image[HEADER.blockBits] !== BLOCK_BITS ||
    image.readUInt32LE(HEADER.metadataBlock) !== 0 ||
    (image.readUInt32LE(HEADER.incompatibleFeatures) & ~FEATURE_CHUNKED_FILES) !== 0
  ) {
    throw malformed('the image uses EROFS features that composefs does not');
  }
  return { version, hasAcl: (image.readUInt32LE(HEADER.flags) & FLAG_HAS_ACL) !== 0 };
}

/** The tree that the image was made from, depth-first with children in byte order. */
export function* readImage(image: Buffer): Generator<ImageItem> {
  const { version } = parseImageHeader(image);
  const inode = new StoredInode(image);
  /** The path that first had each inode. */
  const owners = new Map<number, ByteString>();
  const pending = [{ parent: '', name: '', nid: inode.rootNid }];

  for (let next = pending.pop(); next; next = pending.pop()) {
    const { parent, name, nid } = next;
    const path = `${parent}/${name}` as ByteString;
    const isNew = inode.open(nid);
    const stored = nodeOf(inode, image);
    if (version < 2 && parent === '' && isStubName(name) && isWhiteout(stored)) continue;
    const owner = isNew ? null : (owners.get(nid) ?? null);
    if (!owner) owners.set(nid, path);
    const children: typeof pending = [];
    if (inode.type === S_IFDIR) {
      inode.forEachEntry((child, bytes, start, end) => {
        children.push({ parent: name === '' ? '' : path, name: byteString(bytes, start, end), nid: child });
      });
    }
    yield { path, node: fromStored(stored), owner };
    for (const child of children.reverse()) pending.push(child);
  }
}

/** The objects that an image keeps alive: those in a metacopy digest or at the end of a redirect. */
export function imageObjects(image: Buffer, algorithm: Algorithm): Set<VerityDigest> {
  const digests = new IdSet(DIGEST_SIZE[algorithm]);
  addImageObjects(image, algorithm, digests);
  return new Set(Array.from({ length: digests.size }, (_, member) => digests.hexOf(member) as VerityDigest));
}

/** The same as bytes, making nothing for each file. */
export function addImageObjects(image: Buffer, algorithm: Algorithm, digests: IdSet): void {
  const [view, digest] = [viewOf(image), viewOf(Buffer.alloc(DIGEST_SIZE[algorithm]))];
  forEachXattr(image, (prefix, suffix, value, end) => {
    if (isNamed(METACOPY_NAMES, prefix, view, suffix, value)) {
      if (isMetacopyOf(algorithm, image, value, end)) digests.add(view, value + METACOPY_HEADER_SIZE);
    } else if (isNamed(REDIRECT_NAMES, prefix, view, suffix, value) && readObjectPath(image, value, end, digest)) {
      digests.add(digest, 0);
    }
  });
}

/** The digest in the metacopy xattr of the inode that is open, if it has one by this algorithm. */
export function metacopyDigestOf(inode: StoredInode, image: Buffer, algorithm: Algorithm): VerityDigest | null {
  const view = viewOf(image);
  let digest: string | null = null;
  inode.forEachXattr((prefix, suffix, value, end) => {
    if (isNamed(METACOPY_NAMES, prefix, view, suffix, value) && isMetacopyOf(algorithm, image, value, end))
      digest = image.toString('hex', value + METACOPY_HEADER_SIZE, end);
  });
  return digest;
}

/** Whether an xattr's name ends in a NUL, which keeps the kernel from finding it. */
export function hasUnusableXattrs(image: Buffer): boolean {
  let found = false;
  forEachXattr(image, (_, suffix, value) => {
    found ||= value > suffix && image[value - 1] === 0;
  });
  return found;
}

function forEachXattr(image: Buffer, visitXattr: XattrVisitor): void {
  parseImageHeader(image);
  const inode = new StoredInode(image);
  const pending = [inode.rootNid];
  const addPending = (nid: number): void => void pending.push(nid);
  for (let nid = pending.pop(); nid !== undefined; nid = pending.pop()) {
    if (!inode.open(nid)) continue;
    inode.forEachXattr(visitXattr);
    if (inode.type === S_IFDIR) inode.forEachEntry(addPending);
  }
}

/** By the index of a prefix: the rest of the name, if the name has that prefix. */
function suffixesOf(name: string): (DataView | null)[] {
  return XATTR_PREFIXES.map((prefix) =>
    name.startsWith(prefix) ? viewOf(Buffer.from(name.slice(prefix.length))) : null,
  );
}

function isNamed(suffixes: (DataView | null)[], prefix: number, image: DataView, start: number, end: number): boolean {
  const suffix = suffixes[prefix];
  return suffix?.byteLength === end - start && compareBytes(image, start, end - start, suffix, 0, end - start) === 0;
}

/** Decodes the `xx/rest` that a path ends in, as `digestOfPath` does. False if it ends otherwise. */
function readObjectPath(bytes: Buffer, start: number, end: number, digest: DataView): boolean {
  const size = digest.byteLength;
  let at = end - 2 * size - 1;
  if (at < start || bytes[at + 2] !== 0x2f) return false;
  for (let index = 0; index < size; index++) {
    const byte = ((HEX_VALUES[bytes[at] as number] as number) << 4) | (HEX_VALUES[bytes[at + 1] as number] as number);
    if (byte < 0) return false;
    digest.setUint8(index, byte);
    at += index === 0 ? 3 : 2;
  }
  return true;
}

function xattrsOf(inode: StoredInode, image: Buffer): Xattr[] {
  const xattrs: Xattr[] = [];
  inode.forEachXattr((prefix, suffix, value, end) => {
    const name = (XATTR_PREFIXES[prefix] + byteString(image, suffix, value)) as ByteString;
    xattrs.push({ name, value: byteString(image, value, end) });
  });
  return xattrs;
}

/** The inode that was last opened, as it is stored. */
export function nodeOf(inode: StoredInode, image: Buffer, xattrs: Xattr[] = xattrsOf(inode, image)): ImageNode {
  const { start, extended, type } = inode;
  const node = createNode({
    uid: extended ? image.readUInt32LE(start + EXTENDED.uid) : image.readUInt16LE(start + COMPACT.uid),
    gid: extended ? image.readUInt32LE(start + EXTENDED.gid) : image.readUInt16LE(start + COMPACT.gid),
    mode: image.readUInt16LE(start + INODE.mode),
    xattrs,
  });
  node.nlink = extended ? image.readUInt32LE(start + EXTENDED.nlink) : image.readUInt16LE(start + COMPACT.nlink);
  node.size = inode.size;
  node.seconds = image.readBigInt64LE(extended ? start + EXTENDED.seconds : HEADER.buildSeconds);
  node.nanoseconds = image.readUInt32LE(extended ? start + EXTENDED.nanoseconds : HEADER.buildNanoseconds);
  if (type === S_IFCHR || type === S_IFBLK) node.rdev = image.readUInt32LE(start + INODE.data);
  if (type === S_IFLNK) node.payload = byteString(inode.data());
  if (type === S_IFREG && inode.dataSize > 0) node.content = inode.data();
  return node;
}
