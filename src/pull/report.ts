/* What a pull, a dry run and an offline delta return. */

import type { ErrorCode } from '../errors.js';
import { CfstoreError } from '../errors.js';
import type { Checksum } from '../formats/ids.js';
import type { Part } from '../formats/ostree/partial-commit.js';
import { partOf } from '../formats/ostree/partial-commit.js';
import type { Signer } from '../formats/ostree/signatures.js';
import type { Traffic } from '../remote/transport/transport.js';
import type { EndOfLife } from '../store/refs/end-of-life.js';
import type { CommitOutcome } from './complete-commit.js';
import type { PullPlan } from './plan.js';
import type { VerifiedCommit } from './verify/verified-commit.js';

export interface PlannedCommit {
  commit: Checksum;
  plan: PullPlan;
  /** Empty if no signature was required. */
  signers: Signer[];
}

/** What a source has for a ref. */
export interface OfferedCommit {
  commit: Checksum;
  version: string | null;
  /** In Unix seconds. */
  timestamp: number;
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
  endOfLife: EndOfLife | null;
  /** Set if only some paths are pulled. `commit` is then one that has just those. */
  partOf: Part | null;
};

export interface PullFailure {
  ref: string;
  code: ErrorCode;
  problem: string;
  remedy: string | null;
}

export interface PullReport<Commit> {
  source: string;
  targets: TargetReport<Commit>[];
  /** The refs that `prune` removes. */
  removed: string[];
  /** Empty, but for the `result` of a `PartialPullError`. */
  failures: PullFailure[];
  changed: boolean;
  traffic: Traffic;
  seconds: number;
}

export type PullResult = PullReport<PulledCommit>;

/** Some refs failed, and the others were pulled. Its code and its remedy are those of the first failure. */
export class PartialPullError<Commit = PulledCommit> extends CfstoreError {
  readonly result: PullReport<Commit>;

  constructor(result: PullReport<Commit>, total: number) {
    const [{ code, problem, remedy }] = result.failures as [PullFailure];
    const names = result.failures.map(({ ref }) => ref);
    const list = names.slice(0, 5).join(', ') + (names.length > 5 ? ', …' : '');
    super(code, `${names.length} of ${total} refs failed (${list}): ${problem}`, remedy ?? undefined);
    this.result = result;
  }
}

export function reportOnTarget<Commit>(
  { found, name, previous }: VerifiedCommit,
  outcome: Commit,
  {
    endOfLife,
    skipped = null,
    parents = [],
  }: { endOfLife: EndOfLife | null; skipped?: Checksum | null; parents?: Commit[] },
): TargetReport<Commit> {
  const changed = name ? previous !== found.id : !found.stored;
  return { ref: name, previous, changed, skipped, ...outcome, parents, endOfLife, partOf: partOf(found.commit) };
}

/** `started` is a reading of `performance.now()`. */
export function reportOnPull<Commit>(
  source: string,
  traffic: Traffic,
  targets: TargetReport<Commit>[],
  started: number,
  { removed = [], failures = [] }: Partial<Pick<PullReport<Commit>, 'removed' | 'failures'>> = {},
): PullReport<Commit> {
  const changed = removed.length > 0 || targets.some((target) => target.changed);
  return { source, targets, removed, failures, changed, traffic, seconds: (performance.now() - started) / 1000 };
}
