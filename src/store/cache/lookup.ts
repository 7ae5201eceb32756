/*
 * Answers "is this OSTree object stored already?" without opening any commit: the Bloom filter first,
 * then the maps, then a check of what was found. Damage only ever turns a hit into a miss.
 */
import { readFileSync } from 'node:fs';
import { problemOf, rethrowUnexpected } from '../../errors.js';
import { CHECKSUM_SIZE, type Checksum, checksumOf, type VerityDigest } from '../../formats/ids.js';
import { BloomFilter } from '../../formats/repository/bloom-filter.js';
import { ObjectMap } from '../../formats/repository/object-map.js';
import {
  fileChecksum,
  parseStoredFile,
  type StoredObject,
  storedFileSize,
} from '../../formats/repository/stored-object.js';
import { isReusable, MappedObject, objectPath } from '../objects.js';
import type { Repository } from '../repository.js';
import { type CacheParts, type MapKind, readCacheParts } from './manifest.js';
import { countHit } from './search-order.js';

/** Opening and reading one small file takes about as long as hashing this many bytes. */
const COST_PER_CHECK = 32 * 1024;

interface OpenMap {
  object: MappedObject;
  map: ObjectMap;
  /** What checking single hits has cost so far, in bytes hashed. */
  spent: number;
  hits: number;
}

export class Cache {
  /** The first damage that was met. The next update then rebuilds the cache. */
  damage: string | null = null;
  readonly #repository: Repository;
  readonly #mapped: MappedObject[] = [];
  #parts: CacheParts | null;
  #maps: Partial<Record<MapKind, OpenMap[]>> = {};
  readonly #key = Buffer.alloc(CHECKSUM_SIZE);
  #filter: BloomFilter | null = null;

  /** Maps the filter and reads none of it, so the size of the store does not matter. Never fails on damage. */
  constructor(repository: Repository) {
    this.#repository = repository;
    const parts = this.#tolerate(() => readCacheParts(repository));
    this.#parts = parts;
    if (parts) this.#filter = this.#tolerate(() => new BloomFilter(this.#open(parts.filter).bytes));
  }

  /** A file whose content is still in the repository. */
  findFile(id: Checksum): StoredObject | null {
    return this.#search('files', id, (source, object) => this.#isUsableFile(source, id, object));
  }

  /** The bytes of a dirtree or a dirmeta. */
  findDirectory(id: Checksum): Buffer | null {
    const isRight = (source: OpenMap, { data }: StoredObject): boolean => {
      if (checksumOf(data) === id) return true;
      source.object.verify();
      return false;
    };
    return this.#search('directories', id, isRight)?.data ?? null;
  }

  close(): void {
    for (const object of this.#mapped.splice(0)) object.close();
    this.#filter = null;
    this.#parts = null;
    this.#maps = {};
  }

  #open(digest: VerityDigest): MappedObject {
    const object = new MappedObject(this.#repository, digest);
    this.#mapped.push(object);
    return object;
  }

  /** Newest first, until hits reorder them. They are not opened before an id has passed the filter. */
  #mapsOf(kind: MapKind): OpenMap[] {
    this.#maps[kind] ??= (this.#parts?.maps[kind] ?? []).flatMap((digest) => this.#openMap(digest) ?? []);
    return this.#maps[kind];
  }

  #openMap(digest: VerityDigest): OpenMap | null {
    return this.#tolerate(() => {
      const object = this.#open(digest);
      return { object, map: new ObjectMap(object.bytes, this.#repository.algorithm), spent: 0, hits: 0 };
    });
  }

  #search(
    kind: MapKind,
    id: Checksum,
    accept: (source: OpenMap, object: StoredObject) => boolean,
  ): StoredObject | null {
    this.#key.write(id, 'hex');
    if (this.#filter && !this.#filter.mayContain(this.#key)) return null;
    for (const source of this.#mapsOf(kind)) {
      try {
        const entry = source.map.find(this.#key);
        const object = entry < 0 ? null : source.map.objectOf(entry);
        if (!object || !accept(source, object)) continue;
        countHit(this.#mapsOf(kind), source);
        return object;
      } catch (error) {
        this.damage ??= problemOf(error);
        this.#maps[kind] = this.#mapsOf(kind).filter((other) => other !== source);
      }
    }
    return null;
  }

  /**
   * A hit can be trusted through its map's digest or through its own checksum. The first is paid once and
   * the second for each hit, so hits are checked singly until that would cost more than the map, and then
   * the map is checked. The total is never above twice the cheaper way.
   */
  #isUsableFile(source: OpenMap, id: Checksum, object: StoredObject): boolean {
    source.spent += storedFileSize(object) + COST_PER_CHECK;
    const trustMap = source.object.checked || source.spent >= source.map.bytes.length;
    if (trustMap) source.object.verify();

    if (isReusable(this.#repository, object) && (trustMap || this.#matchesChecksum(id, object))) return true;
    // Either the file or the map is at fault, and only the map's fault calls for a rebuild.
    source.object.verify();
    return false;
  }

  #matchesChecksum(id: Checksum, object: StoredObject): boolean {
    try {
      const file = parseStoredFile(object);
      const content = file.digest ? readFileSync(objectPath(this.#repository, file.digest)) : (file.inline as Buffer);
      return fileChecksum(file, content) === id;
    } catch (error) {
      rethrowUnexpected(error);
      return false;
    }
  }

  #tolerate<T>(attempt: () => T): T | null {
    try {
      return attempt();
    } catch (error) {
      this.damage ??= problemOf(error);
      return null;
    }
  }
}
