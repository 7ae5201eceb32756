import { CfstoreError, hasCode, withContext } from '../errors.js';
import type { Checksum } from '../formats/ids.js';
import { notify } from '../operation.js';
import { locateRemote } from '../remote/config/locate.js';
import type { RemoteOptions } from '../remote/config/options.js';
import { withSource } from '../remote/sources/open.js';
import type { Source } from '../remote/sources/source.js';
import type { NetworkOptions } from '../remote/transport/network.js';
import { type Origin, readRefRecord } from '../store/refs/records.js';
import { currentCommit } from '../store/refs/ref-names.js';
import type { Repository } from '../store/repository.js';
import { abbreviate } from '../text.js';
import type { FoundCommit } from './find-commit.js';
import { findCommit } from './find-commit.js';
import { chooseRoute, type Route } from './plan.js';
import { moveHeads, pullCommit } from './pull-commit.js';
import type { PlannedCommit, PullReport, PullResult, TargetReport } from './report.js';
import { reportOnPull, reportOnTarget } from './report.js';
import { ALLOW_OBJECTS, type DeltaOptions } from './routes/delta/offers.js';
import type { NoFetch } from './routes/objects.js';
import { type ReadOnlySession, type SessionOptions, withReadOnlySession, withSession } from './session.js';
import { parseTargets, type Target } from './targets.js';
import { checkServedSignatures } from './verify/commit-checks.js';
import { originOf, policyForRef, policyOf, type TrustPolicy } from './verify/trust-policy.js';
import type { VerifiedCommit, VerifyRequest } from './verify/verified-commit.js';
import { verifyCommit } from './verify/verified-commit.js';

export interface PullOptions extends SessionOptions, RemoteOptions, NetworkOptions, DeltaOptions {
  /** How many parents to pull too, or -1 for all that the source has. No ref keeps them from gc. */
  depth?: number | undefined;
  /** Stores the one ref or commit under this name. */
  as?: string | undefined;
  /** False never uses bags. */
  bags?: boolean | undefined;
  /** Lets a ref move to an older commit. */
  allowDowngrade?: boolean | undefined;
}

const DELTAS_ONLY: NoFetch = { problem: 'the delta does not provide it', remedy: ALLOW_OBJECTS };

/** A commit that was asked for, as against its parents. */
interface Head extends VerifiedCommit {
  /** As the source names it. */
  ref: string | null;
  skipped: Checksum | null;
  /** Newest first. */
  parents: VerifiedCommit[];
}

/** What does not change during one pull. */
interface PullRequest {
  origin: Origin;
  policy: TrustPolicy;
  /** Whether the refs come from a remote's record, and not from the user. */
  following: boolean;
  options: PullOptions;
}

/**
 * Pulls each `REF`, `REF@COMMIT` or `COMMIT` from a named remote, a URL or a local OSTree repository.
 * With none, it updates all that was pulled from a named remote. Refs move only after all have arrived whole.
 */
export function pull(
  repository: Repository,
  location: string,
  wanted: readonly string[] = [],
  options: PullOptions = {},
): Promise<PullResult> {
  return withRequest(repository, location, wanted, options, false, (request, source, targets) =>
    withSession(repository, source, targets.map(targetLabel), options, async (session) => {
      const heads = await verifyAll(session, request, targets);
      const { origin } = request;
      const reports = await visitAll(heads, async (commit, ref) => {
        const findRoute = (): Promise<Route> => chooseRoute(session, commit, { ...options, ref, measure: false });
        const noFetch = options.requireDeltas ? DELTAS_ONLY : undefined;
        return pullCommit(session, commit, { origin, findRoute, requireDeltas: options.requireDeltas, noFetch });
      });
      await moveHeads(session, heads);
      return reports;
    }),
  );
}

/** What `pull` would do, after the same checks. It changes nothing, and plans each commit as if it were alone. */
export function planPull(
  repository: Repository,
  location: string,
  wanted: readonly string[] = [],
  options: PullOptions = {},
): Promise<PullReport<PlannedCommit>> {
  return withRequest(repository, location, wanted, options, true, (request, source, targets) =>
    withReadOnlySession(repository, source, targets.map(targetLabel), options, async (session) =>
      visitAll(await verifyAll(session, request, targets), async (commit, ref) => {
        const { plan } = await chooseRoute(session, commit, { ...options, ref, measure: true });
        return { commit: commit.found.id, plan, signers: commit.signatures.signers };
      }),
    ),
  );
}

function targetLabel({ name, commit }: Target): string {
  return name ?? (commit as string);
}

