/* Writes the bytes of a planned image. */

import { malformed } from '../../errors.js';
import { releaseMemory } from '../../native/mapping.js';
import { quote } from '../../text.js';
import { decodeUtf8, writeUint64 } from '../bytes.js';
import { copyBytes, NONE } from '../columns.js';
import { fileType, S_IFBLK, S_IFCHR, S_IFDIR, S_IFLNK } from '../inode.js';
import { type Encoding, encodeWhole, Output } from '../output.js';
import type { InodeCursor } from './inode-cursor.js';
import {
  BLOCK,
  BLOCK_BITS,
  COMPACT,
  COMPOSEFS_MAGIC,
  DATA_LAYOUT,
  DIRENT_SIZE,
  EROFS_MAGIC,
  EXTENDED,
  FIRST_INODE,
  FLAG_HAS_ACL,
  HEADER,
  INODE,
  SLOT,
  XATTR_HEADER_SIZE,
} from './layout.js';
import { PARENT, SELF } from './listing.js';
import type { NodeTable } from './node-table.js';
import { EVICTED, type FormatVersion, HAS_BLOCKS, type ImagePlan, planImage } from './plan.js';
import type { ImageNode } from './tree.js';
import { tableOfTree } from './tree.js';
import { writeArea } from './xattr-table.js';

const FEATURE_MTIME = 2;
const FEATURE_XATTR_FILTER = 4;

/** The image that `mkcomposefs` writes for the same tree, byte for byte. */
export function writeImage(root: ImageNode, version: FormatVersion): Buffer {
  const plan = planImage(tableOfTree(root), version);
  return encodeWhole({ size: plan.size, chunks: writeChunks(plan) });
}

/** The same from a table, whose memory this gives back. That takes the addon, which `writeImage` must do without. */
export function encodeImage(table: NodeTable, version: FormatVersion): Encoding {
  const plan = planImage(table, version);
  function* chunks(): Generator<Buffer> {
    yield* writeChunks(plan);
    table.release();
    releaseMemory(plan.nodes, plan.parents, plan.firstChildren, plan.owners, plan.nids);
  }
  return { size: plan.size, chunks: chunks() };
}

function* writeChunks(plan: ImagePlan): Generator<Buffer> {
  const output = new Output(plan.size);
  const writer = new InodeWriter(output, plan);
  output.reserve(0, FIRST_INODE);
  writeHeader(output.bytes, plan);
  yield* output.each(plan.nodes.length, (ino) => writer.writeInode(ino));
  yield* plan.cursor.xattrTable.writeShared(output, plan.tableStart);
  output.reserve(plan.dataStart, 0);
  yield* output.each(plan.nodes.length, (ino) => writer.writeBlocks(ino));
  yield* output.flush();
}

function writeHeader(image: Buffer, plan: ImagePlan): void {
  image.writeUInt32LE(COMPOSEFS_MAGIC, HEADER.magic);
  image.writeUInt32LE(1, HEADER.headerVersion);
  image.writeUInt32LE(plan.hasAcl ? FLAG_HAS_ACL : 0, HEADER.flags);
  image.writeUInt32LE(plan.version, HEADER.version);
  image.writeUInt32LE(EROFS_MAGIC, HEADER.erofsMagic);
  image.writeUInt32LE(FEATURE_MTIME | FEATURE_XATTR_FILTER, HEADER.compatibleFeatures);
  image.writeUInt8(BLOCK_BITS, HEADER.blockBits);
  image.writeUInt16LE(plan.nids[0] as number, HEADER.rootNid);
  writeUint64(image, HEADER.inodeCount, plan.nodes.length);
  image.writeBigInt64LE(plan.cursor.oldest.seconds, HEADER.buildSeconds);
  image.writeUInt32LE(plan.cursor.oldest.nanoseconds, HEADER.buildNanoseconds);
  image.writeUInt32LE(plan.size / BLOCK, HEADER.blockCount);
  image.writeUInt32LE(Math.floor(plan.tableStart / BLOCK), HEADER.xattrBlock);
}

/** Goes through the inodes in order twice, for themselves and for their blocks, and so hands out blocks as planned. */
class InodeWriter {
  readonly #output: Output;
  readonly #plan: ImagePlan;
  readonly #cursor: InodeCursor;
  readonly #table: NodeTable;
  #nextBlock: number;

  constructor(output: Output, plan: ImagePlan) {
    this.#output = output;
    this.#plan = plan;
    this.#cursor = plan.cursor;
    this.#table = plan.cursor.table;
    this.#nextBlock = plan.dataStart / BLOCK;
  }

