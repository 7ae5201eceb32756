/* The tree that an image is written from, as columns. A commit, a dump and a tree of `ImageNode`s each fill one. */

import { CfstoreError } from '../../errors.js';
import { releaseMemory } from '../../native/mapping.js';
import { ValueSet } from '../byte-sets.js';
import { type ByteString, bufferOf, byteString, viewOf } from '../bytes.js';
import { compareBytes, copyBytes, IntList, NONE, withRoom } from '../columns.js';
import type { Attributes } from '../inode.js';
import { fileType, S_IFDIR, S_IFREG } from '../inode.js';

const MAX_INLINE_CONTENT = 5000;
const OBJECT_PATH = /^[0-9a-f]{2}\/(?:[0-9a-f]{62}|[0-9a-f]{126})$/;
/** By byte: its two hex digits, as a little-endian u16. */
const HEX_PAIRS = Uint16Array.from({ length: 256 }, (_, byte) =>
  Buffer.from(byte.toString(16).padStart(2, '0')).readUInt16LE(),
);

/** The fields of a node's record. Its content, digest and payload are stored plus one, so that zero is NONE. */
const [TEMPLATE, NLINK, CONTENT, DIGEST, PAYLOAD, FIRST_CHILD, CHILD_COUNT, NODE_FIELDS] = [0, 1, 2, 3, 4, 5, 6, 7];
/** The fields of an entry's record. TARGET is the node, or its complement for a hardlink. */
const [NAME_START, NAME_LENGTH, TARGET, ENTRY_FIELDS] = [0, 1, 2, 3];

/** What many nodes have in common. A whole system has a few dozen. */
export interface Template extends Attributes {
  rdev: number;
  seconds: bigint;
  nanoseconds: number;
}

export function checkInlineSize(size: number): void {
  if (size > MAX_INLINE_CONTENT)
    throw new CfstoreError('LIMIT', `inline content is longer than ${MAX_INLINE_CONTENT} bytes`);
}

/** Nodes and entries are numbered, and mean what `ImageNode` and `ImageEntry` do. The caller checks what it adds. */
export class NodeTable {
  root = 0;
  nodeCount = 0;
  readonly templates: Template[] = [];
  /** Digests, payloads and inline content. */
  readonly values: ValueSet;
  /** The entries of each directory, together and in byte order. */
  readonly children: IntList;
  #nodes: Int32Array;
  #sizes: Float64Array;
  #entries: Int32Array;
  #entryCount = 0;
  #names: DataView;
  #namesLength = 0;

  /** With a guess at the number of entries, the columns need not be copied as they fill. */
  constructor(expectedEntries = 0) {
    this.values = new ValueSet(expectedEntries);
    this.children = new IntList(expectedEntries);
    this.#nodes = new Int32Array(NODE_FIELDS * expectedEntries);
    this.#sizes = new Float64Array(expectedEntries);
    this.#entries = new Int32Array(ENTRY_FIELDS * expectedEntries);
    this.#names = viewOf(Buffer.alloc(32 * expectedEntries));
  }

