/* Decides the order and place of every inode, as `mkcomposefs` does. */
import { malformed } from '../../errors.js';
import { alignUp } from '../bytes.js';
import { IntList, NONE } from '../columns.js';
import { fileType, S_IFLNK } from '../inode.js';
import { MAX_IMAGE_SIZE, tooLarge } from '../limits.js';
import { InodeCursor } from './inode-cursor.js';
import { ACL_XATTRS, BLOCK, FIRST_INODE, SLOT } from './layout.js';
import type { NodeTable } from './node-table.js';

/** `auto` is 0, or 1 if the tree has a whiteout. */
export type FormatVersion = 0 | 1 | 'auto';

/** An inode's flags. A tail is evicted, to a block of its own, if it does not fit beside the inode. */
export const EVICTED = 1;
export const HAS_BLOCKS = 2;

interface Order {
  /** By inode number: breadth-first, so the children of a directory are consecutive. */
  nodes: Int32Array;
  /** By inode number, for directories. */
  parents: Int32Array;
  firstChildren: Int32Array;
  /** By node: the inode that hardlinks to it name, or NONE. */
  owners: Int32Array;
}

export interface ImagePlan extends Order {
  version: 0 | 1;
  hasAcl: boolean;
  cursor: InodeCursor;
  /** By inode number. */
  nids: Int32Array;
  flags: Uint8Array;
  tableStart: number;
  dataStart: number;
  size: number;
}

/** Adds the root's stubs to `table`, so a table is planned once. */
export function planImage(table: NodeTable, requested: FormatVersion): ImagePlan {
  if (!table.isDirectory(table.root)) throw malformed('the root is not a directory');
  const cursor = new InodeCursor(table, requested === 0 ? 0 : 1);
  const order = orderInodes(cursor);
  const tableSize = cursor.share();
  const { nids, flags, end, blocks } = placeInodes(cursor, order.nodes);

  const tableStart = alignUp(end, SLOT);
  const dataStart = alignUp(tableStart + tableSize, BLOCK);
  const size = dataStart + blocks * BLOCK;
  if (size > MAX_IMAGE_SIZE) throw tooLarge('the image', MAX_IMAGE_SIZE);
  const version = requested === 'auto' ? (cursor.hasWhiteout ? 1 : 0) : requested;
  const hasAcl = ACL_XATTRS.some((name) => cursor.xattrTable.has(name));
  return { ...order, version, hasAcl, cursor, nids, flags, tableStart, dataStart, size };
}

function orderInodes(cursor: InodeCursor): Order {
  const { table } = cursor;
  const capacity = table.children.length + 1;
  const [nodes, parents, firstChildren] = [new IntList(capacity), new IntList(capacity), new IntList(capacity)];
  const owners = new Int32Array(table.nodeCount).fill(NONE);
  nodes.push(table.root);
  parents.push(0);
  const visit = (ino: number): void => {
    const node = nodes.items[ino] as number;
    cursor.count(node);
    owners[node] = ino;
    firstChildren.push(nodes.length);
    const first = table.firstChildOf(node);
    for (let child = first, end = first + table.childCountOf(node); child < end; child++) {
      const entry = table.children.items[child] as number;
      if (table.isHardlink(entry)) continue;
      nodes.push(table.nodeOf(entry));
      parents.push(ino);
    }
    if (nodes.length * SLOT > MAX_IMAGE_SIZE) throw tooLarge('the image', MAX_IMAGE_SIZE);
  };
  for (let ino = 0; ino < nodes.length; ino++) visit(ino);
  return { nodes: nodes.toArray(), parents: parents.toArray(), firstChildren: firstChildren.toArray(), owners };
}

function placeInodes(
  cursor: InodeCursor,
  nodes: Int32Array,
): Pick<ImagePlan, 'nids' | 'flags'> & { end: number; blocks: number } {
  const nids = new Int32Array(nodes.length);
  const flags = new Uint8Array(nodes.length);
  let end = FIRST_INODE;
  let blocks = 0;
  for (let ino = 0; ino < nodes.length; ino++) {
    cursor.open(nodes[ino] as number);
    const placed = place(cursor, alignUp(end, SLOT));
    const evicted = placed < 0 ? 1 : 0;
    const start = Math.abs(placed);
    nids[ino] = start / SLOT;
    flags[ino] = (evicted ? EVICTED : 0) | (cursor.blocks + evicted > 0 ? HAS_BLOCKS : 0);
    end = start + cursor.headSize + cursor.areaSize + (evicted ? 0 : cursor.tail);
    blocks += cursor.blocks + evicted;
  }
  return { nids, flags, end, blocks };
}

/** Where the inode starts, negated if its tail is evicted. A tail may not cross a block boundary. */
function place({ shape, headSize, areaSize, tail }: InodeCursor, position: number): number {
  const head = headSize + areaSize;
  if (fileType(shape) === S_IFLNK) {
    const start = (position % BLOCK) + head + tail > BLOCK ? alignUp(position, BLOCK) : position;
    return head + tail >= BLOCK ? -start : start;
  }
  const room = BLOCK - ((position + head) % BLOCK);
  if (tail <= room) return position;
  const later = position + alignUp(room, SLOT);
  return tail <= BLOCK - ((later + head) % BLOCK) ? later : -alignUp(position, BLOCK);
}
