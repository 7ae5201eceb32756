/* Writes object id maps: from the rows of a table, or by merging others. `object-map.ts` has the layout. */

import { sum } from '../../text.js';
import { alignUp, viewOf } from '../bytes.js';
import { copyBytes } from '../columns.js';
import type { Algorithm, Checksum } from '../ids.js';
import { CHECKSUM_SIZE, DIGEST_SIZE, idBytes } from '../ids.js';
import { tooLarge } from '../limits.js';
import { type Encoding, encodeWhole, Output } from '../output.js';
import { BUCKETS, EMPTY_MAP_SIZE, entrySizeOf, MAP_HEADER_SIZE, type ObjectMap, rankOf } from './object-map.js';
import type { ObjectTable } from './object-table.js';
import { compareIds, sortByRank, sortKey } from './rank-sort.js';
import type { StoredObject } from './stored-object.js';

/** One Buffer must hold it. That is some 30 million files. */
const MAX_MAP_SIZE = 4000 * 1024 * 1024;

/** The data of this many entries is copied at once. */
const DATA_BATCH = 512;

/** The entries of a map that is to be written, by their positions in the order of ids. */
interface MapContent {
  /** How many are in each bucket. */
  counts: Uint32Array;
  dataSizeOf(position: number): number;
  /** Writes the id and the digest of each entry from `first` up to `end`. `target` starts with the first. */
  writeKeys(first: number, end: number, target: Buffer): void;
  /** The same for their data, each at the next multiple of 8. */
  writeData(first: number, end: number, target: Buffer): void;
}

/** Nothing in a map reaches 2^32, so the upper half of each u64 stays zero. */
function encodeMap({ counts, dataSizeOf, writeKeys, writeData }: MapContent, algorithm: Algorithm): Encoding {
  const entrySize = entrySizeOf(algorithm);
  const total = sum(counts, (count) => count);
  const dataStart = EMPTY_MAP_SIZE + total * entrySize;
  let size = dataStart;
  for (let position = 0; position < total; position++) size += alignUp(dataSizeOf(position), 8);
  if (size > MAX_MAP_SIZE) throw tooLarge('the object map', MAX_MAP_SIZE);

  const output = new Output(size);
  let [next, data] = [0, dataStart];
  const writeBucket = (bucket: number): void => {
    const end = next + (counts[bucket] as number);
    let at = output.append(8 + (end - next) * entrySize) + 8;
    output.view.setUint32(at - 8, end - next, true);
    writeKeys(next, end, output.bytes.subarray(at));
    for (; next < end; next++, at += entrySize) {
      const dataSize = dataSizeOf(next);
      output.view.setUint32(at + entrySize - 16, data, true);
      output.view.setUint32(at + entrySize - 8, dataSize, true);
      data += alignUp(dataSize, 8);
    }
  };
  const writeBatch = (batch: number): void => {
    const [first, end] = [batch * DATA_BATCH, Math.min(total, (batch + 1) * DATA_BATCH)];
    let length = 0;
    for (let position = first; position < end; position++) length += alignUp(dataSizeOf(position), 8);
    const at = output.append(length);
    writeData(first, end, output.bytes.subarray(at));
  };
  function* chunks(): Generator<Buffer> {
    output.append(MAP_HEADER_SIZE);
    for (
      let bucket = 0, offset = MAP_HEADER_SIZE;
      bucket < BUCKETS;
      offset += 8 + entrySize * (counts[bucket++] as number)
    )
      output.view.setUint32(bucket * 8, offset, true);
    yield* output.each(BUCKETS, writeBucket);
    yield* output.each(Math.ceil(total / DATA_BATCH), writeBatch);
    yield* output.flush();
  }
  return { size, chunks: chunks() };
}

