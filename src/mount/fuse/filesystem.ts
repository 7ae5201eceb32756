/*
 * An image's answers to the kernel's FUSE requests. Each method writes its result to `output`, and returns the length
 * or a negated errno. A node is an inode's nid, but for the root, which is 1.
 *
 * Only the user who mounted can enter, and that user can read the objects anyway, so modes are shown and not enforced.
 */
import { constants } from 'node:os';
import { toBuffer } from '../../formats/bytes.js';
import type { ImageView } from '../../formats/erofs/image-view.js';
import { BLOCK } from '../../formats/erofs/layout.js';
import type { ImageNode } from '../../formats/erofs/tree.js';
import { fileType, MAX_NAME, S_IFDIR, S_IFREG } from '../../formats/inode.js';
import type { ObjectReader } from './contents.js';
import { ReadAhead } from './read-ahead.js';

const { EACCES, ENAMETOOLONG, ENODATA, ERANGE } = constants.errno;

const ROOT = 1;
const X_OK = 1;
/** How many seconds the kernel may keep a name or an attribute. */
const FOREVER = 2 ** 31;
const SIZE = { attributes: 88, entry: 128, dirent: 24, attributesReply: 104, statfs: 80, xattrSize: 8 };

export class ImageFilesystem {
  readonly readAhead: ReadAhead;
  readonly #view: ImageView;
  readonly #objects: ObjectReader;
  /** Of the directories that the kernel has been told of. */
  readonly #parents = new Map<number, number>();

  constructor(view: ImageView, objects: ObjectReader) {
    this.#view = view;
    this.#objects = objects;
    this.readAhead = new ReadAhead(view, objects);
  }

  /** Node 0 says that there is no such name, in a way that the kernel may remember. */
  lookUp(parent: number, name: string, output: Buffer): number {
    if (name.length > MAX_NAME) return -ENAMETOOLONG;
    const directory = this.#nidOf(parent);
    this.#writeEntry(directory, this.#view.lookUp(directory, name) ?? 0, output, 0);
    return SIZE.entry;
  }

  getAttributes(node: number, output: Buffer): number {
    const nid = this.#nidOf(node);
    output.fill(0, 0, SIZE.attributesReply).writeUInt32LE(FOREVER, 0);
    writeAttributes(nid, this.#view.attributesOf(nid), output, SIZE.attributesReply - SIZE.attributes);
    return SIZE.attributesReply;
  }

  readLink(node: number, output: Buffer): number {
    return output.write(this.#node(node).payload ?? '', 'latin1');
  }

  read(node: number, offset: number, output: Buffer): number {
    const file = this.readAhead.reading(node);
    if (offset >= file.size) return 0;
    return file.content ? file.content.copy(output, 0, offset) : this.#objects.read(file, offset, output);
  }

  /** Each name with its attributes, which spares the kernel a request for each. `.` and `..` are at positions 0 and 1. */
  list(node: number, position: number, output: Buffer): number {
    const directory = this.#nidOf(node);
    const { names, nids } = this.#view.list(directory);
    let at = 0;
    for (let index = position - 2; index < names.length; index++) {
      const name = names[index] ?? '..'.slice(-index - 1);
      const size = SIZE.entry + SIZE.dirent + Math.ceil(name.length / 8) * 8;
      if (at + size > output.length) break;
      output.fill(0, at, at + size);
      const nid = nids[index] ?? (name === '..' ? this.#parents.get(directory) : undefined) ?? directory;
      const entry = index < 0 ? undefined : this.#writeEntry(directory, nid, output, at);
      const type = entry ? fileType(entry) : S_IFDIR;
      if (type === S_IFREG && entry?.size) this.readAhead.listed(nid);
      const dirent = at + SIZE.entry;
      output.writeUIntLE(nid, dirent, 6);
      output.writeUInt32LE(index + 3, dirent + 8);
      output.writeUInt32LE(name.length, dirent + 16);
      output.writeUInt32LE(type >> 12, dirent + 20);
      output.write(name, dirent + SIZE.dirent, 'latin1');
      at += size;
    }
    return at;
  }

  getXattr(node: number, name: string, room: Buffer, output: Buffer): number {
    const xattr = this.#node(node).xattrs.find((candidate) => candidate.name === name);
    return xattr ? writeSized(toBuffer(xattr.value), room, output) : -ENODATA;
  }

  /** The kernel lets only root read `trusted.*`, and other filesystems do not list those to anyone else. */
  listXattrs(node: number, uid: number, room: Buffer, output: Buffer): number {
    const shown = this.#node(node).xattrs.filter(({ name }) => uid === 0 || !name.startsWith('trusted.'));
    return writeSized(Buffer.from(shown.map(({ name }) => `${name}\0`).join(''), 'latin1'), room, output);
  }

  access(node: number, wanted: number): number {
    const file = this.#node(node);
    return wanted & X_OK && fileType(file) !== S_IFDIR && (file.mode & 0o111) === 0 ? -EACCES : 0;
  }

  /** No blocks and no free inodes: only the size of a block, of a name and of a fragment. */
  statfs(output: Buffer): number {
    output.fill(0, 0, SIZE.statfs);
    for (const [index, value] of [BLOCK, MAX_NAME, BLOCK].entries()) output.writeUInt32LE(value, 40 + 4 * index);
    return SIZE.statfs;
  }

  #nidOf(node: number): number {
    return node === ROOT ? this.#view.root : node;
  }

  #node(node: number): ImageNode {
    return this.#view.node(this.#nidOf(node));
  }

  /** The node, its generation, how long its name and its attributes hold, and the attributes. */
  #writeEntry(directory: number, nid: number, output: Buffer, at: number): ImageNode | undefined {
    output.fill(0, at, at + SIZE.entry);
    output.writeUInt32LE(FOREVER, at + 16);
    output.writeUInt32LE(FOREVER, at + 24);
    if (nid === 0) return undefined;
    const node = this.#view.attributesOf(nid);
    if (fileType(node) === S_IFDIR) this.#parents.set(nid, directory);
    output.writeUIntLE(nid, at, 6);
    writeAttributes(nid, node, output, at + SIZE.entry - SIZE.attributes);
    return node;
  }
}

/** Into zeros: six 64-bit fields, with the three times last, and then the 32-bit ones. */
function writeAttributes(nid: number, node: ImageNode, output: Buffer, at: number): void {
  const { size, seconds, nanoseconds, mode, nlink, uid, gid, rdev } = node;
  const sectors = Math.ceil(size / BLOCK) * (BLOCK / 512);
  [BigInt(nid), BigInt(size), BigInt(sectors), seconds, seconds, seconds].forEach((value, index) => {
    output.writeBigInt64LE(value, at + 8 * index);
  });
  [nanoseconds, nanoseconds, nanoseconds, mode, nlink, uid, gid, rdev].forEach((value, index) => {
    output.writeUInt32LE(value, at + 48 + 4 * index);
  });
}

/** A caller that gives no room is asking how much it needs. */
function writeSized(value: Buffer, room: Buffer, output: Buffer): number {
  if (room.length > 0) return value.length > room.length ? -ERANGE : value.copy(room);
  output.fill(0, 0, SIZE.xattrSize).writeUInt32LE(value.length, 0);
  return SIZE.xattrSize;
}
