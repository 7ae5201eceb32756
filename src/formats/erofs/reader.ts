/* Reads composefs images of formats 0, 1 and 2 by following their pointers, each checked before use. */
import { malformed } from '../../errors.js';
import { alignUp, type ByteString, byteString, readUint64, sliceExactly } from '../bytes.js';
import { type Algorithm, digestOfPath, type VerityDigest } from '../ids.js';
import { checkName, fileType, MAX_TARGET, S_IFBLK, S_IFCHR, S_IFDIR, S_IFLNK, S_IFREG, type Xattr } from '../inode.js';
import { MAX_IMAGE_SIZE, tooLarge } from '../limits.js';
import {
  BLOCK,
  BLOCK_BITS,
  COMPACT,
  COMPOSEFS_MAGIC,
  DATA_LAYOUT,
  DIRENT_SIZE,
  DIRENT_TYPES,
  EROFS_MAGIC,
  EXTENDED,
  FIRST_INODE,
  FLAG_HAS_ACL,
  HEADER,
  INODE,
  OVERLAY,
  SLOT,
  XATTR_HEADER_SIZE,
  XATTR_PREFIXES,
} from './layout.js';
import { fromStored, isStub, parseMetacopy } from './overlay.js';
import { createNode, type ImageNode } from './tree.js';

const FEATURE_CHUNKED_FILES = 4;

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
  for (const item of walkStored(image)) yield { ...item, node: fromStored(item.node) };
}

/** The objects that an image keeps alive: those in a metacopy digest or at the end of a redirect. */
export function imageObjects(image: Buffer, algorithm: Algorithm): Set<VerityDigest> {
  const digests = new Set<VerityDigest>();
  for (const { node } of walkStored(image)) {
    for (const { name, value } of node.xattrs) {
      const digest =
        name === OVERLAY.metacopy
          ? parseMetacopy(value, algorithm)
          : name === OVERLAY.redirect && digestOfPath(value, algorithm);
      if (digest) digests.add(digest);
    }
  }
  return digests;
}

function* walkStored(image: Buffer): Generator<ImageItem> {
  const { version } = parseImageHeader(image);
  const reader = new InodeReader(image);
  const seen = new Map<number, ImageItem>();
  const pending = [{ parent: '', name: '', nid: image.readUInt16LE(HEADER.rootNid) }];

  for (let next = pending.pop(); next; next = pending.pop()) {
    const { parent, name, nid } = next;
    const path = `${parent}/${name}` as ByteString;
    const first = seen.get(nid);
    if (first) {
      if (fileType(first.node) === S_IFDIR) throw malformed('a directory appears twice in the image');
      yield { path, node: first.node, owner: first.path };
      continue;
    }
    const { node, data } = reader.read(nid);
    if (name === '' && fileType(node) !== S_IFDIR) throw malformed("the image's root is not a directory");
    if (version < 2 && parent === '' && isStub(name, node)) continue;
    const item = { path, node, owner: null };
    seen.set(nid, item);
    yield item;
    if (fileType(node) !== S_IFDIR) continue;
    for (const entry of parseDirectory(data).reverse()) pending.push({ parent: name === '' ? '' : path, ...entry });
  }
}

function parseDirectory(data: Buffer): { name: ByteString; nid: number }[] {
  const entries: { name: ByteString; nid: number }[] = [];
  let previous = '';
  for (let start = 0; start < data.length; start += BLOCK) {
    const group = data.subarray(start, start + BLOCK);
    const namesStart = group.length < DIRENT_SIZE ? 0 : group.readUInt16LE(8);
    if (namesStart === 0 || namesStart % DIRENT_SIZE !== 0 || namesStart > group.length) {
      throw malformed('a directory block is damaged');
    }
    for (let record = 0; record < namesStart; record += DIRENT_SIZE) {
      const from = group.readUInt16LE(record + 8);
      const isLast = record + DIRENT_SIZE === namesStart;
      const padding = isLast ? group.indexOf(0, from) : -1;
      const to = isLast ? (padding < 0 ? group.length : padding) : group.readUInt16LE(record + DIRENT_SIZE + 8);
      const name = byteString(sliceExactly(group, from, to, 'a name'));
      if (name <= previous) throw malformed('a directory is out of order');
      previous = name;
      if (name === '.' || name === '..') continue;
      checkName(name);
      entries.push({ name, nid: readUint64(group, record) });
    }
  }
  return entries;
}

class InodeReader {
  readonly #image: Buffer;
  readonly #shared = new Map<number, Xattr>();
  /** Inodes own their bytes. If they claim more than the image has, they overlap, and reading could take forever. */
  #unclaimed: number;

  constructor(image: Buffer) {
    this.#image = image;
    this.#unclaimed = image.length;
  }

