/* Reads an image's inodes in place, one at a time. Each pointer is checked before use. */
import { malformed } from '../../errors.js';
import { byteString, readUint64, viewOf } from '../bytes.js';
import { compareBytes } from '../columns.js';
import { checkName, fileType, isPlainName, MAX_TARGET, S_IFDIR, S_IFLNK, S_IFREG } from '../inode.js';
import {
  BLOCK,
  COMPACT,
  DATA_LAYOUT,
  DIRENT_SIZE,
  DIRENT_TYPES,
  EXTENDED,
  HEADER,
  INODE,
  SLOT,
  XATTR_HEADER_SIZE,
  XATTR_PREFIXES,
} from './layout.js';

/** The offsets are in the image: of the name's suffix, of the value, and of its end. */
export type XattrVisitor = (prefix: number, suffix: number, value: number, end: number) => void;

export class StoredInode {
  /** These describe the inode that was last opened. */
  start = 0;
  extended = false;
  type = 0;
  size = 0;
  /** How many of its bytes the image holds. */
  dataSize = 0;
  #areaStart = 0;
  #tailStart = 0;
  #tailSize = 0;
  #blocksStart = 0;

  readonly #image: Buffer;
  readonly #view: DataView;
  /** A bit for each nid that has been opened. */
  readonly #opened: Uint8Array;
  readonly #claimedXattrs = new Set<number>();
  /** Inodes own their bytes. If they claim more than the image has, they overlap, and reading could take forever. */
  #unclaimed: number;
  #isNew = false;

  /** The header must have been checked. */
  constructor(image: Buffer) {
    this.#image = image;
    this.#view = viewOf(image);
    this.#opened = new Uint8Array(Math.ceil(image.length / SLOT / 8));
    this.#unclaimed = image.length;
  }

  get rootNid(): number {
    return this.#view.getUint16(HEADER.rootNid, true);
  }

