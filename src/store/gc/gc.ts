/* Removes in the reverse of the order things are written: refs, entries, a sync, then objects. */

import { rmSync } from 'node:fs';
import { inGroups } from '../../concurrency.js';
import type { Checksum, VerityDigest } from '../../formats/ids.js';
import { removeMany } from '../../native/remover.js';
import type { OperationOptions } from '../../operation.js';
import type { Options } from '../../options/table.js';
import { sum } from '../../text.js';
import { cacheEntry, cacheObjects, type StoredManifest } from '../cache/manifest.js';
import { cacheSize } from '../cache/operations.js';
import { compact, isCompact, listCommitStreams, tryCacheChange } from '../cache/update.js';
import { readStream, removeLinks } from '../links.js';
import { withLock } from '../lock.js';
import { objectPath } from '../objects.js';
import { checkWritable, type Repository } from '../repository.js';
import { type Leftover, removeStaging } from '../write/staging.js';
import { type GcPlan, planGc } from './plan.js';
import { sweepState } from './state-sweep.js';

/** An abort waits for one batch of deletions. */
const BATCH = 8192;

export type GcOptions = Options<'gc'>;

export interface CacheFootprint {
  fileMaps: number;
  bytes: number;
}

/** After a dry run, this is what would happen. */
export interface GcResult {
  dryRun: boolean;
  removedCommits: Checksum[];
  /** These two leave out the cache that compaction replaces. */
  removedObjects: number;
  freedBytes: number;
  /** What interrupted commands left. */
  staging: { freedBytes: number; keptBytes: number };
  cache: {
    compacted: boolean;
    before: CacheFootprint;
    /** Null in a dry run. */
    after: CacheFootprint | null;
  };
}

/** Deletes what no ref and no mount needs, then compacts the cache. */
export function gc(repository: Repository, options: GcOptions = {}): Promise<GcResult> {
  const dryRun = options.dryRun ?? false;
  return withLock(repository, dryRun ? 'shared' : 'exclusive', options, async () => {
    if (!dryRun) checkWritable(repository);
    const plan = planGc(repository, options);
    const result = describe(repository, plan, dryRun);
    if (dryRun) return result;

    removeLinks(repository, plan.refs);
    removeLinks(repository, plan.entries);
    // The new cache is worked out while the disk deletes. It is written afterwards, so gc works on a full disk.
    const removal = removeGarbage(repository, plan, options);
    const compaction = compact(repository, options, removal);
    await Promise.allSettled([removal, compaction]);
    await removal;
    const change = await tryCacheChange(options, () => compaction);
    const cache = change ? change.manifest : plan.cache;
    await removeReplacedCache(repository, plan, cache, options);

    const compacted = cache?.digest !== plan.cache?.digest;
    return { ...result, cache: { compacted, before: result.cache.before, after: footprint(repository, cache) } };
  });
}

function footprint(repository: Repository, manifest: StoredManifest | null): CacheFootprint {
  return { fileMaps: manifest?.maps.files.length ?? 0, bytes: cacheSize(repository, manifest) };
}

function describe(repository: Repository, plan: GcPlan, dryRun: boolean): GcResult {
  const sizeOf = (leftovers: Leftover[]): number => sum(leftovers, ({ bytes }) => bytes);
  return {
    dryRun,
    removedCommits: plan.commits,
    removedObjects: plan.objects.length,
    freedBytes: plan.bytes,
    staging: { freedBytes: sizeOf(plan.staging), keptBytes: sizeOf(plan.keptStaging) },
    cache: {
      compacted: !isCompact(plan.cache, plan.liveCommitStreams),
      before: footprint(repository, plan.cache),
      after: null,
    },
  };
}

async function removeGarbage(repository: Repository, plan: GcPlan, options: OperationOptions): Promise<void> {
  await removeObjects(repository, plan.objects, options);
  for (const { path } of plan.staging) await removeStaging(path);
  sweepState(repository);
}

export async function removeObjects(
  repository: Repository,
  digests: VerityDigest[],
  { signal }: OperationOptions,
): Promise<void> {
  for (const batch of inGroups(digests, BATCH)) {
    signal?.throwIfAborted();
    for (const error of await removeMany(batch.map((digest) => objectPath(repository, digest)))) {
      if (error.code === 'EISDIR') rmSync(error.path as string, { recursive: true });
      else if (error.code !== 'ENOENT') throw error;
    }
  }
  signal?.throwIfAborted();
}

async function removeReplacedCache(
  repository: Repository,
  { cache: old, cacheOnly, liveCommitStreams }: GcPlan,
  current: StoredManifest | null,
  options: OperationOptions,
): Promise<void> {
  if (!old || old.digest === current?.digest) return;
  // Compaction gives a commit its map again if cfsctl has dropped that, and the old cache may have had the same one.
  const rewritten = [...listCommitStreams(repository).keys()].filter((stream) => !liveCommitStreams.has(stream));
  const attached = rewritten.flatMap((stream) => [...readStream(repository, stream).namedRefs.values()]);
  const kept = new Set([...attached, ...(current ? cacheObjects(current) : [])]);
  removeLinks(repository, [`streams/${cacheEntry(old.digest)}`]);
  await removeObjects(
    repository,
    cacheOnly.filter((digest) => !kept.has(digest)),
    options,
  );
}