  read(nid: number): { node: ImageNode; data: Buffer } {
    const image = this.#image;
    const start = nid * SLOT;
    const format = sliceExactly(image, start, start + COMPACT.length, 'an inode').readUInt16LE(INODE.format);
    const extended = (format & 1) === 1;
    const head = this.#claim(start, extended ? EXTENDED.length : COMPACT.length, 'an inode');
    const xattrCount = head.readUInt16LE(INODE.xattrCount);
    const area = this.#claim(
      start + head.length,
      xattrCount === 0 ? 0 : XATTR_HEADER_SIZE + 4 * (xattrCount - 1),
      'an xattr area',
    );

    const node = createNode({
      uid: extended ? head.readUInt32LE(EXTENDED.uid) : head.readUInt16LE(COMPACT.uid),
      gid: extended ? head.readUInt32LE(EXTENDED.gid) : head.readUInt16LE(COMPACT.gid),
      mode: head.readUInt16LE(INODE.mode),
      xattrs: this.#readArea(area),
    });
    node.nlink = extended ? head.readUInt32LE(EXTENDED.nlink) : head.readUInt16LE(COMPACT.nlink);
    node.size = extended ? readUint64(head, INODE.size) : head.readUInt32LE(INODE.size);
    node.seconds = extended ? head.readBigInt64LE(EXTENDED.seconds) : image.readBigInt64LE(HEADER.buildSeconds);
    node.nanoseconds = extended ? head.readUInt32LE(EXTENDED.nanoseconds) : image.readUInt32LE(HEADER.buildNanoseconds);

    const type = fileType(node);
    if (!DIRENT_TYPES.has(type)) throw malformed('an inode has no valid file type');
    if (type === S_IFCHR || type === S_IFBLK) node.rdev = head.readUInt32LE(INODE.data);
    const layout = format >> 1;
    const hasData = type === S_IFDIR || type === S_IFLNK || (type === S_IFREG && layout !== DATA_LAYOUT.chunks);
    const tail = start + head.length + area.length;
    const data = this.#readData(hasData ? node.size : 0, hasData ? layout : 0, head.readUInt32LE(INODE.data), tail);
    if (type === S_IFLNK && (data.length === 0 || data.length > MAX_TARGET))
      throw malformed('a symlink has no valid target');
    if (type === S_IFLNK) node.payload = byteString(data);
    if (type === S_IFREG && data.length > 0) node.content = data;
    return { node, data };
  }

  #claim(start: number, length: number, what: string): Buffer {
    const bytes = sliceExactly(this.#image, start, start + length, what);
    this.#unclaimed -= length;
    if (this.#unclaimed < 0) throw malformed("the image's inodes overlap");
    return bytes;
  }

  #readData(size: number, layout: number, firstBlock: number, tailStart: number): Buffer {
    if (layout !== DATA_LAYOUT.blocks && layout !== DATA_LAYOUT.blocksAndTail)
      throw malformed('an inode has an unknown data layout');
    const tail = this.#claim(tailStart, layout === DATA_LAYOUT.blocksAndTail ? size % BLOCK : 0, "an inode's tail");
    if (tail.length === size) return tail;
    return Buffer.concat([this.#claim(firstBlock * BLOCK, size - tail.length, "an inode's data"), tail]);
  }

  /** Local xattrs first, as `composefs-info` lists them. */
  #readArea(area: Buffer): Xattr[] {
    if (area.length === 0) return [];
    const ids = sliceExactly(
      area,
      XATTR_HEADER_SIZE,
      XATTR_HEADER_SIZE + 4 * area.readUInt8(4),
      'a list of shared xattrs',
    );
    const xattrs: Xattr[] = [];
    for (let at = XATTR_HEADER_SIZE + ids.length; at < area.length; ) {
      const { xattr, size } = parseXattr(area, at);
      xattrs.push(xattr);
      at += size;
    }
    for (let at = 0; at < ids.length; at += 4) xattrs.push(this.#readShared(ids.readUInt32LE(at)));
    return xattrs;
  }

  #readShared(id: number): Xattr {
    const known = this.#shared.get(id);
    if (known) return known;
    const start = this.#image.readUInt32LE(HEADER.xattrBlock) * BLOCK + 4 * id;
    const { xattr, size } = parseXattr(this.#image, start);
    this.#claim(start, size, 'a shared xattr');
    this.#shared.set(id, xattr);
    return xattr;
  }
}

function parseXattr(bytes: Buffer, at: number): { xattr: Xattr; size: number } {
  const header = sliceExactly(bytes, at, at + 4, 'an xattr');
  const suffixLength = header.readUInt8(0);
  const prefix = XATTR_PREFIXES[header.readUInt8(1)];
  if (prefix === undefined) throw malformed('an xattr has an unknown prefix');
  const body = sliceExactly(bytes, at + 4, at + 4 + suffixLength + header.readUInt16LE(2), 'an xattr');
  const name = (prefix + byteString(body, 0, suffixLength)) as ByteString;
  return { xattr: { name, value: byteString(body, suffixLength) }, size: alignUp(4 + body.length, 4) };
}
