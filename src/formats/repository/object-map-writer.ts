/* Writes object id maps: from the rows of a table, or by merging others. `object-map.ts` has the layout. */

import { sum } from '../../text.js';
import { alignUp } from '../bytes.js';
import { copyBytes, NONE } from '../columns.js';
import type { Algorithm, Checksum } from '../ids.js';
import { CHECKSUM_SIZE } from '../ids.js';
import { tooLarge } from '../limits.js';
import { type Encoding, encodeWhole, Output } from '../output.js';
import { BUCKETS, EMPTY_MAP_SIZE, entrySizeOf, MAP_HEADER_SIZE, type ObjectMap, rankOf } from './object-map.js';
import { FILE, ObjectTable } from './object-table.js';
import { compareIds, sortByRank, sortKey } from './rank-sort.js';
import type { StoredObject } from './stored-object.js';

/** One Buffer must hold it. That is some 30 million files. */
const MAX_MAP_SIZE = 4000 * 1024 * 1024;

/** The entries of a map that is to be written, by their positions in the order of ids. */
interface MapContent {
  /** How many are in each bucket. */
  counts: Uint32Array;
  dataSizeOf(position: number): number;
  /** The id and the digest. */
  writeKey(position: number, output: Output, at: number): void;
  writeData(position: number, output: Output, at: number): void;
}

/** Nothing in a map reaches 2^32, so the upper half of each u64 stays zero. */
function encodeMap({ counts, dataSizeOf, writeKey, writeData }: MapContent, algorithm: Algorithm): Encoding {
  const entrySize = entrySizeOf(algorithm);
  const total = sum(counts, (count) => count);
  const dataStart = EMPTY_MAP_SIZE + total * entrySize;
  let size = dataStart;
  for (let position = 0; position < total; position++) size += alignUp(dataSizeOf(position), 8);
  if (size > MAX_MAP_SIZE) throw tooLarge('the object map', MAX_MAP_SIZE);

  const output = new Output(size);
  let [next, data] = [0, dataStart];
  const writeEntry = (): void => {
    const at = output.append(entrySize);
    const dataSize = dataSizeOf(next);
    writeKey(next++, output, at);
    output.view.setUint32(at + entrySize - 16, data, true);
    output.view.setUint32(at + entrySize - 8, dataSize, true);
    data += alignUp(dataSize, 8);
  };
  function* chunks(): Generator<Buffer> {
    output.append(MAP_HEADER_SIZE);
    for (
      let bucket = 0, offset = MAP_HEADER_SIZE;
      bucket < BUCKETS;
      offset += 8 + entrySize * (counts[bucket++] as number)
    )
      output.view.setUint32(bucket * 8, offset, true);
    for (const count of counts) {
      const at = output.append(8);
      output.view.setUint32(at, count, true);
      yield* output.each(count, writeEntry);
    }
    yield* output.each(total, (position) =>
      writeData(position, output, output.append(alignUp(dataSizeOf(position), 8))),
    );
    yield* output.flush();
  }
  return { size, chunks: chunks() };
}

/** The map of these rows, which must be in the order of their ids. */
export function encodeRowMap(table: ObjectTable, rows: Int32Array): Encoding {
  const { ids, digests } = table;
  const counts = new Uint32Array(BUCKETS);
  for (let position = 0; position < rows.length; position++)
    (counts[ids.bytes[(rows[position] as number) * CHECKSUM_SIZE] as number] as number)++;
  const content: MapContent = {
    counts,
    dataSizeOf: (position) => table.lengthOf(rows[position] as number),
    writeKey(position: number, { view }: Output, at: number): void {
      const row = rows[position] as number;
      ids.copyMember(row, view, at);
      if (table.digestOf(row) !== NONE) digests.copyMember(table.digestOf(row), view, at + CHECKSUM_SIZE);
    },
    writeData: (position, { view }, at) => table.copyData(rows[position] as number, view, at),
  };
  return encodeMap(content, table.algorithm);
}

export function encodeObjectMap(objects: ReadonlyMap<Checksum, StoredObject>, algorithm: Algorithm): Buffer {
  const table = new ObjectTable(algorithm);
  for (const [id, object] of objects) table.put(id, FILE, object);
  return encodeWhole(encodeRowMap(table, table.sort(table.rows())));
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
    writeKey: (position, { view }, at) => mapOf(position).copyKey(union.entries[position] as number, view, at),
    writeData(position: number, { view }: Output, at: number): void {
      const map = mapOf(position);
      const entry = union.entries[position] as number;
      const start = map.dataStartOf(entry);
      copyBytes(map.view, start, start + map.dataSizeOf(entry), view, at);
    },
  };
  return encodeWhole(encodeMap(content, algorithm));
}
