/* Decides the order, size and place of every inode, as `mkcomposefs` does. */
import { malformed } from '../../errors.js';
import { alignUp, type ByteString, byName } from '../bytes.js';
import { checkNames, fileType, S_IFDIR, S_IFLNK, S_IFREG } from '../inode.js';
import { MAX_IMAGE_SIZE, tooLarge } from '../limits.js';
import { ACL_XATTRS, BLOCK, BLOCK_BITS, COMPACT, DIRENT_SIZE, EXTENDED, FIRST_INODE, SLOT } from './layout.js';
import { isWhiteout, stubEntries, toStored } from './overlay.js';
import { checkNode, type ImageEntry, type ImageNode, isExternal } from './tree.js';
import { planArea, type XattrArea, type XattrEntry, XattrTable } from './xattr-table.js';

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
  /** A directory's entries, `.` and `..` among them, divided into blocks. */
  groups: ImageEntry[][];
  xattrs: XattrEntry[];
  area: XattrArea;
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

function isDotEntry({ name }: ImageEntry): boolean {
  return name === '.' || name === '..';
}

export function planImage(root: ImageNode, requested: FormatVersion): ImagePlan {
  if (fileType(root) !== S_IFDIR) throw malformed('the root is not a directory');
  const xattrTable = new XattrTable();
  const { shapes, inodes, hasWhiteout } = orderInodes(root, requested === 0 ? 0 : 1, xattrTable);
  const tableSize = xattrTable.share();

  let oldest = root;
  for (const node of shapes.keys()) if (compareTimes(node, oldest) < 0) oldest = node;
  for (const shape of shapes.values()) {
    shape.area = planArea(shape.xattrs);
    shape.headSize = isCompact(shape, oldest) ? COMPACT.length : EXTENDED.length;
  }

  const nids = new Uint32Array(inodes.length);
  const evicted = new Uint8Array(inodes.length);
  let position = FIRST_INODE;
  let blocks = 0;
  inodes.forEach((shape, ino) => {
    const { start, evict } = place(shape, alignUp(position, SLOT));
    nids[ino] = start / SLOT;
    evicted[ino] = Number(evict);
    position = start + shape.headSize + shape.area.size + (evict ? 0 : shape.tail);
    blocks += shape.blocks + Number(evict);
  });

  const tableStart = alignUp(position, SLOT);
  const dataStart = alignUp(tableStart + tableSize, BLOCK);
  const size = dataStart + blocks * BLOCK;
  if (size > MAX_IMAGE_SIZE) throw tooLarge('the image', MAX_IMAGE_SIZE);
  const version = requested === 'auto' ? (hasWhiteout ? 1 : 0) : requested;
  const hasAcl = ACL_XATTRS.some((name) => xattrTable.has(name));
  return { version, hasAcl, oldest, shapes, inodes, nids, evicted, xattrTable, tableStart, dataStart, size };
}

function orderInodes(
  root: ImageNode,
  version: 0 | 1,
  xattrTable: XattrTable,
): Pick<ImagePlan, 'shapes' | 'inodes'> & { hasWhiteout: boolean } {
  const { stub, entries: stubs } = stubEntries(root);
  const shapes = new Map<ImageNode, Shape>();
  const inodes: Shape[] = [];
  let hasWhiteout = false;

  const createShape = (node: ImageNode): Shape => {
    checkNode(node);
    const { mode, xattrs } =
      node === stub
        ? { mode: stub.mode, xattrs: new Map(stub.xattrs.map(({ name, value }) => [name, value])) }
        : toStored(node, node === root, version);
    hasWhiteout ||= node !== stub && isWhiteout(node);
    const shape = measure(node, mode, node === root ? node.entries.concat(stubs) : node.entries);
    shape.xattrs = xattrTable.intern(xattrs);
    shapes.set(node, shape);
    return shape;
  };
  const addInode = (node: ImageNode): void => {
    const shape = shapes.get(node) ?? createShape(node);
    shape.ino = inodes.length;
    for (const entry of shape.xattrs) entry.uses++;
    if (inodes.push(shape) * SLOT > MAX_IMAGE_SIZE) throw tooLarge('the image', MAX_IMAGE_SIZE);
  };

  addInode(root);
  for (const { groups } of inodes) {
    for (const group of groups) {
      for (const entry of group) if (!entry.hardlink && !isDotEntry(entry)) addInode(entry.node);
    }
  }
  return { shapes, inodes, hasWhiteout };
}

