/* Turns commit streams and earlier maps into the maps and the filter of a new cache. */
import { rethrowUnexpected } from '../../errors.js';
import { BloomFilter } from '../../formats/bloom-filter.js';
import type { CommitTree } from '../../formats/commit-tree.js';
import { CHECKSUM_SIZE, type Checksum, type VerityDigest } from '../../formats/ids.js';
import { encodeObjectMap, mergeObjectMaps, ObjectMap } from '../../formats/object-map.js';
import type { StoredObject } from '../../formats/stored-object.js';
import { attachToCommit, encodeFileMap, OBJECT_MAP_REF, openCommit, readCommitStream } from '../commits.js';
import { MappedObject, readObject } from '../objects.js';
import type { Transaction } from '../transaction.js';
import { MAP_KINDS, type Manifest, type MapKind } from './manifest.js';
import { mergeFullTiers } from './tiers.js';

/** A new filter has room for as many ids again, so rebuilding it costs constant time per id. */
const FILTER_HEADROOM = 2;
const MIN_FILTER_CAPACITY = 4096;

interface Part {
  map: ObjectMap;
  size: number;
  /** Set if the map is an object already. */
  stored: MappedObject | null;
}

/** Whatever is copied out of a stored map is verified, or damage would end up under a valid name. */
export class CacheBuilder {
  readonly #transaction: Transaction;
  readonly #mapped: MappedObject[] = [];
  readonly #streams: VerityDigest[] = [];
  readonly #added: Record<MapKind, Part[]> = { files: [], directories: [] };

  constructor(transaction: Transaction) {
    this.#transaction = transaction;
  }

  /** Also gives the commit's stream a map, if it has none or a damaged one. */
  async addCommit(id: Checksum, streamDigest: VerityDigest): Promise<void> {
    const { repository } = this.#transaction;
    const stream = readCommitStream(repository, id);
    const tree = openCommit(id, stream);
    let files = this.#openIfIntact(stream.namedRefs.get(OBJECT_MAP_REF));
    let indexed = streamDigest;
    if (!files) {
      files = this.#inMemory(encodeFileMap(tree, repository.algorithm));
      const map = await this.#transaction.addObject(files.map.bytes);
      indexed = await attachToCommit(this.#transaction, id, stream, OBJECT_MAP_REF, map);
    }
    this.#accumulate(
      'directories',
      this.#inMemory(encodeObjectMap(directoriesOf(tree, files.map), repository.algorithm)),
    );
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
    const maps: Manifest['maps'] = { files: [], directories: [] };
    for (const kind of MAP_KINDS) {
      for (const { stored, map } of parts[kind])
        maps[kind].push(stored?.digest ?? (await this.#transaction.addObject(map.bytes)));
    }
    const streams = [...(base?.streams ?? []), ...this.#streams];
    return { streams, filter: await this.#transaction.addObject(filter.bytes), maps };
  }

  close(): void {
    for (const object of this.#mapped.splice(0)) object.close();
  }

  /** Merging as they come keeps hundreds of commits from being in memory at once. */
  #accumulate(kind: MapKind, part: Part): void {
    this.#added[kind] = mergeFullTiers([part, ...this.#added[kind]], (parts) => this.#consume(parts));
  }

  #mergeAdded(kind: MapKind): Part {
    const [only, ...others] = this.#added[kind];
    // A single commit's own map serves as it is, and costs no space.
    const merged = only && others.length === 0 ? only : this.#consume(this.#added[kind]);
    this.#added[kind] = [merged];
    return merged;
  }

  #consume(parts: Part[]): Part {
    const merged = this.#merge(parts);
    for (const { stored } of parts) stored?.close();
    return merged;
  }

  #merge(parts: Part[]): Part {
    const { algorithm } = this.#transaction.repository;
    const maps = parts.map(({ map }) => map);
    return this.#inMemory(verified(parts, () => mergeObjectMaps(maps, algorithm)));
  }

  /** Null if the filter has no room for them. */
  #extendFilter(digest: VerityDigest, parts: Part[]): BloomFilter | null {
    const filter = new BloomFilter(readObject(this.#transaction.repository, digest));
    addIds(filter, parts);
    return filter.count <= filter.capacity ? filter : null;
  }

  #inMemory(bytes: Buffer): Part {
    const map = new ObjectMap(bytes, this.#transaction.repository.algorithm);
    return { map, size: map.size, stored: null };
  }

  #open(digest: VerityDigest): Part {
    const stored = new MappedObject(this.#transaction.repository, digest);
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
    for (const { map } of parts) map.forEachEntry((entry) => filter.add(map.bytes, entry));
  });
}

function newFilter(parts: Part[]): BloomFilter {
  const entries = parts.reduce((sum, { size }) => sum + size, 0);
  const filter = BloomFilter.create(Math.max(MIN_FILTER_CAPACITY, FILTER_HEADROOM * entries));
  addIds(filter, parts);
  return filter;
}

/** A stream records no types, but what is neither the commit nor a file is a dirtree or a dirmeta. */
function directoriesOf(tree: CommitTree, files: ObjectMap): Map<Checksum, StoredObject> {
  const directories = new Map<Checksum, StoredObject>();
  const key = Buffer.alloc(CHECKSUM_SIZE);
  for (const [id, object] of tree.objects) {
    if (object.digest || id === tree.id) continue;
    key.write(id, 'hex');
    if (files.find(key) < 0) directories.set(id, object);
  }
  return directories;
}
