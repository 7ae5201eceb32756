import { rethrowUnexpected } from '../errors.js';
import { type Checksum, checksumOf } from '../formats/ids.js';
import type { CommitObject } from '../formats/ostree/commit.js';
import { checkTableSize, tableCost } from '../formats/repository/commit-table.js';
import { CommitTree } from '../formats/repository/commit-tree.js';
import type { StoredObject } from '../formats/repository/stored-object.js';
import type { Cache } from '../store/cache/lookup.js';
import { loadCommit } from '../store/commits.js';
import { isReusable } from '../store/objects.js';
import type { Repository } from '../store/repository.js';
import type { Journal, RecoveredObjects } from './journal.js';

/** The objects that a pull need not fetch: what the cache has, and what this run or an interrupted one got. */
export class Inventory {
  readonly #repository: Repository;
  readonly #cache: Cache;
  readonly #journal: Journal | null;
  readonly #metadata: Map<Checksum, Buffer>;
  readonly #files: Map<Checksum, StoredObject>;
  readonly #distrusted = new Set<Checksum>();
  /** Stored commits to look in when the cache misses, each loaded when first needed. */
  readonly #fallbacks = new Map<Checksum, Map<Checksum, StoredObject> | null>();
  /** Files that came in since `takeFetched`. */
  #fetched = new Set<Checksum>();
  #fetchedCost = 0;

  constructor(repository: Repository, cache: Cache, journal: Journal | null, { metadata, files }: RecoveredObjects) {
    this.#repository = repository;
    this.#cache = cache;
    this.#journal = journal;
    this.#metadata = metadata;
    this.#files = files;
  }

  treeOf({ id, bytes }: CommitObject): CommitTree {
    return new CommitTree({ commit: id, objects: new Map([[id, { data: bytes, digest: null }]]) });
  }

  findMetadata(id: Checksum): Buffer | null {
    const bytes =
      this.#metadata.get(id) ??
      this.#cache.findDirectory(id) ??
      this.#inFallbacks(id, ({ data }) => checksumOf(data) === id)?.data;
    if (bytes) this.#metadata.set(id, bytes);
    return bytes ?? null;
  }

  findFile(id: Checksum): StoredObject | null {
    const known = this.#files.get(id);
    if (known || this.#distrusted.has(id)) return known ?? null;
    // A stream records no types, but only metadata hashes to its id.
    const isUsable = (found: StoredObject): boolean =>
      checksumOf(found.data) !== id && isReusable(this.#repository, found);
    const object = this.#cache.findFile(id) ?? this.#inFallbacks(id, isUsable);
    if (object) this.#files.set(id, object);
    return object;
  }

  /** What is added must have been checked against its id. */
  addMetadata(id: Checksum, data: Buffer): void {
    this.#count({ data, digest: null });
    this.#metadata.set(id, data);
    this.#journal?.recordMetadata(id, data);
  }

  addFile(id: Checksum, object: StoredObject): void {
    this.#count(object);
    this.#files.set(id, object);
    this.#fetched.add(id);
    this.#journal?.recordFile(id, object);
  }

  /** The stored copy of this file is known to be wrong. */
  distrust(id: Checksum): void {
    this.#distrusted.add(id);
    this.#files.delete(id);
  }

  /** For a commit whose objects must be found even if the cache has lost them. */
  fallBackOn(commit: Checksum): void {
    if (!this.#fallbacks.has(commit)) this.#fallbacks.set(commit, null);
  }

  get fetchedCount(): number {
    return this.#fetched.size;
  }

  /** Ends one commit's account. */
  takeFetched(): Set<Checksum> {
    const fetched = this.#fetched;
    this.#fetched = new Set();
    this.#fetchedCost = 0;
    return fetched;
  }

  #inFallbacks(id: Checksum, accept: (object: StoredObject) => boolean): StoredObject | null {
    for (const [commit, loaded] of this.#fallbacks) {
      const object = (loaded ?? this.#load(commit)).get(id);
      if (object && accept(object)) return object;
    }
    return null;
  }

  #load(commit: Checksum): Map<Checksum, StoredObject> {
    let objects = new Map<Checksum, StoredObject>();
    try {
      objects = loadCommit(this.#repository, commit).objects;
    } catch (error) {
      rethrowUnexpected(error);
    }
    this.#fallbacks.set(commit, objects);
    return objects;
  }

  /** Stops a commit whose metadata could never be stored before it fills the memory. */
  #count(object: StoredObject): void {
    this.#fetchedCost += tableCost(object);
    checkTableSize(this.#fetchedCost);
  }
}
