/* What a node is like as an inode: its stored mode and xattrs, and the sizes of its parts. */
import { NONE } from '../columns.js';
import { fileType, S_IFDIR, S_IFLNK, S_IFREG } from '../inode.js';
import { BLOCK, BLOCK_BITS, COMPACT, DIRENT_TYPES, EXTENDED } from './layout.js';
import { Listing } from './listing.js';
import type { NodeTable, Template } from './node-table.js';
import { addStubs, isWhiteout, metacopyFormat, redirectFormat, storedMode, storedXattrs } from './overlay.js';
import { areaSize, Pointer, type XattrEntry, XattrTable } from './xattr-table.js';

const MAX_TAIL = BLOCK / 2;
const MAX_CHUNK_BITS = 43;

/** A template gives its nodes different xattrs in these cases. */
const [PLAIN, WITH_METACOPY, WITH_REDIRECT, WITH_WHITEOUTS, ROOT, VARIANTS] = [0, 1, 2, 3, 4, 5];

/** What all inodes of one template and variant have in common. */
export interface Shape {
  template: Template;
  mode: number;
  direntType: number;
  xattrs: XattrEntry[];
  pointers: number;
  inodes: number;
  /** Whether its owner and time fit in a compact inode. */
  fitsCompact: boolean;
}

function compareTimes(a: Template, b: Template): number {
  return a.seconds === b.seconds ? a.nanoseconds - b.nanoseconds : a.seconds < b.seconds ? -1 : 1;
}

/** `count` each inode, then `share`, then `open` nodes one at a time. Nothing is kept for a node but its shape's number. */
export class InodeCursor {
  readonly table: NodeTable;
  readonly listing: Listing;
  readonly xattrTable: XattrTable = new XattrTable();
  /** These two are known once all inodes are counted. */
  oldest: Template;
  hasWhiteout = false;

  /** The rest describe the node that was last opened. */
  shape!: Shape;
  nlink = 0;
  size = 0;
  /** Whole data blocks, and the bytes after them that go beside the inode. */
  blocks = 0;
  tail = 0;
  /** NONE unless the file is external. */
  chunkFormat: number = NONE;
  headSize = 0;
  areaSize = 0;

  readonly #version: 0 | 1;
  readonly #stub: number;
  readonly #metacopy: Pointer;
  readonly #redirect: Pointer;
  readonly #shapes: Shape[] = [];
  /** Each is a shape's number plus one: by template and variant, and by node. */
  readonly #shapeOfVariant: Int32Array;
  readonly #shapeOfNode: Int32Array;

  /** Adds the root's stubs to `table`. */
  constructor(table: NodeTable, version: 0 | 1) {
    this.table = table;
    this.listing = new Listing(table);
    this.oldest = table.templates[table.templateOf(table.root)] as Template;
    this.#version = version;
    this.#stub = addStubs(table);
    this.#metacopy = new Pointer(metacopyFormat(table));
    this.#redirect = new Pointer(redirectFormat(table));
    this.#shapeOfVariant = new Int32Array(VARIANTS * table.templates.length);
    this.#shapeOfNode = new Int32Array(table.nodeCount);
  }

