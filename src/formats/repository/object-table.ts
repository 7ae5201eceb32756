/*
 * OSTree objects in memory, one to a row. A pull, a commit's tree, its stream, its map and its image all speak of
 * objects by these row numbers; hex is for paths and messages. A row may be known by its id alone, with no object yet.
 */

import { gatherPieces } from '../../native/gather.js';
import { releaseMemory } from '../../native/mapping.js';
import { sum } from '../../text.js';
import { IdSet } from '../byte-sets.js';
import { EMPTY, viewOf } from '../bytes.js';
import { copyBytes, NONE, selectRows, withRoom } from '../columns.js';
import { type Algorithm, CHECKSUM_SIZE, type Checksum, DIGEST_SIZE, type VerityDigest } from '../ids.js';
import { archiveHeaderSize, startsWithArchiveHeader } from '../ostree/file.js';
import { DirtreeEntries } from './dirtree-entries.js';
import { compareIds, sortByRank, sortKey } from './rank-sort.js';
import type { StoredObject } from './stored-object.js';
import { isInlineSize } from './stored-object.js';

export const ABSENT = 0;
export const METADATA = 1;
export const FILE = 2;

export type ObjectKind = typeof METADATA | typeof FILE;

/** The fields of a row's record. */
const [KIND, SLAB, START, LENGTH, DIGEST, FIELDS] = [0, 1, 2, 3, 4, 5];
const FIRST_SLAB_SIZE = 4096;
const MAX_SLAB_SIZE = 2 ** 20;

export class ObjectTable {
  readonly algorithm: Algorithm;
  readonly ids: IdSet;
  /** Of the objects that hold the content of files. Several rows may share one. */
  readonly digests: IdSet;
  readonly entries: DirtreeEntries = new DirtreeEntries(this);
  #records: Int32Array;
  /** The objects' data. A slab never moves, so views of it stay valid. */
  readonly #slabs: DataView[] = [viewOf(EMPTY)];
  /** The slab that is being filled. */
  #open = 0;
  #filled = 0;

  /** Ids and digests that are given become the first rows and digests, without a copy. */
  constructor(algorithm: Algorithm, ids?: Buffer, digests?: Buffer) {
    this.algorithm = algorithm;
    this.ids = new IdSet(CHECKSUM_SIZE, ids);
    this.digests = new IdSet(DIGEST_SIZE[algorithm], digests);
    this.#records = new Int32Array(FIELDS * this.ids.size);
  }

  /** How many rows there are. */
  get size(): number {
    return this.ids.size;
  }