  /** Gives its memory back. Nothing may be read from it afterwards. */
  release(): void {
    releaseMemory(this.values.bytes, this.children.items, this.#nodes, this.#sizes, this.#entries, this.#names);
  }

  addTemplate(template: Template): number {
    return this.templates.push(template) - 1;
  }

  addNode(template: number, size: number, nlink: number): number {
    const node = this.nodeCount++;
    if (node === this.#sizes.length) {
      this.#sizes = withRoom(this.#sizes, node + 1);
      this.#nodes = withRoom(this.#nodes, NODE_FIELDS * this.#sizes.length);
    }
    this.#nodes[NODE_FIELDS * node + TEMPLATE] = template;
    this.#nodes[NODE_FIELDS * node + NLINK] = nlink;
    this.#sizes[node] = size;
    return node;
  }

  /** This and the next three take a member of `values`. */
  setContent(node: number, value: number): void {
    checkInlineSize(this.values.lengthOf(value));
    this.#nodes[NODE_FIELDS * node + CONTENT] = value + 1;
  }

  setDigest(node: number, value: number): void {
    this.#nodes[NODE_FIELDS * node + DIGEST] = value + 1;
  }

  /** For a symlink's target, or any other payload that is not of the form `xx/rest`. */
  setPayload(node: number, value: number): void {
    this.#nodes[NODE_FIELDS * node + PAYLOAD] = 2 * value + 1;
  }

  /** Makes the payload `xx/rest`, from a digest. That is mostly the node's own, and then it takes no memory. */
  setObjectPath(node: number, value: number): void {
    this.#nodes[NODE_FIELDS * node + PAYLOAD] = 2 * value + 2;
  }

  setPayloadText(node: number, text: string): void {
    if (OBJECT_PATH.test(text)) this.setObjectPath(node, this.values.addText(text.slice(0, 2) + text.slice(3), 'hex'));
    else this.setPayload(node, this.values.addText(text, 'latin1'));
  }

  addEntry(name: DataView, start: number, end: number, node: number, hardlink: boolean): number {
    const entry = this.#newEntry(end - start, node, hardlink);
    copyBytes(name, start, end, this.#names, this.#namesLength - (end - start));
    return entry;
  }

  addEntryNamed(name: string, node: number, hardlink: boolean): number {
    const entry = this.#newEntry(name.length, node, hardlink);
    const at = this.#namesLength - name.length;
    for (let index = 0; index < name.length; index++) this.#names.setUint8(at + index, name.charCodeAt(index));
    return entry;
  }

  setTarget(entry: number, node: number, hardlink: boolean): void {
    this.#entries[ENTRY_FIELDS * entry + TARGET] = hardlink ? ~node : node;
  }

  /** `entries` must be in byte order. */
  setEntries(directory: number, entries: readonly number[]): void {
    this.#nodes[NODE_FIELDS * directory + FIRST_CHILD] = this.children.length;
    this.#nodes[NODE_FIELDS * directory + CHILD_COUNT] = entries.length;
    for (let index = 0; index < entries.length; index++) this.children.push(entries[index] as number);
  }

  /** Gives a directory the entries of another. */
  shareEntries(directory: number, other: number): void {
    this.#nodes[NODE_FIELDS * directory + FIRST_CHILD] = this.firstChildOf(other);
    this.#nodes[NODE_FIELDS * directory + CHILD_COUNT] = this.childCountOf(other);
  }

  /** Gives a directory those of these names that it lacks. */
  addMissingEntries(directory: number, names: readonly string[], node: number): void {
    const entries = this.entriesOf(directory);
    const taken = new Set<string>(entries.map((entry) => this.nameOf(entry)));
    for (const name of names) if (!taken.has(name)) entries.push(this.addEntryNamed(name, node, false));
    this.setEntries(directory, this.sortEntries(entries));
  }

  sortEntries(entries: number[]): number[] {
    return entries.sort((a, b) => this.compareNames(a, b));
  }

  compareNames(a: number, b: number): number {
    const names = this.#names;
    return compareBytes(
      names,
      this.#nameStartOf(a),
      this.nameLengthOf(a),
      names,
      this.#nameStartOf(b),
      this.nameLengthOf(b),
    );
  }

  templateOf(node: number): number {
    return this.#nodes[NODE_FIELDS * node + TEMPLATE] as number;
  }

  typeOf(node: number): number {
    return fileType(this.templates[this.templateOf(node)] as Template);
  }

  isDirectory(node: number): boolean {
    return this.typeOf(node) === S_IFDIR;
  }

  /** Whether a node's bytes are outside the image. */
  isExternal(node: number): boolean {
    return this.typeOf(node) === S_IFREG && this.sizeOf(node) > 0 && this.contentOf(node) === NONE;
  }

  sizeOf(node: number): number {
    return this.#sizes[node] as number;
  }

  nlinkOf(node: number): number {
    return (this.#nodes[NODE_FIELDS * node + NLINK] as number) >>> 0;
  }

  /** This and the next give a member of `values`, or NONE. */
  contentOf(node: number): number {
    return (this.#nodes[NODE_FIELDS * node + CONTENT] as number) - 1;
  }

  digestOf(node: number): number {
    return (this.#nodes[NODE_FIELDS * node + DIGEST] as number) - 1;
  }

  /** NONE, or a number below twice the size of `values`, which equal payloads share. */
  payloadOf(node: number): number {
    return (this.#nodes[NODE_FIELDS * node + PAYLOAD] as number) - 1;
  }

  payloadLength(payload: number): number {
    const length = this.values.lengthOf(payload >> 1);
    return payload & 1 ? 2 * length + 1 : length;
  }

  copyPayload(payload: number, target: DataView, at: number): void {
    const { view } = this.values;
    const start = this.values.startOf(payload >> 1);
    const end = start + this.values.lengthOf(payload >> 1);
    if ((payload & 1) === 0) {
      copyBytes(view, start, end, target, at);
      return;
    }
    // The digits go one place too far, and then the first two move back to make room for the slash.
    for (let from = start, to = at + 1; from < end; from += 4, to += 8) {
      const word = view.getInt32(from, true);
      target.setInt32(to, (HEX_PAIRS[word & 255] as number) | ((HEX_PAIRS[(word >> 8) & 255] as number) << 16), true);
      target.setInt32(
        to + 4,
        (HEX_PAIRS[(word >> 16) & 255] as number) | ((HEX_PAIRS[word >>> 24] as number) << 16),
        true,
      );
    }
    target.setUint16(at, target.getUint16(at + 1));
    target.setUint8(at + 2, 0x2f);
  }

  payloadText(payload: number): ByteString {
    const bytes = Buffer.allocUnsafe(this.payloadLength(payload));
    this.copyPayload(payload, viewOf(bytes), 0);
    return byteString(bytes);
  }

  /** Where in `children` a directory's entries start. */
  firstChildOf(node: number): number {
    return this.#nodes[NODE_FIELDS * node + FIRST_CHILD] as number;
  }

  childCountOf(node: number): number {
    return this.#nodes[NODE_FIELDS * node + CHILD_COUNT] as number;
  }

  entriesOf(node: number): number[] {
    const first = this.firstChildOf(node);
    return Array.from(this.children.items.subarray(first, first + this.childCountOf(node)));
  }

  nodeOf(entry: number): number {
    const target = this.#entries[ENTRY_FIELDS * entry + TARGET] as number;
    return target < 0 ? ~target : target;
  }

  isHardlink(entry: number): boolean {
    return (this.#entries[ENTRY_FIELDS * entry + TARGET] as number) < 0;
  }

  nameLengthOf(entry: number): number {
    return this.#entries[ENTRY_FIELDS * entry + NAME_LENGTH] as number;
  }

  nameOf(entry: number): ByteString {
    const start = this.#nameStartOf(entry);
    return byteString(bufferOf(this.#names), start, start + this.nameLengthOf(entry));
  }

  copyName(entry: number, target: DataView, at: number): void {
    const start = this.#nameStartOf(entry);
    copyBytes(this.#names, start, start + this.nameLengthOf(entry), target, at);
  }

  sortsBefore(entry: number, name: DataView): boolean {
    return compareBytes(this.#names, this.#nameStartOf(entry), this.nameLengthOf(entry), name, 0, name.byteLength) < 0;
  }

  #nameStartOf(entry: number): number {
    return (this.#entries[ENTRY_FIELDS * entry + NAME_START] as number) >>> 0;
  }

  /** Its name is to go at the end of the names. */
  #newEntry(nameLength: number, node: number, hardlink: boolean): number {
    const entry = this.#entryCount++;
    const at = ENTRY_FIELDS * entry;
    if (at + ENTRY_FIELDS > this.#entries.length) this.#entries = withRoom(this.#entries, at + ENTRY_FIELDS);
    this.#entries[at + NAME_START] = this.#namesLength;
    this.#entries[at + NAME_LENGTH] = nameLength;
    this.setTarget(entry, node, hardlink);
    this.#namesLength += nameLength;
    if (this.#namesLength > this.#names.byteLength)
      this.#names = viewOf(withRoom(bufferOf(this.#names), this.#namesLength));
    return entry;
  }
}
