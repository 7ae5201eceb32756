/*
 * Answers "is this OSTree object stored already?" without opening any commit: the Bloom filter first,
 * then the maps, then a check of what was found. Damage only ever turns a hit into a miss.
 */
import { createHash } from 'node:crypto';
import { ifPossible, problemOf } from '../../errors.js';
import { NONE } from '../../formats/columns.js';
import { CHECKSUM_SIZE, type Checksum, checksumOf, type VerityDigest } from '../../formats/ids.js';
import { encodeHashedHeader } from '../../formats/ostree/file.js';
import { BloomFilter } from '../../formats/repository/bloom-filter.js';
import { ObjectMap } from '../../formats/repository/object-map.js';
import { ABSENT, FILE, followsInlineRule, METADATA, type ObjectTable } from '../../formats/repository/object-table.js';
import { fileChecksum, parseUntrustedFile, type StoredObject } from '../../formats/repository/stored-object.js';
import { closing } from '../../native/files.js';
import { hasObject, MappedObject, ObjectFile } from '../objects.js';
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
  #filter: BloomFilter | null = null;

  /** Maps the filter and reads none of it, so the size of the store does not matter. Never fails on damage. */
  constructor(repository: Repository) {
    this.#repository = repository;
    const parts = this.#tolerate(() => readCacheParts(repository));
    this.#parts = parts;
    if (parts) this.#filter = this.#tolerate(() => new BloomFilter(this.#open(parts.filter).bytes));
  }

  /** Gives an absent row its file, if the cache has it. The caller must see that its content is still there. */
  copyFile(table: ObjectTable, row: number): boolean {
    return this.#search('files', table, row);
  }

  /** The same for a dirtree or a dirmeta. */
  copyDirectory(table: ObjectTable, row: number): boolean {
    return this.#search('directories', table, row);
  }

  /** Lets go of the pages that lookups have read. */
  trim(): void {
    for (const object of this.#mapped) object.trim();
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

  #search(kind: MapKind, table: ObjectTable, row: number): boolean {
    const at = row * CHECKSUM_SIZE;
    if (this.#filter && !this.#filter.mayContain(table.ids.bytes, at)) return false;
    for (const source of this.#mapsOf(kind)) {
      try {
        const entry = source.map.findAt(table.ids.view, at);
        if (entry < 0) continue;
        source.map.copyToRow(entry, table, row, kind === 'files' ? FILE : METADATA);
        if (kind === 'files' ? this.#isUsableFile(source, table, row) : isRightDirectory(source, table, row)) {
          countHit(this.#mapsOf(kind), source);
          return true;
        }
      } catch (error) {
        this.damage ??= problemOf(error);
        this.#maps[kind] = this.#mapsOf(kind).filter((other) => other !== source);
      }
      table.setKind(row, ABSENT);
    }
    return false;
  }

  /**
   * A hit can be trusted through its map's digest or through its own checksum. The first is paid once and
   * the second for each hit, so hits are checked singly until that would cost more than the map, and then
   * the map is checked. The total is never above twice the cheaper way.
   */
  #isUsableFile(source: OpenMap, table: ObjectTable, row: number): boolean {
    source.spent += table.fileSizeOf(row) + COST_PER_CHECK;
    const trustMap = source.object.checked || source.spent >= source.map.bytes.length;
    if (trustMap) source.object.verify();

    if (followsInlineRule(table, row) && (trustMap || this.#matchesChecksum(table.idOf(row), table.objectOf(row))))
      return true;
    // Either the file or the map is at fault, and only the map's fault calls for a rebuild.
    source.object.verify();
    return false;
  }

  /** The checksum covers neither the size nor the digest, so the content must vouch for those. */
  #matchesChecksum(id: Checksum, object: StoredObject): boolean {
    return ifPossible(() => {
      const file = parseUntrustedFile(object);
      const { digest } = file;
      if (!digest) return fileChecksum(file, file.inline as Buffer) === id;
      if (!hasObject(this.#repository, digest, file.size)) return false;
      const hash = createHash('sha256').update(encodeHashedHeader(file));
      closing(new ObjectFile(this.#repository, digest), (content) => {
        for (const chunk of content.chunks()) hash.update(chunk);
      });
      return hash.digest('hex') === id;
    }, false);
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

function isRightDirectory({ object }: OpenMap, table: ObjectTable, row: number): boolean {
  if (table.digestOf(row) === NONE && checksumOf(table.dataOf(row)) === table.idOf(row)) return true;
  object.verify();
  return false;
}