  /** False if it has been opened before, as through a hardlink. */
  open(nid: number): boolean {
    const bits = this.#opened[nid >> 3] ?? 0;
    this.#read(nid, (bits & (1 << (nid & 7))) === 0);
    this.#opened[nid >> 3] = bits | (1 << (nid & 7));
    if (!this.#isNew && this.type === S_IFDIR) throw malformed('a directory appears twice in the image');
    return this.#isNew;
  }

  /** The same for a reader that comes back to inodes, and so is not walking the tree. */
  seek(nid: number): void {
    this.#read(nid, false);
  }

  #read(nid: number, isNew: boolean): void {
    const view = this.#view;
    const start = nid * SLOT;
    if (start + COMPACT.length > this.#image.length) throw malformed('an inode is out of bounds');
    this.#isNew = isNew;
    const format = view.getUint16(start + INODE.format, true);
    this.start = start;
    this.extended = (format & 1) === 1;
    this.#areaStart = this.#claim(start, this.extended ? EXTENDED.length : COMPACT.length, 'an inode');
    const xattrCount = view.getUint16(start + INODE.xattrCount, true);
    const areaSize = xattrCount === 0 ? 0 : XATTR_HEADER_SIZE + 4 * (xattrCount - 1);
    this.#tailStart = this.#claim(this.#areaStart, areaSize, 'an xattr area');
    this.size = this.extended ? readUint64(this.#image, start + INODE.size) : view.getUint32(start + INODE.size, true);

    const type = fileType({ mode: view.getUint16(start + INODE.mode, true) });
    if (!DIRENT_TYPES.has(type)) throw malformed('an inode has no valid file type');
    if (nid === this.rootNid && type !== S_IFDIR) throw malformed("the image's root is not a directory");
    this.type = type;
    this.#locateData(format >> 1);
  }

  data(): Buffer {
    const tail = this.#image.subarray(this.#tailStart, this.#tailStart + this.#tailSize);
    if (this.#tailSize === this.dataSize) return tail;
    const blocks = this.#image.subarray(this.#blocksStart, this.#blocksStart + this.dataSize - this.#tailSize);
    return Buffer.concat([blocks, tail]);
  }

  /** Local xattrs first, as `composefs-info` lists them. */
  forEachXattr(visit: XattrVisitor): void {
    const areaEnd = this.#tailStart;
    if (areaEnd === this.#areaStart) return;
    const ids = this.#areaStart + XATTR_HEADER_SIZE;
    const idsEnd = ids + 4 * (this.#image[this.#areaStart + 4] as number);
    if (idsEnd > areaEnd) throw malformed('a list of shared xattrs is out of bounds');
    for (let at = idsEnd; at < areaEnd; ) at += this.#visitXattr(at, areaEnd, visit);
    for (let at = ids; at < idsEnd; at += 4) {
      const id = this.#view.getUint32(at, true);
      const start = this.#view.getUint32(HEADER.xattrBlock, true) * BLOCK + 4 * id;
      const size = this.#visitXattr(start, this.#image.length, visit);
      if (!this.#isNew || this.#claimedXattrs.has(id)) continue;
      this.#claimedXattrs.add(id);
      this.#claim(start, size, 'a shared xattr');
    }
  }

  /** For a directory: each entry but `.` and `..`, in byte order, with where its name is in `bytes`. */
  forEachEntry(visit: (nid: number, bytes: Buffer, start: number, end: number) => void): void {
    const data = this.data();
    const view = viewOf(data);
    let previous = 0;
    let previousLength = 0;
    for (let block = 0; block < data.length; block += BLOCK) {
      const blockEnd = Math.min(block + BLOCK, data.length);
      const names = blockEnd - block < DIRENT_SIZE ? block : block + view.getUint16(block + 8, true);
      if (names === block || (names - block) % DIRENT_SIZE !== 0 || names > blockEnd)
        throw malformed('a directory block is damaged');
      for (let record = block; record < names; record += DIRENT_SIZE) {
        const start = block + view.getUint16(record + 8, true);
        let end = start;
        if (record + DIRENT_SIZE < names) end = block + view.getUint16(record + DIRENT_SIZE + 8, true);
        else while (end < blockEnd && data[end] !== 0) end++;
        if (start > end || end > blockEnd) throw malformed('a name is out of bounds');
        if (compareBytes(view, start, end - start, view, previous, previousLength) <= 0)
          throw malformed('a directory is out of order');
        previous = start;
        previousLength = end - start;
        if (!isPlainName(view, start, end)) {
          const name = byteString(data, start, end);
          if (name === '.' || name === '..') continue;
          checkName(name);
        }
        visit(
          view.getUint32(record + 4, true) === 0 ? view.getUint32(record, true) : readUint64(data, record),
          data,
          start,
          end,
        );
      }
    }
  }

  #locateData(layout: number): void {
    const { type } = this;
    const hasData = type === S_IFDIR || type === S_IFLNK || (type === S_IFREG && layout !== DATA_LAYOUT.chunks);
    this.dataSize = this.#tailSize = 0;
    if (!hasData) return;
    if (layout !== DATA_LAYOUT.blocks && layout !== DATA_LAYOUT.blocksAndTail)
      throw malformed('an inode has an unknown data layout');
    this.dataSize = this.size;
    this.#tailSize = layout === DATA_LAYOUT.blocksAndTail ? this.size % BLOCK : 0;
    this.#blocksStart = this.#view.getUint32(this.start + INODE.data, true) * BLOCK;
    this.#claim(this.#tailStart, this.#tailSize, "an inode's tail");
    if (this.size > this.#tailSize) this.#claim(this.#blocksStart, this.size - this.#tailSize, "an inode's data");
    if (type === S_IFLNK && (this.size === 0 || this.size > MAX_TARGET))
      throw malformed('a symlink has no valid target');
  }

  /** Returns the entry's size. */
  #visitXattr(at: number, limit: number, visit: XattrVisitor): number {
    if (at + 4 > limit) throw malformed('an xattr is out of bounds');
    const prefix = this.#image[at + 1] as number;
    if (prefix >= XATTR_PREFIXES.length) throw malformed('an xattr has an unknown prefix');
    const value = at + 4 + (this.#image[at] as number);
    const end = value + this.#view.getUint16(at + 2, true);
    if (end > limit) throw malformed('an xattr is out of bounds');
    visit(prefix, at + 4, value, end);
    return (end - at + 3) & ~3;
  }

  /** Returns the end of the stretch. */
  #claim(start: number, length: number, what: string): number {
    if (start + length > this.#image.length) throw malformed(`${what} is out of bounds`);
    if (this.#isNew) this.#unclaimed -= length;
    if (this.#unclaimed < 0) throw malformed("the image's inodes overlap");
    return start + length;
  }
}
