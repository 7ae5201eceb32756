/* A tree that is told its names in any order, and then encodes its directories. Each name is a row. */
import { malformed } from '../errors.js';
import { ValueSet } from '../formats/byte-sets.js';
import { type ByteString, byName, decodeUtf8 } from '../formats/bytes.js';
import { IntList, NONE } from '../formats/columns.js';
import { encode } from '../formats/gvariant/codecs.js';
import { type Algorithm, CHECKSUM_SIZE, type Checksum, checksumOf } from '../formats/ids.js';
import type { Attributes } from '../formats/inode.js';
import { MAX_METADATA_SIZE, MAX_STREAM_SIZE, tooLarge } from '../formats/limits.js';
import { attributesCodec, dirtreeCodec } from '../formats/ostree/directory.js';
import { checkTreeSize } from '../formats/repository/commit-tree.js';
import { FILE, METADATA, ObjectTable } from '../formats/repository/object-table.js';
import type { StoredObject } from '../formats/repository/stored-object.js';

export const ROOT = 0;

/** A row's key is the row of its parent, in this many bytes, and then its name. */
const PARENT_SIZE = 4;

export interface BuiltTree {
  tree: Checksum;
  meta: Checksum;
  objects: ObjectTable;
}

export class TreeBuilder {
  readonly #objects: ObjectTable;
  readonly #keys = new ValueSet();
  /* By row. One that is neither a directory nor a file has only been asked for, and stays out of the tree. */
  readonly #dirmetas = new IntList();
  readonly #files = new IntList();
  readonly #firstChildren = new IntList();
  readonly #nextSiblings = new IntList();
  /** No more than its dirtree will take, so that one past the limit is refused early. */
  readonly #listingSizes = new IntList();
  /** By file number: the row of its object. Files are stored in parallel, so they get numbers before they have ids. */
  readonly #contents = new IntList();
  #metadataSize = 0;

  constructor(algorithm: Algorithm) {
    this.#objects = new ObjectTable(algorithm);
    this.#keys.addText('', 'latin1');
    this.#addRow(NONE);
  }

  /** The row of a name, which is made if need be. */
  child(parent: number, name: ByteString): number {
    const prefix = String.fromCharCode(parent >>> 24, (parent >>> 16) & 255, (parent >>> 8) & 255, parent & 255);
    const row = this.#keys.addText(prefix + name, 'latin1');
    if (row < this.#files.length) return row;
    checkTreeSize(row, 0);
    this.#addRow(this.#firstChildren.items[parent] as number);
    this.#firstChildren.items[parent] = row;
    const size = name.length + 1 + CHECKSUM_SIZE;
    this.#countMetadata(size);
    this.#listingSizes.items[parent] = checkListingSize((this.#listingSizes.items[parent] as number) + size);
    return row;
  }

  /** For messages. */
  pathOf(row: number): string {
    const names: string[] = [];
    for (let at = row; at !== ROOT; at = this.#keys.view.getInt32(this.#keys.startOf(at))) names.push(this.#nameOf(at));
    return decodeUtf8(`/${names.reverse().join('/')}`);
  }

  isDirectory(row: number): boolean {
    return this.#dirmetas.items[row] !== NONE;
  }

  /** A file number, or NONE. */
  fileAt(row: number): number {
    return this.#files.items[row] as number;
  }

  /** Returns whether that changed the attributes that it had. */
  setDirectory(row: number, attributes: Attributes): boolean {
    if (this.fileAt(row) !== NONE) throw malformed('a directory cannot take the place of a file or a symlink');
    const [before, after] = [this.#dirmetas.items[row], this.#addMetadata(encode(attributesCodec, attributes))];
    this.#dirmetas.items[row] = after;
    return before !== NONE && before !== after;
  }

  setFile(row: number, file: number): void {
    if (row === ROOT || this.isDirectory(row)) throw malformed('a file cannot take the place of a directory');
    this.#files.items[row] = file;
  }

  /** Puts a new file at a row. Returns its number, for `setContent`. */
  addFile(row: number): number {
    this.setFile(row, this.#contents.length);
    this.#contents.push(NONE);
    return this.fileAt(row);
  }

  setContent(file: number, { id, data, digest }: StoredObject & { id: Checksum }): void {
    this.#contents.items[file] = this.#addObject(id, FILE, { data, digest });
  }

  /** Gives a file, under all its names, the content that another has by now. */
  copyContent(from: number, to: number): void {
    this.#contents.items[to] = this.#contents.items[from] as number;
  }

  /** Every file must have its content, and the root its attributes. */
  finish(): BuiltTree {
    const objects = this.#objects;
    const dirtrees = new Int32Array(this.#files.length);
    const idsOf = (row: number): { tree: Checksum; meta: Checksum } => ({
      tree: objects.idOf(dirtrees[row] as number),
      meta: objects.idOf(this.#dirmetas.items[row] as number),
    });
    // A row is made after its parent, so going backwards meets each directory after all that it holds.
    for (let row = dirtrees.length - 1; row >= ROOT; row--) {
      if (!this.isDirectory(row)) continue;
      const [files, directories] = [[], []] as [Dirtree['files'], Dirtree['directories']];
      for (let child = this.#firstChildren.items[row] as number; child !== NONE; ) {
        const [name, file] = [this.#nameOf(child), this.fileAt(child)];
        if (file !== NONE) files.push({ name, file: objects.idOf(this.#contents.items[file] as number) });
        else if (this.isDirectory(child)) directories.push({ name, ...idsOf(child) });
        child = this.#nextSiblings.items[child] as number;
      }
      const bytes = encode(dirtreeCodec, { files: files.sort(byName), directories: directories.sort(byName) });
      checkListingSize(bytes.length);
      this.#metadataSize -= this.#listingSizes.items[row] as number;
      dirtrees[row] = this.#addMetadata(bytes);
    }
    return { ...idsOf(ROOT), objects };
  }

  #nameOf(row: number): ByteString {
    return this.#keys.textOf(row, 'latin1').slice(PARENT_SIZE) as ByteString;
  }

  #addRow(nextSibling: number): void {
    this.#dirmetas.push(NONE);
    this.#files.push(NONE);
    this.#firstChildren.push(NONE);
    this.#nextSiblings.push(nextSibling);
    this.#listingSizes.push(0);
  }

  #addMetadata(data: Buffer): number {
    return this.#addObject(checksumOf(data), METADATA, { data, digest: null });
  }

  #addObject(id: Checksum, kind: typeof FILE | typeof METADATA, object: StoredObject): number {
    const known = this.#objects.ids.findHex(id);
    if (known !== NONE) return known;
    this.#countMetadata(object.data.length);
    return this.#objects.put(id, kind, object);
  }

  #countMetadata(size: number): void {
    this.#metadataSize += size;
    if (this.#metadataSize > MAX_STREAM_SIZE) throw tooLarge("the tree's metadata", MAX_STREAM_SIZE);
  }
}

type Dirtree = ReturnType<typeof dirtreeCodec.read>;

function checkListingSize(size: number): number {
  if (size > MAX_METADATA_SIZE) throw tooLarge('the list of names of one directory', MAX_METADATA_SIZE);
  return size;
}
