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
import { sum } from '../../text.js';
import { alignUp, viewOf } from '../bytes.js';
import { type Algorithm, CHECKSUM_SIZE, type Checksum, checksumAt, DIGEST_SIZE, digestAt } from '../ids.js';
import { tooLarge } from '../limits.js';
import { RANKS, sortByRank, sortIds, sortKey } from './rank-sort.js';
import type { StoredObject } from './stored-object.js';

const BUCKETS = 256;
const HEADER_SIZE = BUCKETS * 8;
const EMPTY_MAP_SIZE = HEADER_SIZE + BUCKETS * 8;
/** One Buffer must hold it. That is some 30 million files. */
const MAX_MAP_SIZE = 4000 * 1024 * 1024;
/** Guesses from the id converge in fewer steps than this. Ids that are not uniform are then bisected. */
const MAX_GUESSES = 8;
/** Up to here, a loop copies faster than a call that first makes a view of the source. */
const SHORT_COPY = 256;

function entrySizeOf(algorithm: Algorithm): number {
  return CHECKSUM_SIZE + DIGEST_SIZE[algorithm] + 16;
}

/** Exact below 2^53, as `readUint64` is. */
function getUint64(view: DataView, at: number): number {
  const high = view.getUint32(at + 4, true);
  return high === 0 ? view.getUint32(at, true) : view.getUint32(at, true) + high * 2 ** 32;
}

/** An id's place within its bucket, out of `RANKS`: the three bytes after the first. */
function rankOf(bytes: Buffer, at: number): number {
  return ((bytes[at + 1] as number) << 16) | ((bytes[at + 2] as number) << 8) | (bytes[at + 3] as number);
}

export function compareIds(a: Buffer, aAt: number, b: Buffer, bAt: number): number {
  for (let offset = 0; offset < CHECKSUM_SIZE; offset++) {
    const difference = (a[aAt + offset] as number) - (b[bAt + offset] as number);
    if (difference !== 0) return difference;
  }
  return 0;
}

/** Reads nothing until asked, and checks each offset as it uses it. An entry is known by its offset. */
export class ObjectMap {
  readonly bytes: Buffer;
  readonly algorithm: Algorithm;
  readonly entrySize: number;
  readonly #view: DataView;

