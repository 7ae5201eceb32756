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
import { type FormatVersion, type ImagePlan, planImage, type Shape } from './plan.js';
import type { ImageEntry, ImageNode } from './tree.js';
import { writeArea } from './xattr-table.js';

const FEATURE_MTIME = 2;
const FEATURE_XATTR_FILTER = 4;

/** The image that `mkcomposefs` writes for the same tree, byte for byte. */
export function writeImage(root: ImageNode, version: FormatVersion): Buffer {
  const plan = planImage(root, version);
  const image = Buffer.alloc(plan.size);
  writeHeader(image, plan);
  writeInodes(image, plan);
  plan.xattrTable.writeShared(image, plan.tableStart);
  return image;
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

function writeInodes(image: Buffer, plan: ImagePlan): void {
  const parents = new Uint32Array(plan.inodes.length);
  let nextChild = 1;
  let nextBlock = plan.dataStart;

  const inodeOf = (entry: ImageEntry, directory: number): number => {
    if (entry.name === '.') return directory;
    if (entry.name === '..') return parents[directory] as number;
    if (!entry.hardlink) {
      parents[nextChild] = directory;
      return nextChild++;
    }
    const owner = plan.shapes.get(entry.node);
    if (!owner || fileType(owner) === S_IFDIR) {
      throw malformed(`the hardlink ${quote(decodeUtf8(entry.name))} points at a directory or outside the tree`);
    }
    return owner.ino;
  };

  const writeGroup = (group: ImageEntry[], start: number, directory: number): void => {
    let name = group.length * DIRENT_SIZE;
    group.forEach((entry, index) => {
      const ino = inodeOf(entry, directory);
      const record = start + index * DIRENT_SIZE;
      image.writeUInt32LE(plan.nids[ino] as number, record);
      image.writeUInt16LE(name, record + 8);
      image.writeUInt8(DIRENT_TYPES.get(fileType(plan.inodes[ino] as Shape)) as number, record + 10);
      name += image.write(entry.name, start + name, 'latin1');
    });
  };

  plan.inodes.forEach((shape, ino) => {
    const start = (plan.nids[ino] as number) * SLOT;
    const evicted = plan.evicted[ino] === 1;
    const blocks = nextBlock;
    nextBlock += (shape.blocks + Number(evicted)) * BLOCK;
    const tail = evicted ? nextBlock - BLOCK : start + shape.headSize + shape.area.size;

    writeHead(image, start, shape, ino, nextBlock > blocks ? blocks / BLOCK : 0, shape.tail > 0 && !evicted);
    writeArea(image, start + shape.headSize, shape.area, plan.tableStart);

    const { content, payload } = shape.node;
    if (shape.chunkFormat !== null) {
      // Every chunk is a hole: overlayfs takes the bytes from the object.
      image.fill(0xff, tail, tail + (evicted ? BLOCK : shape.tail));
    } else if (fileType(shape) === S_IFDIR) {
      for (const [index, group] of shape.groups.entries()) {
        writeGroup(group, index < shape.blocks ? blocks + index * BLOCK : tail, ino);
      }
    } else if (fileType(shape) === S_IFLNK) {
      image.write(payload ?? '', tail, 'latin1');
    } else if (content && shape.size > 0) {
      content.copy(image, blocks, 0, shape.size - shape.tail);
      content.copy(image, tail, shape.size - shape.tail);
    }
  });
}

function writeHead(image: Buffer, at: number, shape: Shape, ino: number, firstBlock: number, hasTail: boolean): void {
  const { node, area, chunkFormat } = shape;
  const extended = shape.headSize === EXTENDED.length;
  const layout = chunkFormat !== null ? DATA_LAYOUT.chunks : hasTail ? DATA_LAYOUT.blocksAndTail : DATA_LAYOUT.blocks;
  const isDevice = fileType(shape) === S_IFCHR || fileType(shape) === S_IFBLK;

  image.writeUInt16LE(Number(extended) + 2 * layout, at + INODE.format);
  image.writeUInt16LE(area.size === 0 ? 0 : (area.size - XATTR_HEADER_SIZE) / 4 + 1, at + INODE.xattrCount);
  image.writeUInt16LE(shape.mode & 0xffff, at + INODE.mode);
  writeUint64(image, at + INODE.size, shape.size);
  image.writeUInt32LE(isDevice ? node.rdev : firstBlock, at + INODE.data);
  if (chunkFormat !== null) image.writeUInt16LE(chunkFormat, at + INODE.data);
  image.writeUInt32LE(ino, at + INODE.ino);
  if (extended) {
    image.writeUInt32LE(node.uid, at + EXTENDED.uid);
    image.writeUInt32LE(node.gid, at + EXTENDED.gid);
    image.writeBigInt64LE(node.seconds, at + EXTENDED.seconds);
    image.writeUInt32LE(node.nanoseconds, at + EXTENDED.nanoseconds);
    image.writeUInt32LE(shape.nlink, at + EXTENDED.nlink);
  } else {
    image.writeUInt16LE(shape.nlink, at + COMPACT.nlink);
    image.writeUInt16LE(node.uid, at + COMPACT.uid);
    image.writeUInt16LE(node.gid, at + COMPACT.gid);
  }
}
