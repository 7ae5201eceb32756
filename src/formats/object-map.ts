/*
 * A sorted map from OSTree ids to stored objects, searched in place. Little-endian; offsets count from
 * the start of the file.
 *
 *   header      256 u64: the offset of each bucket. Bucket b holds the ids whose first byte is b
 *   bucket      u64 count, then that many entries, ascending by id
 *   entry       32-byte id; fs-verity digest, or zeros for none; u64 offset and u64 size of its extra data
 *   extra data  after the buckets, each piece 8-byte aligned: the object's data
 */
import { malformed } from '../errors.js';
import { alignUp, readUint64, writeUint64 } from './bytes.js';
import { type Algorithm, CHECKSUM_SIZE, type Checksum, checksumAt, DIGEST_SIZE, digestAt } from './ids.js';
import { tooLarge } from './limits.js';
import type { StoredObject } from './stored-object.js';

const BUCKETS = 256;
const HEADER_SIZE = BUCKETS * 8;
const EMPTY_MAP_SIZE = HEADER_SIZE + BUCKETS * 8;
/** One Buffer must hold it. That is some 30 million files. */
const MAX_MAP_SIZE = 4000 * 1024 * 1024;

function entrySizeOf(algorithm: Algorithm): number {
  return CHECKSUM_SIZE + DIGEST_SIZE[algorithm] + 16;
}

/** Ids are hashes, so the first word nearly always decides. */
function compareIds(a: Buffer, aAt: number, b: Buffer, bAt: number): number {
  for (let offset = 0; offset < CHECKSUM_SIZE; offset += 4) {
    const difference = a.readUInt32BE(aAt + offset) - b.readUInt32BE(bAt + offset);
    if (difference !== 0) return difference;
  }
  return 0;
}

/** Reads nothing until asked, and checks each offset as it uses it. An entry is known by its offset. */
export class ObjectMap {
  readonly bytes: Buffer;
  readonly algorithm: Algorithm;
  readonly entrySize: number;

  constructor(bytes: Buffer, algorithm: Algorithm) {
    if (bytes.length < EMPTY_MAP_SIZE) throw malformed('the object map is shorter than its header');
    this.bytes = bytes;
    this.algorithm = algorithm;
    this.entrySize = entrySizeOf(algorithm);
  }

  /** The offset of a bucket's first entry, and how many it has. */
  bucket(index: number): { first: number; count: number } {
    const first = readUint64(this.bytes, index * 8) + 8;
    if (first <= HEADER_SIZE || first > this.bytes.length) throw malformed('an object map bucket is out of bounds');
    const count = readUint64(this.bytes, first - 8);
    if (first + count * this.entrySize > this.bytes.length) throw malformed('an object map bucket is out of bounds');
    return { first, count };
  }

  get size(): number {
    let total = 0;
    for (let index = 0; index < BUCKETS; index++) total += this.bucket(index).count;
    return total;
  }

  /** The entry for a 32-byte id, or -1. */
  find(id: Buffer): number {
    const { first, count } = this.bucket(id[0] as number);
    for (let low = 0, high = count; low < high; ) {
      const middle = (low + high) >>> 1;
      const entry = first + middle * this.entrySize;
      const order = compareIds(this.bytes, entry, id, 0);
      if (order === 0) return entry;
      if (order < 0) low = middle + 1;
      else high = middle;
    }
    return -1;
  }

  /** In ascending order of id. */
  forEachEntry(visit: (entry: number) => void): void {
    for (let index = 0; index < BUCKETS; index++) {
      const { first, count } = this.bucket(index);
      for (let position = 0; position < count; position++) visit(first + position * this.entrySize);
    }
  }

  idOf(entry: number): Checksum {
    return checksumAt(this.bytes, entry);
  }

  dataSizeOf(entry: number): number {
    const size = readUint64(this.bytes, entry + this.entrySize - 8);
    if (size > this.bytes.length) throw malformed('an object map entry is out of bounds');
    return size;
  }

  copyData(entry: number, target: Buffer, at: number): void {
    const start = readUint64(this.bytes, entry + this.entrySize - 16);
    const end = start + this.dataSizeOf(entry);
    if (end > this.bytes.length) throw malformed('an object map entry is out of bounds');
    this.bytes.copy(target, at, start, end);
  }

  /** A copy, which stays valid when the map's memory goes. */
  objectOf(entry: number): StoredObject {
    const data = Buffer.allocUnsafe(this.dataSizeOf(entry));
    this.copyData(entry, data, 0);
    const digest = digestAt(this.bytes, entry + CHECKSUM_SIZE, this.algorithm);
    return { data, digest: /^0+$/.test(digest) ? null : digest };
  }
}

