/* Decides the order, size and place of every inode, as `mkcomposefs` does. */
import { malformed } from '../../errors.js';
import { alignUp } from '../bytes.js';
import { fileType, S_IFDIR, S_IFLNK, S_IFREG } from '../inode.js';
import { MAX_IMAGE_SIZE, tooLarge } from '../limits.js';
import { ACL_XATTRS, BLOCK, BLOCK_BITS, COMPACT, EXTENDED, FIRST_INODE, SLOT } from './layout.js';
import { type Listing, listDirectory, PARENT, SELF } from './listing.js';
import { isWhiteout, storedMode, storedXattrs, stubEntries } from './overlay.js';
import { checkNode, type ImageEntry, type ImageNode, isExternal } from './tree.js';
import { areaSize, type XattrEntry, XattrTable } from './xattr-table.js';

/** `auto` is 0, or 1 if the tree has a whiteout. */
export type FormatVersion = 0 | 1 | 'auto';

const MAX_TAIL = BLOCK / 2;
const MAX_CHUNK_BITS = 43;

/** What all the inodes made from one node have in common. */
export interface Shape {
  node: ImageNode;
  mode: number;
  nlink: number;
  size: number;
  /** Whole data blocks, and the bytes after them that go beside the inode. */
  blocks: number;
  tail: number;
  /** Null unless the file is external. */
  chunkFormat: number | null;
  /** Null unless it is a directory. */
  listing: Listing | null;
  xattrs: readonly XattrEntry[];
  areaSize: number;
  headSize: number;
  /** The inode that hardlinks to the node name. */
  ino: number;
}

export interface ImagePlan {
  version: 0 | 1;
  hasAcl: boolean;
  oldest: ImageNode;
  shapes: Map<ImageNode, Shape>;
  /** Breadth-first, so the children of a directory are consecutive. The arrays below follow this order. */
  inodes: Shape[];
  nids: Uint32Array;
  /** 1 where a tail did not fit beside its inode and became a block. */
  evicted: Uint8Array;
  xattrTable: XattrTable;
  tableStart: number;
  dataStart: number;
  size: number;
}

export function planImage(root: ImageNode, requested: FormatVersion): ImagePlan {
  if (fileType(root) !== S_IFDIR) throw malformed('the root is not a directory');
  const { stub, entries: stubs } = stubEntries(root);
  const { nodes, listings } = orderNodes(root, stubs);
  const shaper = new Shaper(root, stub, listings, requested === 0 ? 0 : 1);
  const inodes = nodes.map(shaper.addInode, shaper);
  const { shapes, xattrTable, oldest, hasWhiteout } = shaper;
  const tableSize = xattrTable.share();
  const { nids, evicted, end, blocks } = placeInodes(inodes, oldest);

  const tableStart = alignUp(end, SLOT);
  const dataStart = alignUp(tableStart + tableSize, BLOCK);
  const size = dataStart + blocks * BLOCK;
  if (size > MAX_IMAGE_SIZE) throw tooLarge('the image', MAX_IMAGE_SIZE);
  const version = requested === 'auto' ? (hasWhiteout ? 1 : 0) : requested;
  const hasAcl = ACL_XATTRS.some((name) => xattrTable.has(name));
  return { version, hasAcl, oldest, shapes, inodes, nids, evicted, xattrTable, tableStart, dataStart, size };
}

/** The node of each inode, breadth-first, and the listing of each directory. */
function orderNodes(root: ImageNode, stubs: ImageEntry[]): { nodes: ImageNode[]; listings: Map<ImageNode, Listing> } {
  const listings = new Map([[root, listDirectory(root.entries.concat(stubs))]]);
  const nodes = [root];
  const directories = [root];
  for (const directory of directories) {
    const listing = listings.get(directory) ?? listDirectory(directory.entries);
    listings.set(directory, listing);
    addChildren(listing, nodes, directories);
    if (nodes.length * SLOT > MAX_IMAGE_SIZE) throw tooLarge('the image', MAX_IMAGE_SIZE);
  }
  return { nodes, listings };
}

function addChildren({ entries }: Listing, nodes: ImageNode[], directories: ImageNode[]): void {
  for (let index = 0; index < entries.length; index++) {
    const entry = entries[index] as ImageEntry;
    if (entry.hardlink || entry === SELF || entry === PARENT) continue;
    nodes.push(entry.node);
    if (fileType(entry.node) === S_IFDIR) directories.push(entry.node);
  }
}

/** Checks and measures each node when it is first met, and notes what the header must say of them all. */
class Shaper {
  readonly shapes = new Map<ImageNode, Shape>();
  readonly xattrTable = new XattrTable();
  oldest: ImageNode;
  hasWhiteout = false;
  readonly #listings: Map<ImageNode, Listing>;
  readonly #version: 0 | 1;

