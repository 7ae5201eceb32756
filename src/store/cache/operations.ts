/* The `cache` commands. */
import { CfstoreError, problemOf } from '../../errors.js';
import { isChecksum, type VerityDigest } from '../../formats/ids.js';
import { BloomFilter } from '../../formats/repository/bloom-filter.js';
import { ObjectMap } from '../../formats/repository/object-map.js';
import { ObjectTable } from '../../formats/repository/object-table.js';
import { parseStoredFile } from '../../formats/repository/stored-object.js';
import { type OperationOptions, warn } from '../../operation.js';
import { quote } from '../../text.js';
import { withLock } from '../lock.js';
import { hasObject, objectSize, readObject } from '../objects.js';
import type { Repository } from '../repository.js';
import { Cache } from './lookup.js';
import { cacheObjects, MAP_KINDS, type MapKind, readManifest, type StoredManifest } from './manifest.js';
import { compact, findCacheDamage, indexNewCommits, listCommitStreams } from './update.js';

export interface CacheStats {
  /** Newest first. An id can be in several. */
  maps: { kind: MapKind; digest: VerityDigest; entries: number; bytes: number }[];
  filter: { bytes: number; ids: number; capacity: number; falsePositiveRate: number } | null;
  commits: {
    indexed: number;
    /** Indexed, but since removed or rewritten. */
    stale: number;
    /** Stored, but not indexed yet. */
    pending: number;
  };
  bytes: number;
  /** What is wrong with the cache, if anything. It then counts as empty here. */
  damage: string | null;
}

export type CacheHit =
  | { kind: 'file' | 'symlink'; size: number; uid: number; gid: number; mode: number; digest: VerityDigest | null }
  | { kind: 'directory'; size: number };

export interface CacheUpdate {
  /** How many commits were read. Zero if the cache needed no change. */
  indexed: number;
  stats: CacheStats;
}

export function cacheSize(repository: Repository, manifest: StoredManifest | null): number {
  return (manifest ? cacheObjects(manifest) : []).reduce(
    (sum, digest) => sum + (objectSize(repository, digest) ?? 0),
    0,
  );
}

function describe(repository: Repository, manifest: StoredManifest | null): CacheStats {
  const describeMap = (kind: MapKind, digest: VerityDigest): CacheStats['maps'][number] => {
    const map = new ObjectMap(readObject(repository, digest), repository.algorithm);
    return { kind, digest, entries: map.size, bytes: map.bytes.length };
  };
  const filter = manifest && new BloomFilter(readObject(repository, manifest.filter));
  const stored = listCommitStreams(repository);
  const indexed = manifest?.streams ?? [];
  const current = indexed.filter((digest) => stored.has(digest)).length;
  return {
    maps: MAP_KINDS.flatMap((kind) => (manifest?.maps[kind] ?? []).map((digest) => describeMap(kind, digest))),
    filter: filter && {
      bytes: filter.bytes.length,
      ids: filter.count,
      capacity: filter.capacity,
      falsePositiveRate: filter.falsePositiveRate(),
    },
    commits: { indexed: indexed.length, stale: indexed.length - current, pending: stored.size - current },
    bytes: cacheSize(repository, manifest),
    damage: null,
  };
}

export function cacheStats(repository: Repository, options: OperationOptions = {}): Promise<CacheStats> {
  return withLock(repository, 'shared', options, () => {
    try {
      return describe(repository, readManifest(repository));
    } catch (error) {
      return { ...describe(repository, null), damage: problemOf(error) };
    }
  });
}

/** What a pull would reuse for an OSTree checksum, or null if it would download it. */
export async function cacheLookup(
  repository: Repository,
  checksum: string,
  options: OperationOptions = {},
): Promise<CacheHit | null> {
  const id = checksum.toLowerCase();
  if (!isChecksum(id))
    throw new CfstoreError('USAGE', `${quote(checksum)} is not an OSTree checksum`, 'Give all 64 hex digits.');
  return withLock(repository, 'shared', options, (): CacheHit | null => {
    const cache = new Cache(repository);
    try {
      const table = new ObjectTable(repository.algorithm);
      const row = table.rowOf(id);
      if (cache.copyFile(table, row)) {
        const { target, size, uid, gid, mode, digest } = parseStoredFile(table.objectOf(row));
        if (digest && !hasObject(repository, digest, size)) return null;
        return { kind: target ? 'symlink' : 'file', size, uid, gid, mode, digest };
      }
      return cache.copyDirectory(table, row) ? { kind: 'directory', size: table.lengthOf(row) } : null;
    } finally {
      cache.close();
      if (cache.damage) warn(options, `the cache is damaged: ${cache.damage}. Run "cfstore cache update".`);
    }
  });
}

/** Indexes commits that the cache lacks, such as those `cfsctl` stored, and rebuilds it if it is damaged. */
export function updateCache(repository: Repository, options: OperationOptions = {}): Promise<CacheUpdate> {
  return withLock(repository, 'shared', options, async () => {
    const { indexed, manifest } = await indexNewCommits(repository, options, { damage: findCacheDamage(repository) });
    return { indexed, stats: describe(repository, manifest) };
  });
}

/** Rewrites the cache as one map of each kind. The space of the earlier maps comes back at the next gc. */
export function compactCache(repository: Repository, options: OperationOptions = {}): Promise<CacheUpdate> {
  return withLock(repository, 'shared', options, async () => {
    const { indexed, manifest } = await compact(repository, options);
    return { indexed, stats: describe(repository, manifest) };
  });
}
