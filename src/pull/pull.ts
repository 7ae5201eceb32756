import { CfstoreError, rethrowUnexpected, withContext } from '../errors.js';
import type { Checksum } from '../formats/ids.js';
import { notify, type OperationOptions } from '../operation.js';
import { openSource, type SourceOptions } from '../remote/open-source.js';
import { orAbsent, type Traffic } from '../remote/transport.js';
import { commitRef, readRefCommit } from '../store/ref-names.js';
import { moveRef } from '../store/refs.js';
import type { Repository } from '../store/repository.js';
import { abbreviate } from '../text.js';
import { type Candidate, type CommitOutcome, completeCommit, findCommit } from './pull-commit.js';
import { type Session, withSession } from './session.js';
import { parseTargets, type Target } from './targets.js';

export interface PullOptions extends OperationOptions, SourceOptions {
  /** How many parents to pull too, or -1 for all that the source has. No ref keeps them from gc. */
  depth?: number | undefined;
  /** Stores the one ref or commit under this name. */
  as?: string | undefined;
}

export interface PulledCommit extends CommitOutcome {
  commit: Checksum;
  downloadedBytes: number;
}

export interface PulledTarget extends PulledCommit {
  /** Null for a commit that was pulled by its id alone. */
  ref: string | null;
  /** What the ref pointed at before. */
  previous: Checksum | null;
  /** Whether the ref moved; without a ref, whether the commit was new. */
  changed: boolean;
  /** Newest first. */
  parents: PulledCommit[];
}

export interface PullResult {
  source: string;
  targets: PulledTarget[];
  changed: boolean;
  traffic: Traffic;
  seconds: number;
}

/**
 * Pulls each `REF`, `REF@COMMIT` or `COMMIT` from a URL or a local OSTree repository. Refs move only
 * after all have arrived whole.
 */
export async function pull(
  repository: Repository,
  location: string,
  wanted: readonly string[],
  options: PullOptions = {},
): Promise<PullResult> {
  const started = performance.now();
  const { depth = 0 } = options;
  if (!Number.isInteger(depth) || depth < -1)
    throw new CfstoreError('USAGE', 'the depth must be a whole number, or -1 for all');
  const targets = parseTargets(wanted, options.as);
  const source = await openSource(location, options);
  try {
    const heads: Checksum[] = [];
    for (const { ref, commit } of targets) heads.push(commit ?? (await source.resolveRef(ref as string)));
    const subjects = targets.map(({ name, commit }) => name ?? (commit as string));
    const pulled = await withSession(repository, source, subjects, options, async (session) => {
      const results: PulledTarget[] = [];
      for (const [index, target] of targets.entries())
        results.push(await pullTarget(session, target, heads[index] as Checksum, depth));
      return results;
    });
    const changed = pulled.some((target) => target.changed);
    return {
      source: source.label,
      targets: pulled,
      changed,
      traffic: source.traffic,
      seconds: (performance.now() - started) / 1000,
    };
  } finally {
    await source.transport.close();
  }
}

async function pullTarget(session: Session, { name }: Target, commit: Checksum, depth: number): Promise<PulledTarget> {
  const head = await findCommit(session, commit);
  const previous = name ? currentCommit(session.repository, name) : null;
  const pulled = await pullCommit(session, head, name ?? abbreviate(commit));

  const parents: PulledCommit[] = [];
  for (let { parent } = head.tree.commit; parent && parents.length !== depth; ) {
    // Servers prune their history, so it may end anywhere.
    const candidate = await orAbsent(findCommit(session, parent));
    if (!candidate) break;
    parents.push(await pullCommit(session, candidate, abbreviate(parent)));
    parent = candidate.tree.commit.parent;
  }

  if (name) moveRef(session.transaction, name, commit);
  else notify(session.options, `no ref keeps ${abbreviate(commit)} from gc; use --as, or "cfstore tag"`);
  return { ref: name, previous, changed: name ? previous !== commit : !head.storedImage, ...pulled, parents };
}

async function pullCommit(session: Session, candidate: Candidate, subject: string): Promise<PulledCommit> {
  const { traffic } = session.source;
  const before = traffic.bytes;
  try {
    const outcome = await completeCommit(session, candidate, subject);
    return { commit: candidate.tree.id, ...outcome, downloadedBytes: traffic.bytes - before };
  } catch (error) {
    throw withContext(error, subject);
  }
}

/** A pull may replace a damaged ref. */
function currentCommit(repository: Repository, name: string): Checksum | null {
  try {
    return readRefCommit(repository, commitRef(name)) ?? null;
  } catch (error) {
    rethrowUnexpected(error);
    return null;
  }
}