  constructor(root: ImageNode, stub: ImageNode, listings: Map<ImageNode, Listing>, version: 0 | 1) {
    this.oldest = root;
    this.#listings = listings;
    this.#version = version;
    // Unlike the tree's own whiteouts, stubs are for overlayfs to act on.
    this.shapes.set(stub, createShape(stub, stub.mode, this.xattrTable.intern(stub.xattrs, null)));
  }

  addInode(node: ImageNode, ino: number): Shape {
    let shape = this.shapes.get(node);
    if (shape === undefined) {
      checkNode(node);
      const external = isExternal(node);
      const xattrs = this.xattrTable.intern(storedXattrs(node, ino === 0, this.#version), external ? node : null);
      shape = createShape(node, storedMode(node), xattrs);
      const type = fileType(node);
      if (external) measureExternal(shape);
      else if (type === S_IFDIR) measureDirectory(shape, this.#listings.get(node) as Listing);
      else if (type === S_IFLNK) shape.size = shape.tail = node.payload?.length ?? 0;
      else if (type === S_IFREG) measureInline(shape);
      else if (isWhiteout(node)) this.hasWhiteout = true;
      if (compareTimes(node, this.oldest) < 0) this.oldest = node;
      this.shapes.set(node, shape);
    }
    shape.ino = ino;
    this.xattrTable.use(shape.xattrs);
    return shape;
  }
}

function createShape(node: ImageNode, mode: number, xattrs: readonly XattrEntry[]): Shape {
  return {
    node,
    mode,
    nlink: node.nlink,
    size: 0,
    blocks: 0,
    tail: 0,
    chunkFormat: null,
    listing: null,
    xattrs,
    areaSize: 0,
    headSize: 0,
    ino: 0,
  };
}

function divide(shape: Shape, wholeBlocks: number, rest: number): void {
  shape.blocks = rest > MAX_TAIL ? wholeBlocks + 1 : wholeBlocks;
  shape.tail = rest > MAX_TAIL ? 0 : rest;
}

function measureDirectory(shape: Shape, listing: Listing): void {
  divide(shape, listing.blockEnds.length - 1, listing.lastSize);
  shape.listing = listing;
  shape.size = shape.blocks * BLOCK + shape.tail;
  shape.nlink = listing.directories;
}

function measureInline(shape: Shape): void {
  shape.size = shape.node.size;
  divide(shape, Math.floor(shape.size / BLOCK), shape.size % BLOCK);
}

/** The smallest chunk that holds the whole file, or else several of the largest. */
function measureExternal(shape: Shape): void {
  const { size } = shape.node;
  let bits = BLOCK_BITS;
  let chunk = BLOCK;
  for (; bits < MAX_CHUNK_BITS && chunk < size; chunk *= 2) bits++;
  shape.size = size;
  shape.chunkFormat = bits - BLOCK_BITS;
  shape.tail = size <= chunk ? 4 : 4 * Math.ceil(size / chunk);
}

function placeInodes(
  inodes: Shape[],
  oldest: ImageNode,
): Pick<ImagePlan, 'nids' | 'evicted'> & { end: number; blocks: number } {
  const placed = {
    nids: new Uint32Array(inodes.length),
    evicted: new Uint8Array(inodes.length),
    end: FIRST_INODE,
    blocks: 0,
  };
  inodes.forEach((shape, ino) => {
    if (shape.headSize === 0) {
      shape.headSize = isCompact(shape, oldest) ? COMPACT.length : EXTENDED.length;
      shape.areaSize = areaSize(shape.xattrs);
    }
    const { start, evict } = place(shape, alignUp(placed.end, SLOT));
    placed.nids[ino] = start / SLOT;
    placed.evicted[ino] = evict ? 1 : 0;
    placed.end = start + shape.headSize + shape.areaSize + (evict ? 0 : shape.tail);
    placed.blocks += shape.blocks + (evict ? 1 : 0);
  });
  return placed;
}

function compareTimes(a: ImageNode, b: ImageNode): number {
  return a.seconds === b.seconds ? a.nanoseconds - b.nanoseconds : a.seconds < b.seconds ? -1 : 1;
}

function isCompact({ node, nlink, size }: Shape, oldest: ImageNode): boolean {
  return compareTimes(node, oldest) === 0 && Math.max(nlink, node.uid, node.gid) <= 0xffff && size < 2 ** 32;
}

/** A tail may not cross a block boundary, so an inode moves on, or gives its tail a block. */
function place(shape: Shape, position: number): { start: number; evict: boolean } {
  const head = shape.headSize + shape.areaSize;
  if (fileType(shape) === S_IFLNK) {
    const total = head + shape.tail;
    return { start: (position % BLOCK) + total > BLOCK ? alignUp(position, BLOCK) : position, evict: total >= BLOCK };
  }
  const room = BLOCK - ((position + head) % BLOCK);
  if (shape.tail <= room) return { start: position, evict: false };
  const later = position + alignUp(room, SLOT);
  if (shape.tail <= BLOCK - ((later + head) % BLOCK)) return { start: later, evict: false };
  return { start: alignUp(position, BLOCK), evict: true };
}
