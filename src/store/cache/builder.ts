/* Turns commit streams and earlier maps into the maps and the filter of a new cache. */
import { rethrowUnexpected } from '../../errors.js';
import { filterRows } from '../../formats/columns.js';
import { CHECKSUM_SIZE, type Checksum, type VerityDigest } from '../../formats/ids.js';
import { MiB } from '../../formats/limits.js';
import { encodeWhole } from '../../formats/output.js';
import { BloomFilter } from '../../formats/repository/bloom-filter.js';
import { ObjectMap } from '../../formats/repository/object-map.js';
import { encodeRowMap, mergeObjectMaps } from '../../formats/repository/object-map-writer.js';
import { FILE, METADATA, type ObjectTable } from '../../formats/repository/object-table.js';
import { sum } from '../../text.js';
import type { StoredCommit } from '../commits.js';
import {
  commitStreamDigest,
  encodeFileMap,
  OBJECT_MAP_REF,
  openCommit,
  readCommitStream,
  writeCommitStream,
} from '../commits.js';
import { MappedObject, objectFault, readObject } from '../objects.js';
import type { Repository } from '../repository.js';
import type { Transaction } from '../write/transaction.js';
import { MAP_KINDS, type Manifest, type MapKind } from './manifest.js';
import { mergeFullTiers } from './tiers.js';

/** A new filter has room for as many ids again, so rebuilding it costs constant time per id. */
const FILTER_HEADROOM = 2;
const MIN_FILTER_CAPACITY = 4096;
/** The maps of added commits wait to be merged until there are this many bytes of them, at the least. */
const MERGE_BATCH = 32 * MiB;
/** Well below the kernel's limit on mappings. */
const MAX_WAITING = 1024;
const LARGE_ENTRY = 256;
/** A tier of this many bytes is merged however little memory there is. */
const ALWAYS_MERGED = 4 * MiB;

interface Part {
  map: ObjectMap;
  /** For tiers: its entries, or more where they are large, as dirtrees can be. */
  size: number;
  /** Set if the map is an object already. */
  stored: MappedObject | null;
}

/** Whatever is copied out of a stored map is verified, or damage would end up under a valid name. */
export class CacheBuilder {
  readonly #repository: Repository;
  readonly #base: Manifest | null;
  readonly #earlier: Record<MapKind, Part[]>;
  readonly #filter: BloomFilter | null;
  readonly #begin: () => Promise<Transaction>;
  readonly #mapped: MappedObject[] = [];
  readonly #streams: VerityDigest[] = [];
  /** Oldest first. */
  readonly #added: Record<MapKind, Part[]> = { files: [], directories: [] };