  constructor(bytes: Buffer, algorithm: Algorithm) {
    if (bytes.length < EMPTY_MAP_SIZE) throw malformed('the object map is shorter than its header');
    this.bytes = bytes;
    this.algorithm = algorithm;
    this.entrySize = entrySizeOf(algorithm);
    this.#view = viewOf(bytes);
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
    const first = this.#firstOf(id[at] as number);
    const count = this.#countAt(first);
    const rank = rankOf(id, at);
    const density = count / RANKS;
    let guess = (rank * density) | 0;
    for (let low = 0, high = count, step = 0; low < high; step++) {
      const position = step < MAX_GUESSES ? Math.max(low, Math.min(guess, high - 1)) : (low + high) >>> 1;
      const entry = first + position * this.entrySize;
      const distance = rank - rankOf(this.bytes, entry);
      const order = distance || compareIds(id, at, this.bytes, entry);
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
    const size = getUint64(this.#view, entry + this.entrySize - 8);
    if (size > this.bytes.length) throw malformed('an object map entry is out of bounds');
    return size;
  }

  /** Returns the data's size. */
  copyData(entry: number, target: Buffer, at: number): number {
    const { bytes } = this;
    const start = getUint64(this.#view, entry + this.entrySize - 16);
    const size = this.dataSizeOf(entry);
    if (start + size > bytes.length) throw malformed('an object map entry is out of bounds');
    if (size > SHORT_COPY) bytes.copy(target, at, start, start + size);
    else for (let offset = 0; offset < size; offset++) target[at + offset] = bytes[start + offset] as number;
    return size;
  }

  /** For a file's entry: the size in its header. */
  fileSizeOf(entry: number): number {
    const start = getUint64(this.#view, entry + this.entrySize - 16);
    if (start + 16 > this.bytes.length) throw malformed('an object map entry is out of bounds');
    return this.#view.getUint32(start + 8) * 2 ** 32 + this.#view.getUint32(start + 12);
  }

  hasDigest(entry: number): boolean {
    for (let at = entry + CHECKSUM_SIZE; at < entry + this.entrySize - 16; at++) if (this.bytes[at] !== 0) return true;
    return false;
  }

  /** The id and the digest. */
  copyKey(entry: number, target: DataView, at: number): void {
    for (let offset = 0; offset < this.entrySize - 16; offset += 4)
      target.setInt32(at + offset, this.#view.getInt32(entry + offset, true), true);
  }

  /** A copy, which stays valid when the map's memory goes. */
  objectOf(entry: number): StoredObject {
    const data = Buffer.allocUnsafe(this.dataSizeOf(entry));
    this.copyData(entry, data, 0);
    return { data, digest: this.hasDigest(entry) ? digestAt(this.bytes, entry + CHECKSUM_SIZE, this.algorithm) : null };
  }

  #firstOf(bucket: number): number {
    const first = getUint64(this.#view, bucket * 8) + 8;
    if (first <= HEADER_SIZE || first > this.bytes.length) throw malformed('an object map bucket is out of bounds');
    return first;
  }

  #countAt(first: number): number {
    const count = getUint64(this.#view, first - 8);
    if (first + count * this.entrySize > this.bytes.length) throw malformed('an object map bucket is out of bounds');
    return count;
  }
}

/** Lays out a map whose size is known. Nothing in one reaches 2^32, so the upper half of each u64 stays zero. */
class MapWriter {
  readonly bytes: Buffer;
  readonly view: DataView;
  readonly #dataStart: number;
  readonly #entrySize: number;

  /** `dataSize` counts the padding too. */
  constructor(entries: number, dataSize: number, algorithm: Algorithm) {
    this.#entrySize = entrySizeOf(algorithm);
    this.#dataStart = EMPTY_MAP_SIZE + entries * this.#entrySize;
    if (this.#dataStart + dataSize > MAX_MAP_SIZE) throw tooLarge('the object map', MAX_MAP_SIZE);
    this.bytes = Buffer.alloc(this.#dataStart + dataSize);
    this.view = viewOf(this.bytes);
  }

  /** `write` puts the nth id and digest at `entry` and their data at `data`, and returns the size of that. */
  writeBuckets(counts: Uint32Array, write: (position: number, entry: number, data: number) => number): void {
    const { view } = this;
    let at = HEADER_SIZE;
    let data = this.#dataStart;
    let position = 0;
    counts.forEach((count, bucket) => {
      view.setUint32(bucket * 8, at, true);
      view.setUint32(at, count, true);
      at += 8;
      for (const end = position + count; position < end; position++) {
        const size = write(position, at, data);
        at += this.#entrySize;
        view.setUint32(at - 16, data, true);
        view.setUint32(at - 8, size, true);
        data += alignUp(size, 8);
      }
    });
  }
}

export function encodeObjectMap(objects: ReadonlyMap<Checksum, StoredObject>, algorithm: Algorithm): Buffer {
  const ids = [...objects.keys()];
  const values = [...objects.values()];
  const counts = new Uint32Array(BUCKETS);
  for (const id of ids) (counts[Number.parseInt(id.slice(0, 2), 16)] as number)++;
  const dataSize = sum(values, ({ data }) => alignUp(data.length, 8));
  const order = sortIds(ids);

  const writer = new MapWriter(ids.length, dataSize, algorithm);
  writer.writeBuckets(counts, (position, entry, data) => {
    const index = order[position] as number;
    const object = values[index] as StoredObject;
    writer.bytes.write(ids[index] as string, entry, 'hex');
    if (object.digest) writer.bytes.write(object.digest, entry + CHECKSUM_SIZE, 'hex');
    writer.bytes.set(object.data, data);
    return object.data.length;
  });
  return writer.bytes;
}

/** Entries of several maps, in two arrays, so that a million of them make no objects. */
class EntryList {
  readonly sources: Uint32Array;
  readonly entries: Uint32Array;
  length = 0;

  constructor(capacity: number) {
    this.sources = new Uint32Array(capacity);
    this.entries = new Uint32Array(capacity);
  }

  push(source: number, entry: number): void {
    this.sources[this.length] = source;
    this.entries[this.length++] = entry;
  }
}

/** Adds one bucket of the union of `maps` to `union`. Returns the size of its data. */
function mergeBucket(maps: readonly ObjectMap[], bucket: number, union: EntryList): number {
  const ranges = maps.map((map) => map.bucket(bucket));
  const keys = new Float64Array(sum(ranges, ({ count }) => count));
  const all = new EntryList(keys.length);
  ranges.forEach(({ first, count }, source) => {
    const { bytes, entrySize } = maps[source] as ObjectMap;
    for (let position = 0, entry = first; position < count; position++, entry += entrySize) {
      keys[all.length] = sortKey(rankOf(bytes, entry), all.length);
      all.push(source, entry);
    }
  });

  const mapOf = (index: number): ObjectMap => maps[all.sources[index] as number] as ObjectMap;
  const order = sortByRank(keys, (a, b) =>
    compareIds(mapOf(a).bytes, all.entries[a] as number, mapOf(b).bytes, all.entries[b] as number),
  );
  let dataSize = 0;
  for (let position = 0; position < order.length; position++) {
    const index = order[position] as number;
    const entry = all.entries[index] as number;
    union.push(all.sources[index] as number, entry);
    dataSize += alignUp(mapOf(index).dataSizeOf(entry), 8);
  }
  return dataSize;
}

/** The union of `maps`, in one pass however many they are. Where several have an id, the earliest wins. */
export function mergeObjectMaps(maps: readonly ObjectMap[], algorithm: Algorithm): Buffer {
  const union = new EntryList(sum(maps, ({ size }) => size));
  const counts = new Uint32Array(BUCKETS);
  let dataSize = 0;
  for (let bucket = 0; bucket < BUCKETS; bucket++) {
    const before = union.length;
    dataSize += mergeBucket(maps, bucket, union);
    counts[bucket] = union.length - before;
  }

  const writer = new MapWriter(union.length, dataSize, algorithm);
  writer.writeBuckets(counts, (position, entry, data) => {
    const map = maps[union.sources[position] as number] as ObjectMap;
    const from = union.entries[position] as number;
    map.copyKey(from, writer.view, entry);
    return map.copyData(from, writer.bytes, data);
  });
  return writer.bytes;
}