function measure(node: ImageNode, mode: number, entries: ImageEntry[]): Shape {
  const shape: Shape = {
    node,
    mode,
    nlink: node.nlink,
    size: 0,
    blocks: 0,
    tail: 0,
    chunkFormat: null,
    groups: [],
    xattrs: [],
    area: planArea([]),
    headSize: 0,
    ino: 0,
  };
  const divide = (wholeBlocks: number, rest: number): void => {
    shape.blocks = rest > MAX_TAIL ? wholeBlocks + 1 : wholeBlocks;
    shape.tail = rest > MAX_TAIL ? 0 : rest;
  };

  if (fileType(node) === S_IFDIR) {
    const { groups, lastSize } = groupEntries(node, entries);
    divide(groups.length - 1, lastSize);
    shape.groups = groups;
    shape.size = shape.blocks * BLOCK + shape.tail;
    shape.nlink = entries.reduce((count, entry) => count + Number(fileType(entry.node) === S_IFDIR), 2);
  } else if (fileType(node) === S_IFLNK) {
    shape.size = node.payload?.length ?? 0;
    shape.tail = shape.size;
  } else if (isExternal(node)) {
    let bits = BLOCK_BITS;
    while (bits < MAX_CHUNK_BITS && 2 ** bits < node.size) bits++;
    shape.size = node.size;
    shape.chunkFormat = bits - BLOCK_BITS;
    shape.tail = 4 * Math.ceil(node.size / 2 ** bits);
  } else if (fileType(node) === S_IFREG) {
    shape.size = node.size;
    divide(Math.floor(node.size / BLOCK), node.size % BLOCK);
  }
  return shape;
}

function groupEntries(directory: ImageNode, entries: ImageEntry[]): { groups: ImageEntry[][]; lastSize: number } {
  const sorted = entries.toSorted(byName);
  checkNames(sorted);
  for (const name of ['.', '..']) sorted.push({ name: name as ByteString, node: directory, hardlink: false });

  const groups: ImageEntry[][] = [];
  let lastSize = BLOCK;
  for (const entry of sorted.sort(byName)) {
    const cost = DIRENT_SIZE + entry.name.length;
    if (lastSize + cost > BLOCK) {
      groups.push([]);
      lastSize = 0;
    }
    groups.at(-1)?.push(entry);
    lastSize += cost;
  }
  return { groups, lastSize };
}

function compareTimes(a: ImageNode, b: ImageNode): number {
  return a.seconds === b.seconds ? a.nanoseconds - b.nanoseconds : a.seconds < b.seconds ? -1 : 1;
}

function isCompact({ node, nlink, size }: Shape, oldest: ImageNode): boolean {
  return compareTimes(node, oldest) === 0 && Math.max(nlink, node.uid, node.gid) <= 0xffff && size < 2 ** 32;
}

/** A tail may not cross a block boundary, so an inode moves on, or gives its tail a block. */
function place(shape: Shape, position: number): { start: number; evict: boolean } {
  const head = shape.headSize + shape.area.size;
  if (fileType(shape) === S_IFLNK) {
    const total = head + shape.tail;
    return { start: (position % BLOCK) + total > BLOCK ? alignUp(position, BLOCK) : position, evict: total >= BLOCK };
  }
  const roomAfterHead = (start: number): number => BLOCK - ((start + head) % BLOCK);
  if (shape.tail <= roomAfterHead(position)) return { start: position, evict: false };
  const later = position + alignUp(roomAfterHead(position), SLOT);
  if (shape.tail <= roomAfterHead(later)) return { start: later, evict: false };
  return { start: alignUp(position, BLOCK), evict: true };
}
