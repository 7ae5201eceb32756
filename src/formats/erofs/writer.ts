/* Writes the bytes of a planned image. */
import { malformed } from '../../errors.js';
import { quote } from '../../text.js';
import { decodeUtf8, writeUint64 } from '../bytes.js';
import { fileType, S_IFBLK, S_IFCHR, S_IFDIR, S_IFLNK } from '../inode.js';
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
  FLAG_HAS_ACL,
  HEADER,
  INODE,
  SLOT,
  XATTR_HEADER_SIZE,
} from './layout.js';
import { type Listing, PARENT, SELF } from './listing.js';
import { Output } from './output.js';
import { type FormatVersion, type ImagePlan, planImage, type Shape } from './plan.js';
import type { ImageEntry, ImageNode } from './tree.js';
import { writeArea } from './xattr-table.js';

const FEATURE_MTIME = 2;
const FEATURE_XATTR_FILTER = 4;

/** The image that `mkcomposefs` writes for the same tree, byte for byte. */
export function writeImage(root: ImageNode, version: FormatVersion): Buffer {
  const plan = planImage(root, version);
  const output = new Output(plan.size);
  writeHeader(output.bytes, plan);
  new InodeWriter(output, plan).writeAll();
  plan.xattrTable.writeShared(output, plan.tableStart);
  return output.bytes;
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
  writeUint64(image, HEADER.inodeCount, plan.inodes.length);
  image.writeBigInt64LE(plan.oldest.seconds, HEADER.buildSeconds);
  image.writeUInt32LE(plan.oldest.nanoseconds, HEADER.buildNanoseconds);
  image.writeUInt32LE(plan.size / BLOCK, HEADER.blockCount);
  image.writeUInt32LE(Math.floor(plan.tableStart / BLOCK), HEADER.xattrBlock);
}

/** Goes through the inodes in order, and so hands out data blocks and children as the plan counted them. */
class InodeWriter {
  readonly #output: Output;
  readonly #plan: ImagePlan;
  readonly #parents: Uint32Array;
  #nextChild = 1;
  #nextBlock: number;

  constructor(output: Output, plan: ImagePlan) {
    this.#output = output;
    this.#plan = plan;
    this.#parents = new Uint32Array(plan.inodes.length);
    this.#nextBlock = plan.dataStart;
  }

  writeAll(): void {
    this.#plan.inodes.forEach(this.#writeInode, this);
  }

  #writeInode(shape: Shape, ino: number): void {
    const output = this.#output;
    const start = (this.#plan.nids[ino] as number) * SLOT;
    const evicted = this.#plan.evicted[ino] === 1;
    const blocks = this.#nextBlock;
    const blocksEnd = blocks + (shape.blocks + (evicted ? 1 : 0)) * BLOCK;
    this.#nextBlock = blocksEnd;
    const tail = evicted ? blocksEnd - BLOCK : start + shape.headSize + shape.areaSize;

    writeHead(output.view, start, shape, ino, blocksEnd > blocks ? blocks / BLOCK : 0, shape.tail > 0 && !evicted);
    writeArea(output, start + shape.headSize, shape.xattrs, this.#plan.tableStart);

    const { content, payload } = shape.node;
    if (shape.chunkFormat !== null) {
      // Every chunk is a hole: overlayfs takes the bytes from the object.
      const end = tail + (evicted ? BLOCK : shape.tail);
      for (let at = tail; at < end; at += 4) output.view.setInt32(at, -1);
    } else if (shape.listing !== null) {
      this.#writeListing(shape.listing, ino, blocks, shape.blocks, tail);
    } else if (fileType(shape) === S_IFLNK) {
      output.text(tail, payload ?? '');
    } else if (content && shape.size > 0) {
      content.copy(output.bytes, blocks, 0, shape.size - shape.tail);
      content.copy(output.bytes, tail, shape.size - shape.tail);
    }
  }

  #writeListing({ entries, blockEnds }: Listing, directory: number, blocks: number, count: number, tail: number): void {
    const { view, bytes } = this.#output;
    const { nids, inodes } = this.#plan;
    for (let block = 0, index = 0; block < blockEnds.length; block++) {
      const start = block < count ? blocks + block * BLOCK : tail;
      const end = blockEnds[block] as number;
      let name = (end - index) * DIRENT_SIZE;
      for (let record = start; index < end; index++, record += DIRENT_SIZE) {
        const entry = entries[index] as ImageEntry;
        const ino = this.#inodeOf(entry, directory);
        view.setUint32(record, nids[ino] as number, true);
        view.setUint16(record + 8, name, true);
        bytes[record + 10] = DIRENT_TYPES.get(fileType(inodes[ino] as Shape)) as number;
        this.#output.text(start + name, entry.name);
        name += entry.name.length;
      }
    }
  }

  #inodeOf(entry: ImageEntry, directory: number): number {
    if (entry === SELF) return directory;
    if (entry === PARENT) return this.#parents[directory] as number;
    if (!entry.hardlink) {
      this.#parents[this.#nextChild] = directory;
      return this.#nextChild++;
    }
    const owner = this.#plan.shapes.get(entry.node);
    if (!owner || fileType(owner) === S_IFDIR) {
      throw malformed(`the hardlink ${quote(decodeUtf8(entry.name))} points at a directory or outside the tree`);
    }
    return owner.ino;
  }
}

function writeHead(view: DataView, at: number, shape: Shape, ino: number, firstBlock: number, hasTail: boolean): void {
  const { node, areaSize, chunkFormat, size } = shape;
  const extended = shape.headSize === EXTENDED.length;
  const layout = chunkFormat !== null ? DATA_LAYOUT.chunks : hasTail ? DATA_LAYOUT.blocksAndTail : DATA_LAYOUT.blocks;
  const type = fileType(shape);

  view.setUint16(at + INODE.format, (extended ? 1 : 0) + 2 * layout, true);
  view.setUint16(at + INODE.xattrCount, areaSize === 0 ? 0 : (areaSize - XATTR_HEADER_SIZE) / 4 + 1, true);
  view.setUint16(at + INODE.mode, shape.mode, true);
  view.setUint32(at + INODE.size, size, true);
  view.setUint32(at + INODE.data, type === S_IFCHR || type === S_IFBLK ? node.rdev : firstBlock, true);
  if (chunkFormat !== null) view.setUint16(at + INODE.data, chunkFormat, true);
  view.setUint32(at + INODE.ino, ino, true);
  if (extended) {
    view.setUint32(at + INODE.size + 4, Math.floor(size / 2 ** 32), true);
    view.setUint32(at + EXTENDED.uid, node.uid, true);
    view.setUint32(at + EXTENDED.gid, node.gid, true);
    view.setBigInt64(at + EXTENDED.seconds, node.seconds, true);
    view.setUint32(at + EXTENDED.nanoseconds, node.nanoseconds, true);
    view.setUint32(at + EXTENDED.nlink, shape.nlink, true);
  } else {
    view.setUint16(at + COMPACT.nlink, shape.nlink, true);
    view.setUint16(at + COMPACT.uid, node.uid, true);
    view.setUint16(at + COMPACT.gid, node.gid, true);
  }
}
