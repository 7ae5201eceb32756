/*
 * A sorted map from OSTree ids to stored objects, searched in place. Little-endian; offsets count from
 * the start of the file.
 *
 *   header      256 u64: the offset of each bucket. Bucket b holds the ids whose first byte is b
 *   bucket      u64 count, then that many entries, ascending by id
 *   entry       32-byte id; fs-verity digest, or zeros for none; u64 offset and u64 size of its extra data
 *   extra data  after the buckets, each piece 8-byte aligned: the object's data
 */
import { malformed } from '../../errors.js';
import { viewOf } from '../bytes.js';
import { compareBytes, copyBytes, NONE } from '../columns.js';
import { type Algorithm, CHECKSUM_SIZE, type Checksum, checksumAt, DIGEST_SIZE, digestAt } from '../ids.js';
import type { ObjectKind, ObjectTable } from './object-table.js';
import { compareIds, RANKS } from './rank-sort.js';
import type { StoredObject } from './stored-object.js';

export const BUCKETS = 256;
export const MAP_HEADER_SIZE: number = BUCKETS * 8;
export const EMPTY_MAP_SIZE: number = MAP_HEADER_SIZE + BUCKETS * 8;
/** Guesses from the id converge in fewer steps than this. Ids that are not uniform are then bisected. */
const MAX_GUESSES = 8;

const KEY = Buffer.alloc(CHECKSUM_SIZE);
const KEY_VIEW = viewOf(KEY);

export function entrySizeOf(algorithm: Algorithm): number {
  return CHECKSUM_SIZE + DIGEST_SIZE[algorithm] + 16;
}

/** Exact below 2^53, as `readUint64` is. */
function getUint64(view: DataView, at: number): number {
  const high = view.getUint32(at + 4, true);
  return high === 0 ? view.getUint32(at, true) : view.getUint32(at, true) + high * 2 ** 32;
}

/** An id's place within its bucket, out of `RANKS`: the three bytes after the first. */
export function rankOf(bytes: DataView, at: number): number {
  return bytes.getInt32(at) & (RANKS - 1);
}

/** Reads nothing until asked, and checks each offset as it uses it. An entry is known by its offset. */
export class ObjectMap {
  readonly bytes: Buffer;
  readonly algorithm: Algorithm;
  readonly entrySize: number;
  readonly view: DataView;

  constructor(bytes: Buffer, algorithm: Algorithm) {
    if (bytes.length < EMPTY_MAP_SIZE) throw malformed('the object map is shorter than its header');
    this.bytes = bytes;
    this.algorithm = algorithm;
    this.entrySize = entrySizeOf(algorithm);
    this.view = viewOf(bytes);
  }