async function withRequest<Commit>(
  repository: Repository,
  location: string,
  wanted: readonly string[],
  options: PullOptions,
  readOnly: boolean,
  work: (request: PullRequest, source: Source, targets: Target[]) => Promise<TargetReport<Commit>[]>,
): Promise<PullReport<Commit>> {
  const started = performance.now();
  const { depth = 0 } = options;
  if (!Number.isInteger(depth) || depth < -1)
    throw new CfstoreError('USAGE', 'the depth must be a whole number, or -1 for all');
  if (options.deltas === false && options.requireDeltas)
    throw new CfstoreError('USAGE', '--no-deltas cannot go with --require-deltas');
  const remote = locateRemote(repository, location, options);
  const targets = parseTargets(repository, remote, wanted, options.as);
  const policy = policyOf(remote, options);
  const request = { origin: originOf(remote), policy, following: wanted.length === 0, options };

  return withSource(remote, { repository, readOnly }, options, async (source) =>
    reportOnPull(source.label, source.traffic, await work(request, source, targets), started),
  );
}

/** Every target is checked before any content is fetched for one of them. */
async function verifyAll(session: ReadOnlySession, request: PullRequest, targets: Target[]): Promise<Head[]> {
  const heads: Head[] = [];
  for (const target of targets) heads.push(await verifyHead(session, request, target));
  return heads;
}

async function verifyHead(session: ReadOnlySession, request: PullRequest, target: Target): Promise<Head> {
  const { repository } = session;
  const { options } = request;
  const { name, ref } = target;
  const commit = target.commit ?? (await resolve(session, request, target));
  const kept = target.commit ? null : await skipIfRolledBack(session, target, commit);
  if (kept) return { ...kept, ref, skipped: commit, parents: [] };

  const offered = { ...request.policy, origin: ref ? { ...request.origin, ref } : undefined };
  const policy = policyForRef(repository, name, offered, options);
  const found = await findCommit(session, commit);
  try {
    const head = await verifyServed(session, found, { name, policy, allowDowngrade: options.allowDowngrade });
    return { ...head, ref, skipped: null, parents: await verifyParents(session, policy, found, options.depth ?? 0) };
  } catch (error) {
    throw withContext(error, name ?? abbreviate(commit));
  }
}

/** The commit that the ref stays at, if the source offers one that was rolled back. */
async function skipIfRolledBack(
  session: ReadOnlySession,
  { name, ref }: Target,
  offered: Checksum,
): Promise<VerifiedCommit | null> {
  const { repository, options } = session;
  const previous = name && currentCommit(repository, name);
  if (!previous || previous === offered || !readRefRecord(repository, name).rolledBack.includes(offered)) return null;
  notify(
    options,
    `${name}: skipping ${abbreviate(offered)}, which was rolled back; name it as ${ref}@${offered} to take it`,
  );
  const signatures = { commitMeta: null, signers: [] };
  return { found: await findCommit(session, previous), signatures, name, label: name, previous, move: null };
}

async function resolve(
  { source }: ReadOnlySession,
  { following }: PullRequest,
  { ref, name }: Target,
): Promise<Checksum> {
  try {
    return await source.resolveRef(ref as string);
  } catch (error) {
    if (!following || !hasCode(error, 'NOT_FOUND')) throw error;
    throw new CfstoreError(error.code, error.problem, `If it is gone for good, run "cfstore untag ${name}".`, {
      cause: error,
    });
  }
}

function verifyServed(
  session: ReadOnlySession,
  found: FoundCommit,
  request: Omit<VerifyRequest, 'checkSignatures'>,
): Promise<VerifiedCommit> {
  return verifyCommit(session, found, {
    ...request,
    checkSignatures: (verifier) => checkServedSignatures(session, verifier, found),
  });
}

/** A parent need not be bound to the ref. */
async function verifyParents(
  session: ReadOnlySession,
  policy: TrustPolicy,
  head: FoundCommit,
  depth: number,
): Promise<VerifiedCommit[]> {
  const parents: VerifiedCommit[] = [];
  while (parents.length !== depth) {
    const parent = await findParent(session, parents.at(-1)?.found ?? head);
    if (!parent) break;
    parents.push(await verifyServed(session, parent, { name: null, policy: { ...policy, origin: undefined } }));
  }
  return parents;
}

/** Servers prune their history, so it may end anywhere. */
async function findParent(session: ReadOnlySession, { commit }: FoundCommit): Promise<FoundCommit | null> {
  try {
    return commit.parent && (await findCommit(session, commit.parent));
  } catch (error) {
    if (hasCode(error, 'NOT_FOUND')) return null;
    throw error;
  }
}

/** Hands each head to `visit`, and then its parents, with the head's name at the source. */
async function visitAll<Commit>(
  heads: Head[],
  visit: (commit: VerifiedCommit, ref: string | null) => Promise<Commit>,
): Promise<TargetReport<Commit>[]> {
  const reports: TargetReport<Commit>[] = [];
  for (const head of heads) {
    const visitLabelled = (commit: VerifiedCommit): Promise<Commit> =>
      visit(commit, head.ref).catch((error) => Promise.reject(withContext(error, commit.label)));
    const outcome = await visitLabelled(head);
    const parents: Commit[] = [];
    for (const parent of head.parents) parents.push(await visitLabelled(parent));
    reports.push(reportOnTarget(head, outcome, { skipped: head.skipped, parents }));
  }
  return reports;
}