/** What `layOut` needs to know about each item that becomes an entry. */
interface EntrySource<T> {
  dataSize(item: T): number;
  /** Writes the id and digest at `entry`, and the data at `data`. */
  write(item: T, target: Buffer, entry: number, data: number): void;
}

function layOut<T>(buckets: T[][], source: EntrySource<T>, algorithm: Algorithm): Buffer {
  const entrySize = entrySizeOf(algorithm);
  let data = EMPTY_MAP_SIZE;
  let dataSize = 0;
  for (const bucket of buckets) {
    data += bucket.length * entrySize;
    for (const item of bucket) dataSize += alignUp(source.dataSize(item), 8);
  }
  if (data + dataSize > MAX_MAP_SIZE) throw tooLarge('the object map', MAX_MAP_SIZE);

  const bytes = Buffer.alloc(data + dataSize);
  let at = HEADER_SIZE;
  buckets.forEach((bucket, index) => {
    writeUint64(bytes, index * 8, at);
    writeUint64(bytes, at, bucket.length);
    at += 8;
    for (const item of bucket) {
      const size = source.dataSize(item);
      source.write(item, bytes, at, data);
      at += entrySize;
      writeUint64(bytes, at - 16, data);
      writeUint64(bytes, at - 8, size);
      data += alignUp(size, 8);
    }
  });
  return bytes;
}

export function encodeObjectMap(objects: ReadonlyMap<Checksum, StoredObject>, algorithm: Algorithm): Buffer {
  type Item = [Checksum, StoredObject];
  const buckets = Array.from({ length: BUCKETS }, (): Item[] => []);
  for (const item of objects) buckets[Number.parseInt(item[0].slice(0, 2), 16)]?.push(item);
  for (const bucket of buckets) bucket.sort((a, b) => (a[0] < b[0] ? -1 : 1));
  const source: EntrySource<Item> = {
    dataSize: (item: Item): number => item[1].data.length,
    write([id, object]: Item, target: Buffer, entry: number, data: number): void {
      target.write(id, entry, 'hex');
      if (object.digest) target.write(object.digest, entry + CHECKSUM_SIZE, 'hex');
      target.set(object.data, data);
    },
  };
  return layOut(buckets, source, algorithm);
}

/** The union of `maps`. Where several have an id, the earliest wins. */
export function mergeObjectMaps(maps: readonly ObjectMap[], algorithm: Algorithm): Buffer {
  // One number names an entry of any map, so a million of them make no objects.
  const mapOf = (item: number): ObjectMap => maps[Math.floor(item / 2 ** 32)] as ObjectMap;
  const entryOf = (item: number): number => item >>> 0;

  const mergeTwo = (left: number[], right: number[]): number[] => {
    const merged: number[] = [];
    let i = 0;
    let j = 0;
    while (i < left.length && j < right.length) {
      const a = left[i] as number;
      const b = right[j] as number;
      const order = compareIds(mapOf(a).bytes, entryOf(a), mapOf(b).bytes, entryOf(b));
      merged.push(order <= 0 ? a : b);
      if (order <= 0) i++;
      if (order >= 0) j++;
    }
    return merged.concat(left.slice(i), right.slice(j));
  };
  const mergeBucket = (bucket: number, from: number, to: number): number[] => {
    if (to - from > 1) {
      const middle = (from + to) >>> 1;
      return mergeTwo(mergeBucket(bucket, from, middle), mergeBucket(bucket, middle, to));
    }
    const items: number[] = [];
    const map = maps[from];
    if (!map) return items;
    const { first, count } = map.bucket(bucket);
    for (let position = 0; position < count; position++) items.push(from * 2 ** 32 + first + position * map.entrySize);
    return items;
  };

  const keySize = CHECKSUM_SIZE + DIGEST_SIZE[algorithm];
  const source: EntrySource<number> = {
    dataSize: (item: number): number => mapOf(item).dataSizeOf(entryOf(item)),
    write(item: number, target: Buffer, entry: number, data: number): void {
      mapOf(item).bytes.copy(target, entry, entryOf(item), entryOf(item) + keySize);
      mapOf(item).copyData(entryOf(item), target, data);
    },
  };
  const buckets = Array.from({ length: BUCKETS }, (_, bucket) => mergeBucket(bucket, 0, maps.length));
  return layOut(buckets, source, algorithm);
}
