import { CfstoreError, hasCode, withContext } from '../errors.js';
import type { Checksum } from '../formats/ids.js';
import type { Signer } from '../formats/ostree/signatures.js';
import { notify } from '../operation.js';
import { locateRemote } from '../remote/config/locate.js';
import type { RemoteOptions } from '../remote/config/options.js';
import { withSource } from '../remote/sources/open.js';
import type { Source } from '../remote/sources/source.js';
import type { NetworkOptions } from '../remote/transport/network.js';
import type { Traffic } from '../remote/transport/transport.js';
import { type Origin, readRefRecord } from '../store/refs/records.js';
import { currentCommit } from '../store/refs/ref-names.js';
import { moveRefs, type RefMove } from '../store/refs/refs.js';
import type { Repository } from '../store/repository.js';
import { abbreviate } from '../text.js';
import { chooseRoute, type PullPlan, type Route } from './plan.js';
import {
  type CommitOutcome,
  completeCommit,
  type FoundCommit,
  findCommit,
  findStoredCommit,
  unstoredCommit,
} from './pull-commit.js';
import { fetchFromBags } from './routes/bags/fetch-files.js';
import { applyChain } from './routes/delta/apply-chain.js';
import { ALLOW_OBJECTS, type DeltaOptions, warnOrThrow } from './routes/delta/offers.js';
import { lookAhead, withoutObjects } from './routes/objects.js';
import {
  type ReadOnlySession,
  type Session,
  type SessionOptions,
  withReadOnlySession,
  withSession,
} from './session.js';
import { parseTargets, type Target } from './targets.js';
import {
  checkBindings,
  checkSignatures,
  downgradeCheck,
  recordSignatures,
  type SignatureResult,
} from './verify/commit-checks.js';
import { originOf, ownerOf, policyOf, refuseIfSigned, type TrustPolicy } from './verify/trust-policy.js';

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

/** A commit that has passed its checks. */
interface VerifiedCommit {
  found: FoundCommit;
  signatures: SignatureResult;
  label: string;
  ref: string | null;
  previous: Checksum | null;
}