/** The map of these rows, which must be in the order of their ids. */
export function encodeRowMap(table: ObjectTable, rows: Int32Array): Encoding {
  const { ids, digests } = table;
  const entrySize = entrySizeOf(table.algorithm);
  const counts = new Uint32Array(BUCKETS);
  for (let position = 0; position < rows.length; position++)
    (counts[ids.bytes[(rows[position] as number) * CHECKSUM_SIZE] as number] as number)++;
  const content: MapContent = {
    counts,
    dataSizeOf: (position) => table.lengthOf(rows[position] as number),
    writeKeys(first: number, end: number, target: Buffer): void {
      const some = rows.subarray(first, end);
      ids.copyMembers(some, target, entrySize);
      digests.copyMembers(table.digestsOf(some), target.subarray(CHECKSUM_SIZE), entrySize);
    },
    writeData: (first, end, target) => table.copyData(rows.subarray(first, end), target),
  };
  return encodeMap(content, table.algorithm);
}

/** It makes no table, whose rows only the addon can copy. */
export function encodeObjectMap(objects: ReadonlyMap<Checksum, StoredObject>, algorithm: Algorithm): Buffer {
  const entries = [...objects]
    .map(([id, object]) => ({ id: idBytes(id), ...object }))
    .sort((a, b) => a.id.compare(b.id));
  const counts = new Uint32Array(BUCKETS);
  for (const { id } of entries) (counts[id.readUInt8(0)] as number)++;
  const content: MapContent = {
    counts,
    dataSizeOf: (position) => (entries[position] as StoredObject).data.length,
    writeKeys(first: number, end: number, target: Buffer): void {
      for (const [index, { id, digest }] of entries.slice(first, end).entries()) {
        const at = index * entrySizeOf(algorithm);
        id.copy(target, at);
        if (digest) target.write(digest, at + CHECKSUM_SIZE, DIGEST_SIZE[algorithm], 'hex');
      }
    },
    writeData(first: number, end: number, target: Buffer): void {
      let at = 0;
      for (const { data } of entries.slice(first, end)) {
        target.set(data, at);
        at += alignUp(data.length, 8);
      }
    },
  };
  return encodeWhole(encodeMap(content, algorithm));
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

/** Adds one bucket of the union of `maps` to `union`. Returns how many entries that is. */
function mergeBucket(maps: readonly ObjectMap[], bucket: number, union: EntryList): number {
  const ranges = maps.map((map) => map.bucket(bucket));
  const keys = new Float64Array(sum(ranges, ({ count }) => count));
  const all = new EntryList(keys.length);
  ranges.forEach(({ first, count }, source) => {
    const { view, entrySize } = maps[source] as ObjectMap;
    for (let position = 0, entry = first; position < count; position++, entry += entrySize) {
      keys[all.length] = sortKey(rankOf(view, entry), all.length);
      all.push(source, entry);
    }
  });

  const mapOf = (index: number): ObjectMap => maps[all.sources[index] as number] as ObjectMap;
  const order = sortByRank(keys, (a, b) =>
    compareIds(mapOf(a).view, all.entries[a] as number, mapOf(b).view, all.entries[b] as number),
  );
  for (let position = 0; position < order.length; position++) {
    const index = order[position] as number;
    union.push(all.sources[index] as number, all.entries[index] as number);
  }
  return order.length;
}

/** The union of `maps`, in one pass however many they are. Where several have an id, the earliest wins. */
export function mergeObjectMaps(maps: readonly ObjectMap[], algorithm: Algorithm): Buffer {
  const union = new EntryList(sum(maps, ({ size }) => size));
  const mapOf = (position: number): ObjectMap => maps[union.sources[position] as number] as ObjectMap;
  const content: MapContent = {
    counts: Uint32Array.from({ length: BUCKETS }, (_, bucket) => mergeBucket(maps, bucket, union)),
    dataSizeOf: (position) => mapOf(position).dataSizeOf(union.entries[position] as number),
    writeKeys(first: number, end: number, target: Buffer): void {
      const view = viewOf(target);
      for (let position = first; position < end; position++)
        mapOf(position).copyKey(union.entries[position] as number, view, (position - first) * entrySizeOf(algorithm));
    },
    writeData(first: number, end: number, target: Buffer): void {
      const view = viewOf(target);
      for (let position = first, at = 0; position < end; position++) {
        const [map, entry] = [mapOf(position), union.entries[position] as number];
        const [start, size] = [map.dataStartOf(entry), map.dataSizeOf(entry)];
        copyBytes(map.view, start, start + size, view, at);
        at += alignUp(size, 8);
      }
    },
  };
  return encodeWhole(encodeMap(content, algorithm));
}