  /**
   * The new cache extends `base`, if there is one, and this throws if that is damaged. `begin` gives the transaction,
   * and is called only when there is something to write.
   */
  constructor(repository: Repository, base: Manifest | null, begin: () => Promise<Transaction>) {
    this.#repository = repository;
    this.#base = base;
    this.#begin = begin;
    try {
      const open = (kind: MapKind): Part[] => (base?.maps[kind] ?? []).map((digest) => this.#open(digest));
      this.#earlier = { files: open('files'), directories: open('directories') };
      this.#filter = base && new BloomFilter(readObject(repository, base.filter));
    } catch (error) {
      this.close();
      throw error;
    }
  }

  /** Also gives the commit's stream a map, if it has none or a damaged one. */
  async addCommit(id: Checksum, streamDigest: VerityDigest, justStored?: StoredCommit): Promise<void> {
    const { algorithm } = this.#repository;
    let indexed = streamDigest;
    let stored = justStored?.stream === streamDigest ? justStored : undefined;
    if (!stored) {
      const stream = readCommitStream(this.#repository, id);
      const tree = openCommit(id, stream, algorithm);
      let map = stream.namedRefs.get(OBJECT_MAP_REF);
      if (!map || objectFault(this.#repository, map)) {
        const encoding = encodeFileMap(tree);
        const transaction = await this.#begin();
        map = await transaction.addObject(encoding);
        const namedRefs = new Map(stream.namedRefs).set(OBJECT_MAP_REF, map);
        indexed = await writeCommitStream(transaction, id, { ...stream, namedRefs });
        await transaction.commit();
      }
      const commit = tree.table.rowOf(id);
      const rows = filterRows(tree.table.rows(), (row) => row !== commit);
      stored = { table: tree.table, rows, map, stream: indexed };
    }
    this.#addRows(stored);
    this.#streams.push(indexed);
  }

  get isEmpty(): boolean {
    return this.#streams.length === 0;
  }

  /** What the added commits bring, as one new map of each kind, in front of the earlier ones. */
  async build(): Promise<Manifest> {
    const newest = { files: this.#mergeAdded('files'), directories: this.#mergeAdded('directories') };
    const transaction = await this.#begin();
    // A merged map is made in memory. Without room for it, lookups only have more maps to search.
    const fits = (parts: Part[]): boolean =>
      sum(parts, ({ map }) => map.bytes.length) <= Math.max(ALWAYS_MERGED, transaction.memory.spare / 2);
    const merged = (kind: MapKind): Part[] =>
      mergeFullTiers([...newest[kind], ...this.#earlier[kind]], (parts) => this.#merge(parts), fits);
    const parts = { files: merged('files'), directories: merged('directories') };
    const filter = this.#extendFilter(Object.values(newest).flat()) ?? newFilter(Object.values(parts).flat());

    const maps: Manifest['maps'] = { files: [], directories: [] };
    for (const kind of MAP_KINDS) {
      for (const { stored, map } of parts[kind])
        maps[kind].push(stored?.digest ?? (await transaction.addObject(map.bytes)));
    }
    const streams = [...(this.#base?.streams ?? []), ...this.#streams];
    return { streams, filter: await transaction.addObject(filter.bytes), maps };
  }

  close(): void {
    for (const object of this.#mapped.splice(0)) object.close();
  }

  /** A commit that is mostly new has its own map serve, which costs no space. Of any other, the new rows are copied. */
  #addRows({ table, rows, map, inherited }: StoredCommit): void {
    const isIndexed = (commit: Checksum): boolean =>
      this.#base?.streams.includes(commitStreamDigest(this.#repository, commit) as VerityDigest) === true;
    const others = inherited?.commits.every(isIndexed) ? filterRows(rows, (row) => inherited.rows[row] !== 1) : rows;
    const files = filterRows(others, (row) => table.kindOf(row) === FILE);
    const directories = filterRows(others, (row) => table.kindOf(row) === METADATA);
    const copy = (kind: MapKind, fresh: Int32Array): void => {
      // The first cache has a map of each kind, even if it is empty.
      if (fresh.length > 0 || !this.#base)
        this.#accumulate(kind, this.#inMemory(encodeWhole(encodeRowMap(table, fresh))));
    };
    const freshFiles = this.#unindexed('files', table, files);
    if (2 * freshFiles.length > rows.length - directories.length) this.#accumulate('files', this.#open(map));
    else copy('files', freshFiles);
    copy('directories', this.#unindexed('directories', table, directories));
  }

  /** The earlier maps are not verified for this. A lookup that meets damage in one has the cache rebuilt. */
  #unindexed(kind: MapKind, table: ObjectTable, rows: Int32Array): Int32Array {
    const filter = this.#filter;
    if (!filter) return rows;
    const maps = this.#earlier[kind].toSorted((a, b) => b.size - a.size).map(({ map }) => map);
    const isIndexed = (row: number): boolean => {
      if (!filter.mayContain(table.ids.bytes, row * CHECKSUM_SIZE)) return false;
      for (const map of maps) if (map.hasRow(table, row)) return true;
      return false;
    };
    try {
      return filterRows(rows, (row) => !isIndexed(row));
    } catch (error) {
      // It is no fault of the commit's. Indexing it all again is always right.
      rethrowUnexpected(error);
      return rows;
    } finally {
      for (const { stored } of this.#earlier[kind]) stored?.trim();
    }
  }

  /**
   * Merging on the way keeps hundreds of commits from being in memory at once. Waiting until they are
   * as large as what was merged before keeps the total work linear.
   */
  #accumulate(kind: MapKind, part: Part): void {
    const parts = this.#added[kind];
    parts.push(part);
    const earlier = (parts[0] as Part).map.bytes.length;
    const waiting = sum(parts, ({ map }) => map.bytes.length) - earlier;
    if (waiting >= Math.max(MERGE_BATCH, earlier) || parts.length >= MAX_WAITING) this.#mergeAdded(kind);
  }

  /** Leaves one part, or none if nothing was added. */
  #mergeAdded(kind: MapKind): Part[] {
    if (this.#added[kind].length > 1) this.#added[kind] = [this.#consume(this.#added[kind].toReversed())];
    return this.#added[kind];
  }

  #consume(parts: Part[]): Part {
    const merged = this.#merge(parts);
    for (const { stored } of parts) stored?.close();
    return merged;
  }

  #merge(parts: Part[]): Part {
    const { algorithm } = this.#repository;
    const maps = parts.map(({ map }) => map);
    return this.#inMemory(verified(parts, () => mergeObjectMaps(maps, algorithm)));
  }

  /** Null if the filter has no room for them. */
  #extendFilter(parts: Part[]): BloomFilter | null {
    const filter = this.#filter;
    if (!filter) return null;
    addIds(filter, parts);
    return filter.count <= filter.capacity ? filter : null;
  }

  #inMemory(bytes: Buffer): Part {
    const map = new ObjectMap(bytes, this.#repository.algorithm);
    return { map, size: Math.max(map.size, bytes.length / LARGE_ENTRY), stored: null };
  }

  #open(digest: VerityDigest): Part {
    const stored = new MappedObject(this.#repository, digest);
    this.#mapped.push(stored);
    return { ...this.#inMemory(stored.bytes), stored };
  }
}

/** Checks before reading, against rot, and after, against a page that could not be read. */
function verified<T>(parts: Part[], read: () => T): T {
  for (const { stored } of parts) stored?.verify();
  const result = read();
  for (const { stored } of parts) stored?.verify();
  return result;
}

function addIds(filter: BloomFilter, parts: Part[]): void {
  verified(parts, () => {
    for (const { map, stored } of parts) {
      map.forEachBucket((first, count) => filter.addEach(map.bytes, first, count, map.entrySize));
      stored?.trim();
    }
  });
}

function newFilter(parts: Part[]): BloomFilter {
  const entries = sum(parts, ({ map }) => map.size);
  const filter = BloomFilter.create(Math.max(MIN_FILTER_CAPACITY, FILTER_HEADROOM * entries));
  addIds(filter, parts);
  return filter;
}
