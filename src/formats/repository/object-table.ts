/*
 * OSTree objects in memory, one to a row. A pull, a commit's tree, its stream, its map and its image all speak of
 * objects by these row numbers; hex is for paths and messages. A row may be known by its id alone, with no object yet.
 */
import { IdSet } from '../byte-sets.js';
import { EMPTY } from '../bytes.js';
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
  readonly #slabs: Buffer[] = [EMPTY];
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

  /** The buffer that has a row's data. This and the five below are for rows that are not absent. */
  slabOf(row: number): Buffer {
    return this.#slabs[this.#records[FIELDS * row + SLAB] as number] as Buffer;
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
    const start = this.startOf(row);
    return this.slabOf(row).subarray(start, start + this.lengthOf(row));
  }

  copyData(row: number, target: Buffer, at: number): void {
    const start = this.startOf(row);
    copyBytes(this.slabOf(row), start, start + this.lengthOf(row), target, at);
  }

  objectOf(row: number): StoredObject {
    const digest = this.digestOf(row);
    return { data: this.dataOf(row), digest: digest === NONE ? null : (this.digests.hexOf(digest) as VerityDigest) };
  }

  /** Copies an object in, and returns its row. */
  put(id: Checksum, kind: ObjectKind, { data, digest }: StoredObject): number {
    const row = this.rowOf(id);
    this.set(row, kind, data, 0, data.length, digest ? this.digests.addHex(digest) : NONE);
    return row;
  }

  /** Gives a row a copy of these bytes. */
  set(row: number, kind: ObjectKind, source: Buffer, start: number, end: number, digest: number): void {
    const length = end - start;
    let slab = this.#open;
    let at = this.#filled;
    const { length: capacity } = this.#slabs[slab] as Buffer;
    if (at + length <= capacity) {
      this.#filled += length;
    } else if (length > MAX_SLAB_SIZE / 8) {
      [slab, at] = [this.addSlab(Buffer.allocUnsafeSlow(length)), 0];
    } else {
      const size = Math.min(MAX_SLAB_SIZE, Math.max(FIRST_SLAB_SIZE, 2 * capacity, length));
      [slab, at] = [this.addSlab(Buffer.allocUnsafeSlow(size)), 0];
      [this.#open, this.#filled] = [slab, length];
    }
    copyBytes(source, start, end, this.#slabs[slab] as Buffer, at);
    this.#record(row, kind, slab, at, length, digest);
  }

  /** Lends the table a buffer for `place` to refer to. */
  addSlab(bytes: Buffer): number {
    return this.#slabs.push(bytes) - 1;
  }

  /** Gives a row bytes that are in a slab already. Streams record no types, so the kind is told from the bytes. */
  place(row: number, slab: number, start: number, length: number, digest: number): void {
    const isFile = digest !== NONE || startsWithArchiveHeader(this.#slabs[slab] as Buffer, start, length);
    this.#record(row, isFile ? FILE : METADATA, slab, start, length, digest);
  }

  setKind(row: number, kind: ObjectKind | typeof ABSENT): void {
    if (this.kindOf(row) !== ABSENT) this.#records[FIELDS * row + KIND] = kind;
  }

  /** Takes in the objects of `other` that `accept` wants under their rows here. The two then share their data. */
  merge(other: ObjectTable, accept: (row: number) => boolean): void {
    const firstSlab = this.#slabs.length;
    for (const slab of other.#slabs) this.addSlab(slab);
    // With some to spare, so that what an update adds does not make the columns move.
    const count = other.size + (other.size >> 3);
    this.ids.reserve(count);
    this.digests.reserve(count);
    this.#records = withRoom(this.#records, FIELDS * (this.size + count));
    for (let theirs = 0; theirs < other.size; theirs++) {
      const kind = other.kindOf(theirs);
      if (kind === ABSENT) continue;
      const row = this.ids.addMember(other.ids, theirs);
      if (!accept(row)) continue;
      const slab = firstSlab + (other.#records[FIELDS * theirs + SLAB] as number);
      const digest = other.digestOf(theirs);
      const ours = digest === NONE ? NONE : this.digests.addMember(other.digests, digest);
      this.#record(row, kind, slab, other.startOf(theirs), other.lengthOf(theirs), ours);
    }
  }

  /** The rows that have an object, of one kind if that is given. */
  rows(kind?: ObjectKind): Int32Array {
    return selectRows(this.size, (row) =>
      kind === undefined ? this.kindOf(row) !== ABSENT : this.kindOf(row) === kind,
    );
  }

  /** The same rows in the order of their ids, each once. */
  sort(rows: ArrayLike<number>): Int32Array {
    const { bytes } = this.ids;
    const keys = new Float64Array(rows.length);
    for (let index = 0; index < rows.length; index++) {
      const row = rows[index] as number;
      const at = row * CHECKSUM_SIZE;
      keys[index] = sortKey(
        ((bytes[at] as number) << 16) | ((bytes[at + 1] as number) << 8) | (bytes[at + 2] as number),
        row,
      );
    }
    return new Int32Array(sortByRank(keys, (a, b) => compareIds(bytes, a * CHECKSUM_SIZE, bytes, b * CHECKSUM_SIZE)));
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