  count(node: number): void {
    if (this.#shapeOfNode[node] === 0) this.#shapeOfNode[node] = this.#findShape(node);
    const shape = this.shapeOf(node);
    shape.inodes++;
    if (shape.pointers > 0) this.#metacopy.use(this.table.digestOf(node) + 1);
    if (shape.pointers > 1) this.#redirect.use(this.table.payloadOf(node));
  }

  /** Returns the size of the table of shared xattrs. */
  share(): number {
    for (const shape of this.#shapes) {
      const { template, xattrs, inodes } = shape;
      for (const entry of xattrs) entry.uses += inodes;
      shape.fitsCompact = compareTimes(template, this.oldest) === 0 && Math.max(template.uid, template.gid) <= 0xffff;
    }
    return this.xattrTable.share([this.#metacopy, this.#redirect]);
  }

  shapeOf(node: number): Shape {
    return this.#shapes[(this.#shapeOfNode[node] as number) - 1] as Shape;
  }

  open(node: number): void {
    const { table } = this;
    const shape = this.shapeOf(node);
    const type = fileType(shape.template);
    this.shape = shape;
    this.nlink = table.nlinkOf(node);
    this.size = this.blocks = this.tail = 0;
    this.chunkFormat = NONE;
    if (shape.pointers > 0) this.#openExternal(node);
    else if (type === S_IFDIR) this.#openDirectory(node);
    else if (type === S_IFLNK) this.size = this.tail = table.payloadLength(table.payloadOf(node));
    else if (type === S_IFREG) this.#openInline(table.sizeOf(node));
    this.headSize = shape.fitsCompact && this.nlink <= 0xffff && this.size < 2 ** 32 ? COMPACT.length : EXTENDED.length;
    this.areaSize = areaSize(shape.xattrs);
  }

  /** The chunk is the smallest that holds the whole file, or else there are several of the largest. */
  #openExternal(node: number): void {
    const { table } = this;
    const size = table.sizeOf(node);
    let bits = BLOCK_BITS;
    let chunk = BLOCK;
    for (; bits < MAX_CHUNK_BITS && chunk < size; chunk *= 2) bits++;
    this.size = size;
    this.chunkFormat = bits - BLOCK_BITS;
    this.tail = size <= chunk ? 4 : 4 * Math.ceil(size / chunk);
    this.#metacopy.bind(table.digestOf(node) + 1);
    if (this.shape.pointers > 1) this.#redirect.bind(table.payloadOf(node));
  }

  #openDirectory(node: number): void {
    const { listing, table } = this;
    listing.open(node);
    let blocks = 0;
    for (let position = 0; position < listing.length; blocks++) position = listing.blockEnd(position);
    this.#divide(blocks - 1, listing.blockSize);
    this.size = this.blocks * BLOCK + this.tail;
    this.nlink = 0;
    for (let position = 0; position < listing.length; position++) {
      const entry = listing.entryAt(position);
      if (entry < 0 || table.isDirectory(table.nodeOf(entry))) this.nlink++;
    }
  }

  #openInline(size: number): void {
    this.size = size;
    this.#divide(Math.floor(size / BLOCK), size % BLOCK);
  }

  #divide(wholeBlocks: number, rest: number): void {
    this.blocks = rest > MAX_TAIL ? wholeBlocks + 1 : wholeBlocks;
    this.tail = rest > MAX_TAIL ? 0 : rest;
  }

  #findShape(node: number): number {
    const { table } = this;
    const ownsWhiteouts = table.childCountOf(node) > 0 && this.#ownsWhiteouts(node);
    let variant = ownsWhiteouts ? WITH_WHITEOUTS : PLAIN;
    if (node === table.root) variant = ROOT;
    else if (table.isExternal(node)) variant = table.payloadOf(node) === NONE ? WITH_METACOPY : WITH_REDIRECT;
    const key = VARIANTS * table.templateOf(node) + variant;
    if (this.#shapeOfVariant[key] === 0)
      this.#shapeOfVariant[key] = this.#shapes.push(this.#createShape(node, variant, ownsWhiteouts));
    return this.#shapeOfVariant[key] as number;
  }

  #createShape(node: number, variant: number, ownsWhiteouts: boolean): Shape {
    const template = this.table.templates[this.table.templateOf(node)] as Template;
    const pointers =
      variant === WITH_REDIRECT ? [this.#metacopy, this.#redirect] : variant === WITH_METACOPY ? [this.#metacopy] : [];
    // Unlike the tree's own whiteouts, stubs are for overlayfs to act on.
    const isStub = node === this.#stub;
    const mode = isStub ? template.mode : storedMode(template);
    const xattrs = isStub
      ? template.xattrs
      : storedXattrs(template, { isRoot: variant === ROOT, ownsWhiteouts, version: this.#version });
    this.hasWhiteout ||= !isStub && isWhiteout(template);
    if (compareTimes(template, this.oldest) < 0) this.oldest = template;
    return {
      template,
      mode,
      direntType: DIRENT_TYPES.get(fileType({ mode })) as number,
      xattrs: this.xattrTable.intern(xattrs, pointers),
      pointers: pointers.length,
      inodes: 0,
      fitsCompact: false,
    };
  }

  #ownsWhiteouts(directory: number): boolean {
    const { table } = this;
    const first = table.firstChildOf(directory);
    for (let child = first; child < first + table.childCountOf(directory); child++) {
      const entry = table.children.items[child] as number;
      const node = table.nodeOf(entry);
      const template = table.templates[table.templateOf(node)] as Template;
      if (isWhiteout(template) && !table.isHardlink(entry) && node !== this.#stub) return true;
    }
    return false;
  }
}
