/* Decides what gc removes, and changes nothing. */

import { CfstoreError, classify, problemOf, rethrowUnexpected } from '../../errors.js';
import type { IdSet } from '../../formats/byte-sets.js';
import type { Checksum, VerityDigest } from '../../formats/ids.js';
import type { Options } from '../../options/table.js';
import {
  CACHE_REF,
  cacheEntry,
  cacheObjects,
  isCacheEntry,
  readManifest,
  type StoredManifest,
} from '../cache/manifest.js';
import { commitOfEntry } from '../commits.js';
import { mountDetector, releasedPins } from '../in-use/pins.js';
import { listEntryNames, streamRefPath } from '../links.js';
import { listObjects, objectSize } from '../objects.js';
import { expiredBatches } from '../pending.js';
import { DEFAULT_GENERATIONS, expiredGenerations } from '../refs/generations.js';
import type { Repository } from '../repository.js';
import { type Leftover, listStaging } from '../write/staging.js';
import { listEntries, listRoots, Reachability, rootPath } from './reachability.js';

/** How long an interrupted pull's downloads wait for it to be run again. */
const DEFAULT_STAGING_HOURS = 24;

export type GcPolicy = Pick<Options<'gc'>, 'keep' | 'stagingHours'>;

export interface GcPlan {
  /** Paths from the repository's root, in the order they must go. */
  refs: string[];
  entries: string[];
  objects: VerityDigest[];
  bytes: number;
  commits: Checksum[];
  staging: Leftover[];
  keptStaging: Leftover[];
  liveCommitStreams: Map<VerityDigest, Checksum>;
  /** Spared by this plan, until compaction has replaced it. */
  cache: StoredManifest | null;
  /** Those of its objects that nothing else keeps alive. */
  cacheOnly: VerityDigest[];
}

export function planGc(
  repository: Repository,
  { keep = DEFAULT_GENERATIONS, stagingHours = DEFAULT_STAGING_HOURS }: GcPolicy,
): GcPlan {
  const plan: GcPlan = {
    refs: [],
    entries: [],
    objects: [],
    bytes: 0,
    commits: [],
    staging: [],
    keptStaging: [],
    liveCommitStreams: new Map(),
    cache: null,
    cacheOnly: [],
  };
  // Kept out of the plan, so that compaction can have its memory.
  let live: IdSet;
  try {
    live = planLinks(repository, plan, keep, stagingHours);
  } catch (error) {
    const problem = `gc deleted nothing: ${problemOf(error)}`;
    const code = (classify(error) as CfstoreError).code;
    const remedy = 'Run "cfstore fsck --repair", or remove that ref.';
    throw new CfstoreError(code === 'MALFORMED' ? 'DAMAGED' : code, problem, remedy, { cause: error });
  }
  planCache(repository, plan);
  planObjects(repository, plan, live);
  for (const leftover of listStaging(repository)) {
    const isRecent =
      leftover.resumable && stagingHours > 0 && Date.now() - leftover.modified < stagingHours * 3_600_000;
    (isRecent ? plan.keptStaging : plan.staging).push(leftover);
  }
  return plan;
}

/** Returns what everything but the cache keeps alive. */
function planLinks(repository: Repository, plan: GcPlan, keep: number, stagingHours: number): IdSet {
  const isMounted = mountDetector(repository);
  const expired = new Set([
    ...releasedPins(repository, isMounted),
    ...expiredBatches(repository, stagingHours, isMounted),
    ...expiredGenerations(repository, keep).map(streamRefPath),
  ]);
  plan.refs.push(...expired);

  const entries = listEntries(repository, (name) => !isCacheEntry(name));
  const reachability = new Reachability(repository, entries);
  for (const root of listRoots(repository)) {
    if (rootPath(root) !== streamRefPath(CACHE_REF) && !expired.has(rootPath(root))) reachability.addRoot(root);
  }
  reachability.addMounted(entries, isMounted);

  for (const { kind, name, digest } of entries) {
    const commit = commitOfEntry(name);
    const isLive = reachability.live.hasHex(digest);
    if (!isLive) plan.entries.push(`${kind}/${name}`);
    if (commit && isLive) plan.liveCommitStreams.set(digest, commit);
    if (commit && !isLive) plan.commits.push(commit);
  }
  return reachability.live;
}

/** The cache is no root: if it cannot be read, it goes, and compaction makes another. */
function planCache(repository: Repository, plan: GcPlan): void {
  try {
    plan.cache = readManifest(repository);
  } catch (error) {
    rethrowUnexpected(error);
    plan.refs.push(streamRefPath(CACHE_REF));
  }
  const current = plan.cache && cacheEntry(plan.cache.digest);
  for (const name of listEntryNames(repository, 'streams')) {
    if (isCacheEntry(name) && name !== current) plan.entries.push(`streams/${name}`);
  }
}

function planObjects(repository: Repository, plan: GcPlan, live: IdSet): void {
  const cached = new Set(plan.cache && cacheObjects(plan.cache));
  plan.cacheOnly = [...cached].filter((digest) => !live.hasHex(digest));
  for (const { digests } of listObjects(repository)) {
    for (const digest of digests) {
      if (live.hasHex(digest) || cached.has(digest)) continue;
      plan.objects.push(digest);
      plan.bytes += objectSize(repository, digest) ?? 0;
    }
  }
}
