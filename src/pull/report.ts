/* What a pull, a dry run and an offline delta return. */

import type { Checksum } from '../formats/ids.js';
import type { Signer } from '../formats/ostree/signatures.js';
import type { Traffic } from '../remote/transport/transport.js';
import type { CommitOutcome } from './complete-commit.js';
import type { PullPlan } from './plan.js';
import type { VerifiedCommit } from './verify/verified-commit.js';

export interface PlannedCommit {
  commit: Checksum;
  plan: PullPlan;
  /** Empty if no signature was required. */
  signers: Signer[];
}

export interface PulledCommit extends PlannedCommit, CommitOutcome {
  downloadedBytes: number;
  /** How many of the fetched files deltas gave, their fallbacks included. */
  byDelta: number;
}

export type TargetReport<Commit> = Commit & {
  /** Null for a commit that was pulled by its id alone. */
  ref: string | null;
  /** What the ref pointed at before. */
  previous: Checksum | null;
  /** Whether the ref moves; without a ref, whether the commit is new. */
  changed: boolean;
  /** The source's commit, if it was passed over because it had been rolled back. */
  skipped: Checksum | null;
  /** Newest first. */
  parents: Commit[];
};

export interface PullReport<Commit> {
  source: string;
  targets: TargetReport<Commit>[];
  changed: boolean;
  traffic: Traffic;
  seconds: number;
}

export type PullResult = PullReport<PulledCommit>;

export function reportOnTarget<Commit>(
  { found, name, previous }: VerifiedCommit,
  outcome: Commit,
  { skipped = null, parents = [] }: { skipped?: Checksum | null; parents?: Commit[] } = {},
): TargetReport<Commit> {
  const changed = name ? previous !== found.id : !found.stored;
  return { ref: name, previous, changed, skipped, ...outcome, parents };
}

/** `started` is a reading of `performance.now()`. */
export function reportOnPull<Commit>(
  source: string,
  traffic: Traffic,
  targets: TargetReport<Commit>[],
  started: number,
): PullReport<Commit> {
  const changed = targets.some((target) => target.changed);
  return { source, targets, changed, traffic, seconds: (performance.now() - started) / 1000 };
}