  writeInode(ino: number): void {
    const output = this.#output;
    const cursor = this.#cursor;
    const { nodes, nids, flags, tableStart } = this.#plan;
    cursor.open(nodes[ino] as number);
    const evicted = (flags[ino] as number) & EVICTED;
    const tail = evicted ? 0 : cursor.tail;
    const head = cursor.headSize + cursor.areaSize;
    const at = output.reserve((nids[ino] as number) * SLOT, head + tail);
    writeHead(output.view, at, cursor, ino, cursor.blocks + evicted > 0 ? this.#nextBlock : 0, tail > 0);
    this.#nextBlock += cursor.blocks + evicted;
    writeArea(output, at + cursor.headSize, cursor.shape.xattrs, tableStart);
    if (tail > 0) this.#writeData(ino, cursor.blocks, at + head, tail);
  }

  writeBlocks(ino: number): void {
    const flags = this.#plan.flags[ino] as number;
    if ((flags & HAS_BLOCKS) === 0) return;
    this.#cursor.open(this.#plan.nodes[ino] as number);
    const size = (this.#cursor.blocks + (flags & EVICTED)) * BLOCK;
    this.#writeData(ino, 0, this.#output.append(size), size);
  }

  /** Writes as much of the open inode's data as `room` takes, from this block on. */
  #writeData(ino: number, firstBlock: number, at: number, room: number): void {
    const table = this.#table;
    const { view } = this.#output;
    const { shape, size, chunkFormat } = this.#cursor;
    const node = this.#plan.nodes[ino] as number;
    if (chunkFormat !== NONE) {
      // Every chunk is a hole: overlayfs takes the bytes from the object.
      for (let chunk = at; chunk < at + room; chunk += 4) view.setInt32(chunk, -1);
    } else if (fileType(shape) === S_IFDIR) {
      this.#writeListing(ino, firstBlock, at, room);
    } else if (fileType(shape) === S_IFLNK) {
      table.copyPayload(table.payloadOf(node), view, at);
    } else {
      const start = table.values.startOf(table.contentOf(node));
      const from = firstBlock * BLOCK;
      copyBytes(table.values.view, start + from, start + Math.min(size, from + room), view, at);
    }
  }

  #writeListing(directory: number, firstBlock: number, at: number, room: number): void {
    const table = this.#table;
    const { listing } = this.#cursor;
    let child = this.#plan.firstChildren[directory] as number;
    for (let position = 0, offset = -firstBlock * BLOCK; position < listing.length && offset < room; offset += BLOCK) {
      const end = listing.blockEnd(position);
      let name = (end - position) * DIRENT_SIZE;
      for (let record = at + offset; position < end; position++, record += DIRENT_SIZE) {
        const entry = listing.entryAt(position);
        const ino = entry >= 0 && !table.isHardlink(entry) ? child++ : this.#linkedInode(entry, directory);
        if (offset >= 0) this.#writeDirent(record, entry, ino, at + offset, name);
        name += listing.nameLengthOf(entry);
      }
    }
  }

  /** `name` counts from `block`. */
  #writeDirent(at: number, entry: number, ino: number, block: number, name: number): void {
    const { bytes, view } = this.#output;
    const { nids, nodes } = this.#plan;
    view.setUint32(at, nids[ino] as number, true);
    view.setUint16(at + 8, name, true);
    bytes[at + 10] = this.#cursor.shapeOf(nodes[ino] as number).direntType;
    if (entry >= 0) this.#table.copyName(entry, view, block + name);
    else this.#output.text(block + name, entry === SELF ? '.' : '..');
  }

  #linkedInode(entry: number, directory: number): number {
    if (entry === SELF) return directory;
    if (entry === PARENT) return this.#plan.parents[directory] as number;
    const table = this.#table;
    const owner = this.#plan.owners[table.nodeOf(entry)] as number;
    if (owner !== NONE && !table.isDirectory(table.nodeOf(entry))) return owner;
    throw malformed(`the hardlink ${quote(decodeUtf8(table.nameOf(entry)))} points at a directory or outside the tree`);
  }
}

function writeHead(
  view: DataView,
  at: number,
  inode: InodeCursor,
  ino: number,
  firstBlock: number,
  hasTail: boolean,
): void {
  const { shape, areaSize, chunkFormat, size, nlink } = inode;
  const { template } = shape;
  const extended = inode.headSize === EXTENDED.length;
  const layout = chunkFormat !== NONE ? DATA_LAYOUT.chunks : hasTail ? DATA_LAYOUT.blocksAndTail : DATA_LAYOUT.blocks;
  const type = fileType(shape);

  view.setUint16(at + INODE.format, (extended ? 1 : 0) + 2 * layout, true);
  view.setUint16(at + INODE.xattrCount, areaSize === 0 ? 0 : (areaSize - XATTR_HEADER_SIZE) / 4 + 1, true);
  view.setUint16(at + INODE.mode, shape.mode, true);
  view.setUint32(at + INODE.size, size, true);
  view.setUint32(at + INODE.data, type === S_IFCHR || type === S_IFBLK ? template.rdev : firstBlock, true);
  if (chunkFormat !== NONE) view.setUint16(at + INODE.data, chunkFormat, true);
  view.setUint32(at + INODE.ino, ino, true);
  if (extended) {
    view.setUint32(at + INODE.size + 4, Math.floor(size / 2 ** 32), true);
    view.setUint32(at + EXTENDED.uid, template.uid, true);
    view.setUint32(at + EXTENDED.gid, template.gid, true);
    view.setBigInt64(at + EXTENDED.seconds, template.seconds, true);
    view.setUint32(at + EXTENDED.nanoseconds, template.nanoseconds, true);
    view.setUint32(at + EXTENDED.nlink, nlink, true);
  } else {
    view.setUint16(at + COMPACT.nlink, nlink, true);
    view.setUint16(at + COMPACT.uid, template.uid, true);
    view.setUint16(at + COMPACT.gid, template.gid, true);
  }
}
