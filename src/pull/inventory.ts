import { checkTableSize, tableCost } from '../formats/commit-table.js';
import type { Checksum } from '../formats/ids.js';
import type { StoredObject } from '../formats/stored-object.js';
import type { Cache } from '../store/cache/lookup.js';
import type { Journal, Salvage } from './journal.js';

/** The objects that a pull need not fetch: what the cache has, and what this run or an interrupted one got. */
export class Inventory {
  readonly #cache: Cache;
  readonly #journal: Journal | null;
  readonly #metadata: Map<Checksum, Buffer>;
  readonly #files: Map<Checksum, StoredObject>;
  /** Files that came in since `takeFetched`. */
  #fetched = new Set<Checksum>();
  #fetchedCost = 0;

  constructor(cache: Cache, journal: Journal | null, salvage?: Salvage) {
    this.#cache = cache;
    this.#journal = journal;
    this.#metadata = salvage?.metadata ?? new Map();
    this.#files = salvage?.files ?? new Map();
  }

  findMetadata(id: Checksum): Buffer | null {
    const bytes = this.#metadata.get(id) ?? this.#cache.findDirectory(id);
    if (bytes) this.#metadata.set(id, bytes);
    return bytes;
  }

  findFile(id: Checksum): StoredObject | null {
    const object = this.#files.get(id) ?? this.#cache.findFile(id);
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

  /** Ends one commit's account. */
  takeFetched(): Set<Checksum> {
    const fetched = this.#fetched;
    this.#fetched = new Set();
    this.#fetchedCost = 0;
    return fetched;
  }

  /** Stops a commit whose metadata could never be stored before it fills the memory. */
  #count(object: StoredObject): void {
    this.#fetchedCost += tableCost(object);
    checkTableSize(this.#fetchedCost);
  }
}
