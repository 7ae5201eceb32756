/* Turns commit streams and earlier maps into the maps and the filter of a new cache. */
import { damaged, hasCode, rethrowUnexpected, withContext } from '../../errors.js';
import { type Checksum, checksumOf, type VerityDigest } from '../../formats/ids.js';
import { MiB } from '../../formats/limits.js';
import { parseCommit } from '../../formats/ostree/commit.js';
import { BloomFilter } from '../../formats/repository/bloom-filter.js';
import { parseTableWithoutFiles } from '../../formats/repository/commit-table.js';
import { encodeObjectMap, mergeObjectMaps, ObjectMap } from '../../formats/repository/object-map.js';
import type { Splitstream } from '../../formats/repository/splitstream.js';
import type { StoredObject } from '../../formats/repository/stored-object.js';
import { abbreviate, sum } from '../../text.js';
import { attachToCommit, encodeFileMap, OBJECT_MAP_REF, openCommit, readCommitStream } from '../commits.js';
import { MappedObject, readObject } from '../objects.js';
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
  readonly #begin: () => Promise<Transaction>;
  readonly #mapped: MappedObject[] = [];
  readonly #streams: VerityDigest[] = [];
  /** Oldest first. */
  readonly #added: Record<MapKind, Part[]> = { files: [], directories: [] };

  /** `begin` gives the transaction, and is called only when there is something to write. */
  constructor(repository: Repository, begin: () => Promise<Transaction>) {
    this.#repository = repository;
    this.#begin = begin;
  }

  /** Also gives the commit's stream a map, if it has none or a damaged one. */
  async addCommit(id: Checksum, streamDigest: VerityDigest): Promise<void> {
    const { algorithm } = this.#repository;
    const stream = readCommitStream(this.#repository, id);
    let files = this.#openIfIntact(stream.namedRefs.get(OBJECT_MAP_REF));
    let indexed = streamDigest;
    if (!files) {
      files = this.#inMemory(encodeFileMap(openCommit(id, stream), algorithm));
      const transaction = await this.#begin();
      const map = await transaction.addObject(files.map.bytes);
      indexed = await attachToCommit(transaction, id, stream, OBJECT_MAP_REF, map);
    }
    this.#accumulate('directories', this.#inMemory(encodeObjectMap(directoriesOf(id, stream, files.map), algorithm)));
    this.#accumulate('files', files);
    this.#streams.push(indexed);
  }

  get isEmpty(): boolean {
    return this.#streams.length === 0;
  }

  /** The added commits as one new map of each kind, in front of those of `base`. Throws if `base` is damaged. */
  async build(base: Manifest | null): Promise<Manifest> {
    const newest = { files: this.#mergeAdded('files'), directories: this.#mergeAdded('directories') };
    const earlier = (kind: MapKind): Part[] => (base?.maps[kind] ?? []).map((digest) => this.#open(digest));
    const merged = (kind: MapKind): Part[] =>
      mergeFullTiers([newest[kind], ...earlier(kind)], (parts) => this.#merge(parts));
    const parts = { files: merged('files'), directories: merged('directories') };

    const filter =
      (base && this.#extendFilter(base.filter, Object.values(newest))) ?? newFilter(Object.values(parts).flat());

    const transaction = await this.#begin();
    const maps: Manifest['maps'] = { files: [], directories: [] };
    for (const kind of MAP_KINDS) {
      for (const { stored, map } of parts[kind])
        maps[kind].push(stored?.digest ?? (await transaction.addObject(map.bytes)));
    }
    const streams = [...(base?.streams ?? []), ...this.#streams];
    return { streams, filter: await transaction.addObject(filter.bytes), maps };
  }

  close(): void {
    for (const object of this.#mapped.splice(0)) object.close();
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

  #mergeAdded(kind: MapKind): Part {
    const [only, ...others] = this.#added[kind];
    // A single commit's own map serves as it is, and costs no space.
    const merged = only && others.length === 0 ? only : this.#consume(this.#added[kind].toReversed());
    this.#added[kind] = [merged];
    return merged;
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
  #extendFilter(digest: VerityDigest, parts: Part[]): BloomFilter | null {
    const filter = new BloomFilter(readObject(this.#repository, digest));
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

  #openIfIntact(digest: VerityDigest | undefined): Part | null {
    try {
      const part = digest ? this.#open(digest) : null;
      part?.stored?.verify();
      return part;
    } catch (error) {
      rethrowUnexpected(error);
      return null;
    }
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
    for (const { map } of parts)
      map.forEachBucket((first, count) => filter.addEach(map.bytes, first, count, map.entrySize));
  });
}

function newFilter(parts: Part[]): BloomFilter {
  const entries = sum(parts, ({ map }) => map.size);
  const filter = BloomFilter.create(Math.max(MIN_FILTER_CAPACITY, FILTER_HEADROOM * entries));
  addIds(filter, parts);
  return filter;
}

/** The dirtrees and dirmetas of a commit, whose stream is checked as `openCommit` would. */
function directoriesOf(id: Checksum, stream: Splitstream, files: ObjectMap): Map<Checksum, StoredObject> {
  try {
    const table = parseTableWithoutFiles(stream, files);
    const { data } = table.objects.get(table.commit) as StoredObject;
    parseCommit(data);
    if (checksumOf(data) !== id) throw damaged('its stream holds another commit');
    table.objects.delete(table.commit);
    return table.objects;
  } catch (error) {
    throw withContext(
      hasCode(error, 'MALFORMED') ? damaged(error.problem) : error,
      `cannot read commit ${abbreviate(id)}`,
    );
  }
}