  /** The memory that the objects' data lies in. */
  get dataBytes(): number {
    return sum(this.#slabs, ({ byteLength }) => byteLength);
  }

  /** The row of an id, which is made if need be. */
  rowOf(id: Checksum): number {
    return this.ids.addHex(id);
  }

  idOf(row: number): Checksum {
    return this.ids.hexOf(row) as Checksum;
  }

  kindOf(row: number): number {
    const at = FIELDS * row + KIND;
    return at >= 0 && at < this.#records.length ? (this.#records[at] as number) : ABSENT;
  }

  /** The slab that has a row's data. This and the five below are for rows that are not absent. */
  slabOf(row: number): DataView {
    return this.#slabs[this.#records[FIELDS * row + SLAB] as number] as DataView;
  }

  startOf(row: number): number {
    return this.#records[FIELDS * row + START] as number;
  }

  lengthOf(row: number): number {
    return this.#records[FIELDS * row + LENGTH] as number;
  }

  /** A member of `digests`, or NONE. */
  digestOf(row: number): number {
    return this.#records[FIELDS * row + DIGEST] as number;
  }

  /** For a file: the size in its header. */
  fileSizeOf(row: number): number {
    return archiveHeaderSize(this.slabOf(row), this.startOf(row), this.lengthOf(row));
  }

  dataOf(row: number): Buffer {
    const { buffer, byteOffset } = this.slabOf(row);
    return Buffer.from(buffer, byteOffset + this.startOf(row), this.lengthOf(row));
  }

  /** Copies the data of these rows to `target`, each to the next multiple of 8. */
  copyData(rows: Int32Array, target: Buffer): void {
    const records = this.#records;
    const pieces = new Int32Array(3 * rows.length);
    for (let index = 0; index < rows.length; index++) {
      const at = FIELDS * (rows[index] as number);
      pieces[3 * index] = records[at + SLAB] as number;
      pieces[3 * index + 1] = records[at + START] as number;
      pieces[3 * index + 2] = records[at + LENGTH] as number;
    }
    gatherPieces(this.#slabs, pieces, target);
    releaseMemory(pieces);
  }

  /** `digestOf` for each of these rows. */
  digestsOf(rows: Int32Array): Int32Array {
    const digests = new Int32Array(rows.length);
    for (let index = 0; index < rows.length; index++) digests[index] = this.digestOf(rows[index] as number);
    return digests;
  }

  objectOf(row: number): StoredObject {
    const digest = this.digestOf(row);
    return { data: this.dataOf(row), digest: digest === NONE ? null : (this.digests.hexOf(digest) as VerityDigest) };
  }

  /** Copies an object in, and returns its row. */
  put(id: Checksum, kind: ObjectKind, { data, digest }: StoredObject): number {
    const row = this.rowOf(id);
    this.set(row, kind, viewOf(data), 0, data.length, digest ? this.digests.addHex(digest) : NONE);
    return row;
  }

  /** Gives a row a copy of these bytes. */
  set(row: number, kind: ObjectKind, source: DataView, start: number, end: number, digest: number): void {
    const length = end - start;
    let slab = this.#open;
    let at = this.#filled;
    const capacity = (this.#slabs[slab] as DataView).byteLength;
    if (at + length <= capacity) {
      this.#filled += length;
    } else if (length > MAX_SLAB_SIZE / 8) {
      [slab, at] = [this.addSlab(Buffer.allocUnsafeSlow(length)), 0];
    } else {
      const size = Math.min(MAX_SLAB_SIZE, Math.max(FIRST_SLAB_SIZE, 2 * capacity, length));
      [slab, at] = [this.addSlab(Buffer.allocUnsafeSlow(size)), 0];
      [this.#open, this.#filled] = [slab, length];
    }
    copyBytes(source, start, end, this.#slabs[slab] as DataView, at);
    this.#record(row, kind, slab, at, length, digest);
  }

  /** Lends the table a buffer for `place` to refer to. */
  addSlab(bytes: Buffer): number {
    return this.#slabs.push(viewOf(bytes)) - 1;
  }

  /** Gives a row bytes that are in a slab already. Streams record no types, so the kind is told from the bytes. */
  place(row: number, slab: number, start: number, length: number, digest: number): void {
    const isFile = digest !== NONE || startsWithArchiveHeader(this.#slabs[slab] as DataView, start, length);
    this.#record(row, isFile ? FILE : METADATA, slab, start, length, digest);
  }

  setKind(row: number, kind: ObjectKind | typeof ABSENT): void {
    if (this.kindOf(row) !== ABSENT) this.#records[FIELDS * row + KIND] = kind;
  }

  /**
   * Takes in the objects of `other`, but for those that are here, and those whose rows here are `refused`. The two then
   * share their data. Returns the rows that it gave objects.
   */
  merge(other: ObjectTable, refused: (row: number) => boolean): Int32Array {
    const [firstSlab, firstRow] = [this.#slabs.length, this.size];
    for (const slab of other.#slabs) this.#slabs.push(slab);
    const [rows, digests] = [this.ids.merge(other.ids), this.digests.merge(other.digests)];
    this.#records = withRoom(this.#records, FIELDS * (this.ids.bytes.length / CHECKSUM_SIZE));
    const [ours, theirs] = [this.#records, other.#records];
    let count = 0;
    for (let index = 0, from = 0; index < rows.length && from < theirs.length; index++, from += FIELDS) {
      const row = rows[index] as number;
      const to = FIELDS * row;
      if (theirs[from + KIND] === ABSENT || (row < firstRow && (ours[to + KIND] !== ABSENT || refused(row)))) continue;
      const digest = theirs[from + DIGEST] as number;
      ours[to + KIND] = theirs[from + KIND] as number;
      ours[to + SLAB] = firstSlab + (theirs[from + SLAB] as number);
      ours[to + START] = theirs[from + START] as number;
      ours[to + LENGTH] = theirs[from + LENGTH] as number;
      ours[to + DIGEST] = digest === NONE ? NONE : (digests[digest] as number);
      rows[count++] = row;
    }
    return rows.subarray(0, count);
  }

  /** Gives back the memory of its records. It must not be used again, but a table that it was merged into is untouched. */
  release(): void {
    releaseMemory(this.#records);
  }

  /** The rows that have an object, of one kind if that is given. */
  rows(kind?: ObjectKind): Int32Array {
    return selectRows(this.size, (row) =>
      kind === undefined ? this.kindOf(row) !== ABSENT : this.kindOf(row) === kind,
    );
  }

  /** The same rows in the order of their ids, each once. */
  sort(rows: ArrayLike<number>): Int32Array {
    const { view } = this.ids;
    const keys = new Float64Array(rows.length);
    for (let index = 0; index < rows.length; index++) {
      const row = rows[index] as number;
      keys[index] = sortKey(view.getUint32(row * CHECKSUM_SIZE) >>> 8, row);
    }
    return new Int32Array(sortByRank(keys, (a, b) => compareIds(view, a * CHECKSUM_SIZE, view, b * CHECKSUM_SIZE)));
  }

  #record(row: number, kind: number, slab: number, start: number, length: number, digest: number): void {
    const at = FIELDS * row;
    if (at >= this.#records.length) this.#records = withRoom(this.#records, at + FIELDS);
    const records = this.#records;
    records[at + KIND] = kind;
    records[at + SLAB] = slab;
    records[at + START] = start;
    records[at + LENGTH] = length;
    records[at + DIGEST] = digest;
  }
}

/** Whether a new commit can take a file as it is. An image must not depend on which program stored the file first. */
export function followsInlineRule(table: ObjectTable, row: number): boolean {
  return isInlineSize(table.fileSizeOf(row), table.algorithm) === (table.digestOf(row) === NONE);
}