interface Head extends VerifiedCommit {
  target: Target;
  skipped: Checksum | null;
  move: RefMove | null;
  /** Newest first. Only the commit objects are held, since there may be hundreds. */
  parents: { id: Checksum; bytes: Buffer; signatures: SignatureResult }[];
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
      const reports = await visitAll(session, heads, (commit) => pullCommit(session, request, commit));
      options.signal?.throwIfAborted();
      await moveRefs(
        session.transaction,
        heads.flatMap(({ move }) => move ?? []),
        options,
      );
      for (const { target, found } of heads) {
        if (!target.name)
          notify(options, `no ref keeps ${abbreviate(found.tree.id)} from gc; use --as, or "cfstore tag"`);
      }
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
      visitAll(session, await verifyAll(session, request, targets), async (commit) => {
        const { plan } = await routeOf(session, request, commit, true);
        return { commit: commit.found.tree.id, plan, signers: commit.signatures.signers };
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
  const request = { origin: originOf(remote), policy: policyOf(remote), following: wanted.length === 0, options };

  return withSource(remote, { repository, readOnly }, options, async (source) => {
    const reports = await work(request, source, targets);
    const changed = reports.some((report) => report.changed);
    return {
      source: source.label,
      targets: reports,
      changed,
      traffic: source.traffic,
      seconds: (performance.now() - started) / 1000,
    };
  });
}

/** Every target is checked before any content is fetched for one of them. */
async function verifyAll(session: ReadOnlySession, request: PullRequest, targets: Target[]): Promise<Head[]> {
  const heads: Head[] = [];
  for (const target of targets) heads.push(await verifyHead(session, request, target));
  return heads;
}

async function verifyHead(session: ReadOnlySession, request: PullRequest, target: Target): Promise<Head> {
  const { repository } = session;
  const { name, ref } = target;
  const commit = target.commit ?? (await resolve(session, request, target));
  const previous = name ? currentCommit(repository, name) : null;
  const label = name ?? abbreviate(commit);
  const common = { target, label, ref, previous };
  const wasRolledBack =
    name &&
    previous &&
    previous !== commit &&
    !target.commit &&
    readRefRecord(repository, name).rolledBack.includes(commit);
  if (wasRolledBack) {
    notify(
      request.options,
      `${name}: skipping ${abbreviate(commit)}, which was rolled back; name it as ${ref}@${commit} to take it`,
    );
    const signatures = { commitMeta: null, signers: [] };
    return {
      ...common,
      found: await findCommit(session, previous),
      signatures,
      skipped: commit,
      move: null,
      parents: [],
    };
  }

  const { policy, origin } = policyFor(repository, request, target);
  const found = await findCommit(session, commit);
  try {
    const signatures = await checkAgainstPolicy(session, policy, found, origin?.ref ?? null);
    const check = name ? downgradeCheck(repository, name, found.tree, request.options.allowDowngrade) : null;
    check?.(previous);
    const move = name && check ? { name, commit, check, origin } : null;
    return {
      ...common,
      found,
      signatures,
      skipped: null,
      move,
      parents: await verifyParents(session, policy, found, request.options.depth ?? 0),
    };
  } catch (error) {
    throw withContext(error, label);
  }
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

/** A source that checks nothing cannot move a ref that has been checked so far, unless the user says so. */
function policyFor(
  repository: Repository,
  { policy, origin, options }: PullRequest,
  { name, ref }: Target,
): { policy: TrustPolicy; origin: RefMove['origin'] } {
  const own = { policy, origin: ref ? { ...origin, ref } : undefined };
  if (!name || policy.verifier.isRequired || options.verify === false) return own;
  const owner = ownerOf(repository, name);
  if (owner?.remote.name === policy.remote) return own;
  if (owner) return { policy: policyOf(owner.remote), origin: { ...originOf(owner.remote), ref: owner.ref } };
  refuseIfSigned(repository, name);
  return own;
}

async function checkAgainstPolicy(
  session: ReadOnlySession,
  { verifier, collection }: TrustPolicy,
  { tree }: FoundCommit,
  ref: string | null,
): Promise<SignatureResult> {
  const signatures = await checkSignatures(session, verifier, tree);
  checkBindings(tree, ref, collection);
  return signatures;
}

async function verifyParents(
  session: ReadOnlySession,
  policy: TrustPolicy,
  head: FoundCommit,
  depth: number,
): Promise<Head['parents']> {
  const parents: Head['parents'] = [];
  for (let child = head; parents.length !== depth; ) {
    const parent = await findParent(session, child);
    if (!parent) break;
    const { id } = parent.tree;
    parents.push({
      id,
      bytes: Buffer.from(parent.tree.object(id).data),
      signatures: await checkAgainstPolicy(session, policy, parent, null),
    });
    child = parent;
  }
  return parents;
}

/** Hands each head to `visit`, and then its parents. */
async function visitAll<Commit>(
  { repository }: ReadOnlySession,
  heads: Head[],
  visit: (commit: VerifiedCommit) => Promise<Commit>,
): Promise<TargetReport<Commit>[]> {
  const named = (commit: VerifiedCommit): Promise<Commit> =>
    visit(commit).catch((error) => Promise.reject(withContext(error, commit.label)));
  const reports: TargetReport<Commit>[] = [];
  for (const head of heads) {
    const { target, found, previous, skipped } = head;
    const visited = await named(head);
    const parents: Commit[] = [];
    for (const { id, bytes, signatures } of head.parents) {
      const parent = (await findStoredCommit(repository, id)) ?? unstoredCommit(id, bytes);
      parents.push(await named({ found: parent, signatures, label: abbreviate(id), ref: head.ref, previous: null }));
    }
    const changed = target.name ? previous !== found.tree.id : !found.stored;
    reports.push({ ref: target.name, previous, changed, skipped, ...visited, parents });
  }
  return reports;
}

/** Servers prune their history, so it may end anywhere. */
async function findParent(session: ReadOnlySession, { tree }: FoundCommit): Promise<FoundCommit | null> {
  try {
    return tree.commit.parent && (await findCommit(session, tree.commit.parent));
  } catch (error) {
    if (hasCode(error, 'NOT_FOUND')) return null;
    throw error;
  }
}

function routeOf(
  session: ReadOnlySession,
  { options }: PullRequest,
  { found, label, ref, previous }: VerifiedCommit,
  measure: boolean,
): Promise<Route> {
  return chooseRoute(session, found, {
    label,
    ref,
    previous,
    measure,
    bags: options.bags,
    deltas: options.deltas,
    requireDeltas: options.requireDeltas,
  });
}

/** Throws if the disk is too small. Only a delta whose figures nothing vouches for is passed over instead. */
function fits({ transaction }: Session, plan: PullPlan, chain: Route['chain'], options: PullOptions): boolean {
  try {
    transaction.space.require(plan.diskBytes ?? 0);
    return true;
  } catch (error) {
    if (!chain || chain.listed) throw error;
    warnOrThrow(error, 'cannot use the delta', options);
    return false;
  }
}

async function pullCommit(session: Session, request: PullRequest, verified: VerifiedCommit): Promise<PulledCommit> {
  const { found, signatures, label, previous } = verified;
  const { source, transaction } = session;
  const { requireDeltas } = request.options;
  const before = source.traffic.bytes;

  const { plan, chain, bags } = await routeOf(session, request, verified, false);
  const afterPart = lookAhead(session, found.tree, label);
  const byDelta =
    fits(session, plan, chain, request.options) && chain
      ? await applyChain(session, chain, { label, requireDeltas, afterPart })
      : 0;
  if (bags) await fetchFromBags(session, bags, found.tree, label);
  const rest = requireDeltas ? withoutObjects(source, 'the delta does not provide it', ALLOW_OBJECTS) : source;
  const outcome = await completeCommit({ ...session, source: rest }, found, label, previous === found.tree.id);
  recordSignatures(transaction, found.tree, request.origin, signatures);
  return {
    commit: found.tree.id,
    ...outcome,
    downloadedBytes: source.traffic.bytes - before,
    byDelta: Math.min(byDelta, outcome.fetched.files),
    plan,
    signers: signatures.signers,
  };
}