  /** The offset of a bucket's first entry, and how many it has. */
  bucket(index: number): { first: number; count: number } {
    const first = this.#firstOf(index);
    return { first, count: this.#countAt(first) };
  }

  get size(): number {
    let total = 0;
    for (let index = 0; index < BUCKETS; index++) total += this.#countAt(this.#firstOf(index));
    return total;
  }

  /** The entry for the 32-byte id at `at`, or -1. Ids are uniform, so the distance between two tells how far to go. */
  find(id: Buffer, at = 0): number {
    for (let offset = 0; offset < CHECKSUM_SIZE; offset++) KEY[offset] = id[at + offset] as number;
    return this.findAt(KEY_VIEW, 0);
  }

  /** The same, for an id in a view. */
  findAt(id: DataView, at: number): number {
    const first = this.#firstOf(id.getUint8(at));
    const count = this.#countAt(first);
    const rank = rankOf(id, at);
    const density = count / RANKS;
    let guess = (rank * density) | 0;
    for (let low = 0, high = count, step = 0; low < high; step++) {
      const position = step < MAX_GUESSES ? Math.max(low, Math.min(guess, high - 1)) : (low + high) >>> 1;
      const entry = first + position * this.entrySize;
      const distance = rank - rankOf(this.view, entry);
      const order = distance || compareIds(id, at, this.view, entry);
      if (order === 0) return entry;
      if (order > 0) low = position + 1;
      else high = position;
      guess = position + ((distance * density) | 0);
    }
    return -1;
  }

  forEachBucket(visit: (first: number, count: number) => void): void {
    for (let index = 0; index < BUCKETS; index++) {
      const first = this.#firstOf(index);
      visit(first, this.#countAt(first));
    }
  }

  /** In ascending order of id. */
  forEachEntry(visit: (entry: number) => void): void {
    this.forEachBucket((first, count) => {
      for (let position = 0; position < count; position++) visit(first + position * this.entrySize);
    });
  }

  idOf(entry: number): Checksum {
    return checksumAt(this.bytes, entry);
  }

  dataSizeOf(entry: number): number {
    const size = getUint64(this.view, entry + this.entrySize - 8);
    if (size > this.bytes.length) throw malformed('an object map entry is out of bounds');
    return size;
  }

  /** Returns the data's size. */
  copyData(entry: number, target: Buffer, at: number): number {
    const start = this.dataStartOf(entry);
    const size = this.dataSizeOf(entry);
    this.bytes.copy(target, at, start, start + size);
    return size;
  }

  /** Gives a row of a table a copy of an entry's object. */
  copyToRow(entry: number, table: ObjectTable, row: number, kind: ObjectKind): void {
    const start = this.dataStartOf(entry);
    const digest = this.hasDigest(entry) ? table.digests.add(this.view, entry + CHECKSUM_SIZE) : NONE;
    table.set(row, kind, this.view, start, start + this.dataSizeOf(entry), digest);
  }

  /** Whether the map has a row's id, with its digest and as much data. */
  hasRow(table: ObjectTable, row: number): boolean {
    const entry = this.findAt(table.ids.view, row * CHECKSUM_SIZE);
    if (entry < 0 || this.dataSizeOf(entry) !== table.lengthOf(row)) return false;
    const digest = table.digestOf(row);
    const { view, width } = table.digests;
    return digest === NONE || compareBytes(this.view, entry + CHECKSUM_SIZE, width, view, digest * width, width) === 0;
  }

  /** For a file's entry: the size in its header. */
  fileSizeOf(entry: number): number {
    const start = getUint64(this.view, entry + this.entrySize - 16);
    if (start + 16 > this.bytes.length) throw malformed('an object map entry is out of bounds');
    return this.view.getUint32(start + 8) * 2 ** 32 + this.view.getUint32(start + 12);
  }

  hasDigest(entry: number): boolean {
    for (let at = entry + CHECKSUM_SIZE; at < entry + this.entrySize - 16; at += 4)
      if (this.view.getInt32(at) !== 0) return true;
    return false;
  }

  /** The id and the digest. */
  copyKey(entry: number, target: DataView, at: number): void {
    copyBytes(this.view, entry, entry + this.entrySize - 16, target, at);
  }

  /** A copy, which stays valid when the map's memory goes. */
  objectOf(entry: number): StoredObject {
    const data = Buffer.allocUnsafe(this.dataSizeOf(entry));
    this.copyData(entry, data, 0);
    return { data, digest: this.hasDigest(entry) ? digestAt(this.bytes, entry + CHECKSUM_SIZE, this.algorithm) : null };
  }

  dataStartOf(entry: number): number {
    const start = getUint64(this.view, entry + this.entrySize - 16);
    if (start + this.dataSizeOf(entry) > this.bytes.length) throw malformed('an object map entry is out of bounds');
    return start;
  }

  #firstOf(bucket: number): number {
    const first = getUint64(this.view, bucket * 8) + 8;
    if (first <= MAP_HEADER_SIZE || first > this.bytes.length) throw malformed('an object map bucket is out of bounds');
    return first;
  }

  #countAt(first: number): number {
    const count = getUint64(this.view, first - 8);
    if (first + count * this.entrySize > this.bytes.length) throw malformed('an object map bucket is out of bounds');
    return count;
  }
}
