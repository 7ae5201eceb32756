/* Decides what gc removes, and changes nothing. */
import { CfstoreError, classify, problemOf, rethrowUnexpected } from '../errors.js';
import type { Checksum, VerityDigest } from '../formats/ids.js';
import {
  CACHE_REF,
  cacheEntry,
  cacheObjects,
  isCacheEntry,
  readManifest,
  type StoredManifest,
} from './cache/manifest.js';
import { commitOfEntry } from './commits.js';
import { listEntryNames, streamRefPath } from './links.js';
import { listObjects, objectSize } from './objects.js';
import { releasedPins } from './pins.js';
import { listEntries, listRoots, Reachability } from './reachability.js';
import type { Repository } from './repository.js';
import { type Leftover, listStaging } from './staging.js';

/** How long an interrupted pull's downloads wait for it to be run again. */
export const DEFAULT_STAGING_HOURS = 24;

export interface GcPolicy {
  /** Hours to keep what an interrupted pull downloaded. The default is 24. */
  stagingHours?: number | undefined;
}

export interface GcPlan {
  /** Paths from the repository's root, in the order they must go. */
  refs: string[];
  entries: string[];
  objects: VerityDigest[];
  bytes: number;
  commits: Checksum[];
  staging: Leftover[];
  keptStaging: Leftover[];
  /** What everything but the cache keeps alive. */
  live: Set<VerityDigest>;
  liveCommitStreams: Map<VerityDigest, Checksum>;
  /** Spared by this plan, until compaction has replaced it. */
  cache: StoredManifest | null;
}

export function planGc(repository: Repository, { stagingHours = DEFAULT_STAGING_HOURS }: GcPolicy): GcPlan {
  const plan: GcPlan = {
    refs: [],
    entries: [],
    objects: [],
    bytes: 0,
    commits: [],
    staging: [],
    keptStaging: [],
    live: new Set(),
    liveCommitStreams: new Map(),
    cache: null,
  };
  try {
    planLinks(repository, plan);
  } catch (error) {
    const problem = `gc deleted nothing: ${problemOf(error)}`;
    const code = (classify(error) as CfstoreError).code;
    const remedy = 'Run "cfstore fsck", then pull the damaged ref again or remove it.';
    throw new CfstoreError(code === 'MALFORMED' ? 'DAMAGED' : code, problem, remedy, { cause: error });
  }
  planCache(repository, plan);
  planObjects(repository, plan);
  for (const leftover of listStaging(repository)) {
    const isRecent =
      leftover.resumable && stagingHours > 0 && Date.now() - leftover.modified < stagingHours * 3_600_000;
    (isRecent ? plan.keptStaging : plan.staging).push(leftover);
  }
  return plan;
}

function planLinks(repository: Repository, plan: GcPlan): void {
  const expired = new Set(releasedPins(repository));
  plan.refs.push(...[...expired].map(streamRefPath));

  const entries = listEntries(repository, (name) => !isCacheEntry(name));
  const streams = entries.filter(({ kind }) => kind === 'streams').map(({ digest }) => digest);
  const reachability = new Reachability(repository, streams);
  for (const root of listRoots(repository)) {
    if (root.kind === 'images' || !(root.ref === CACHE_REF || expired.has(root.ref))) reachability.addRoot(root);
  }
  plan.live = reachability.live;

  for (const { kind, name, digest } of entries) {
    const commit = commitOfEntry(name);
    const isLive = plan.live.has(digest);
    if (!isLive) plan.entries.push(`${kind}/${name}`);
    if (commit && isLive) plan.liveCommitStreams.set(digest, commit);
    if (commit && !isLive) plan.commits.push(commit);
  }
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

function planObjects(repository: Repository, plan: GcPlan): void {
  const cached = new Set(plan.cache && cacheObjects(plan.cache));
  for (const { digests } of listObjects(repository)) {
    for (const digest of digests) {
      if (plan.live.has(digest) || cached.has(digest)) continue;
      plan.objects.push(digest);
      plan.bytes += objectSize(repository, digest) ?? 0;
    }
  }
}
