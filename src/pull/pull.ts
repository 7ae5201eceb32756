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
  type Candidate,
  type CommitOutcome,
  candidateFrom,
  completeCommit,
  findCommit,
  findStoredCommit,
} from './pull-commit.js';
import { fetchFromBags } from './routes/bags/fetch-files.js';
import { applyChain } from './routes/delta/apply-chain.js';
import { ALLOW_OBJECTS, type DeltaOptions, excuse } from './routes/delta/offers.js';
import { lookAhead, withoutObjects } from './routes/objects.js';
import { type Session, type SessionOptions, type Survey, withSession, withSurvey } from './session.js';
import { parseTargets, type Target } from './targets.js';
import {
  checkBindings,
  checkSignatures,
  downgradeCheck,
  type Evidence,
  recordEvidence,
} from './verify/commit-checks.js';
import { originOf, ownerOf, refuseIfSigned, type Terms, termsOf } from './verify/trust-policy.js';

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
interface Admitted {
  candidate: Candidate;
  evidence: Evidence;
  subject: string;
  ref: string | null;
  previous: Checksum | null;
}

interface Head extends Admitted {
  target: Target;
  skipped: Checksum | null;
  move: RefMove | null;
  /** Newest first. Only the commit objects are held, since there may be hundreds. */
  parents: { id: Checksum; bytes: Buffer; evidence: Evidence }[];
}

/** What does not change during one pull. */
interface Job {
  origin: Origin;
  terms: Terms;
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
  return withJob(repository, location, wanted, options, false, (job, source, targets) =>
    withSession(repository, source, targets.map(subjectKey), options, async (session) => {
      const heads = await admitAll(session, job, targets);
      const reports = await visitAll(session, heads, (commit) => bring(session, job, commit));
      options.signal?.throwIfAborted();
      await moveRefs(
        session.transaction,
        heads.flatMap(({ move }) => move ?? []),
        options,
      );
      for (const { target, candidate } of heads) {
        if (!target.name)
          notify(options, `no ref keeps ${abbreviate(candidate.tree.id)} from gc; use --as, or "cfstore tag"`);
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
  return withJob(repository, location, wanted, options, true, (job, source, targets) =>
    withSurvey(repository, source, targets.map(subjectKey), options, async (survey) =>
      visitAll(survey, await admitAll(survey, job, targets), async (commit) => {
        const { plan } = await routeOf(survey, job, commit, true);
        return { commit: commit.candidate.tree.id, plan, signers: commit.evidence.signers };
      }),
    ),
  );
}

function subjectKey({ name, commit }: Target): string {
  return name ?? (commit as string);
}

async function withJob<Commit>(
  repository: Repository,
  location: string,
  wanted: readonly string[],
  options: PullOptions,
  readOnly: boolean,
  work: (job: Job, source: Source, targets: Target[]) => Promise<TargetReport<Commit>[]>,
): Promise<PullReport<Commit>> {
  const started = performance.now();
  const { depth = 0 } = options;
  if (!Number.isInteger(depth) || depth < -1)
    throw new CfstoreError('USAGE', 'the depth must be a whole number, or -1 for all');
  if (options.deltas === false && options.requireDeltas)
    throw new CfstoreError('USAGE', '--no-deltas cannot go with --require-deltas');
  const remote = locateRemote(repository, location, options);
  const targets = parseTargets(repository, remote, wanted, options.as);
  const job = { origin: originOf(remote), terms: termsOf(remote), following: wanted.length === 0, options };

  return withSource(remote, { repository, readOnly }, options, async (source) => {
    const reports = await work(job, source, targets);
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
async function admitAll(survey: Survey, job: Job, targets: Target[]): Promise<Head[]> {
  const heads: Head[] = [];
  for (const target of targets) heads.push(await admitHead(survey, job, target));
  return heads;
}

async function admitHead(survey: Survey, job: Job, target: Target): Promise<Head> {
  const { repository } = survey;
  const { name, ref } = target;
  const commit = target.commit ?? (await resolve(survey, job, target));
  const previous = name ? currentCommit(repository, name) : null;
  const subject = name ?? abbreviate(commit);
  const common = { target, subject, ref, previous };
  const wasRolledBack =
    name &&
    previous &&
    previous !== commit &&
    !target.commit &&
    readRefRecord(repository, name).rolledBack.includes(commit);
  if (wasRolledBack) {
    notify(
      job.options,
      `${name}: skipping ${abbreviate(commit)}, which was rolled back; name it as ${ref}@${commit} to take it`,
    );
    const evidence = { commitMeta: null, signers: [] };
    return {
      ...common,
      candidate: await findCommit(survey, previous),
      evidence,
      skipped: commit,
      move: null,
      parents: [],
    };
  }

  const { terms, origin } = termsFor(repository, job, target);
  const candidate = await findCommit(survey, commit);
  try {
    const evidence = await admit(survey, terms, candidate, origin?.ref ?? null);
    const check = name ? downgradeCheck(repository, name, candidate.tree, job.options.allowDowngrade) : null;
    check?.(previous);
    const move = name && check ? { name, commit, check, origin } : null;
    return {
      ...common,
      candidate,
      evidence,
      skipped: null,
      move,
      parents: await admitParents(survey, terms, candidate, job.options.depth ?? 0),
    };
  } catch (error) {
    throw withContext(error, subject);
  }
}

async function resolve({ source }: Survey, { following }: Job, { ref, name }: Target): Promise<Checksum> {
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
function termsFor(
  repository: Repository,
  { terms, origin, options }: Job,
  { name, ref }: Target,
): { terms: Terms; origin: RefMove['origin'] } {
  const own = { terms, origin: ref ? { ...origin, ref } : undefined };
  if (!name || terms.verifier.isRequired || options.verify === false) return own;
  const owner = ownerOf(repository, name);
  if (owner?.remote.name === terms.remote) return own;
  if (owner) return { terms: termsOf(owner.remote), origin: { ...originOf(owner.remote), ref: owner.ref } };
  refuseIfSigned(repository, name);
  return own;
}

async function admit(
  survey: Survey,
  { verifier, collection }: Terms,
  { tree }: Candidate,
  ref: string | null,
): Promise<Evidence> {
  const evidence = await checkSignatures(survey, verifier, tree);
  checkBindings(tree, ref, collection);
  return evidence;
}

async function admitParents(survey: Survey, terms: Terms, head: Candidate, depth: number): Promise<Head['parents']> {
  const parents: Head['parents'] = [];
  for (let child = head; parents.length !== depth; ) {
    const parent = await findParent(survey, child);
    if (!parent) break;
    const { id } = parent.tree;
    parents.push({
      id,
      bytes: Buffer.from(parent.tree.object(id).data),
      evidence: await admit(survey, terms, parent, null),
    });
    child = parent;
  }
  return parents;
}

/** Hands each head to `visit`, and then its parents. */
async function visitAll<Commit>(
  { repository }: Survey,
  heads: Head[],
  visit: (commit: Admitted) => Promise<Commit>,
): Promise<TargetReport<Commit>[]> {
  const named = (commit: Admitted): Promise<Commit> =>
    visit(commit).catch((error) => Promise.reject(withContext(error, commit.subject)));
  const reports: TargetReport<Commit>[] = [];
  for (const head of heads) {
    const { target, candidate, previous, skipped } = head;
    const visited = await named(head);
    const parents: Commit[] = [];
    for (const { id, bytes, evidence } of head.parents) {
      const parent = (await findStoredCommit(repository, id)) ?? candidateFrom(id, bytes);
      parents.push(
        await named({ candidate: parent, evidence, subject: abbreviate(id), ref: head.ref, previous: null }),
      );
    }
    const changed = target.name ? previous !== candidate.tree.id : !candidate.stored;
    reports.push({ ref: target.name, previous, changed, skipped, ...visited, parents });
  }
  return reports;
}

/** Servers prune their history, so it may end anywhere. */
async function findParent(survey: Survey, { tree }: Candidate): Promise<Candidate | null> {
  try {
    return tree.commit.parent && (await findCommit(survey, tree.commit.parent));
  } catch (error) {
    if (hasCode(error, 'NOT_FOUND')) return null;
    throw error;
  }
}

function routeOf(
  survey: Survey,
  { options }: Job,
  { candidate, subject, ref, previous }: Admitted,
  measure: boolean,
): Promise<Route> {
  return chooseRoute(survey, candidate, {
    subject,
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
    excuse(error, 'cannot use the delta', options);
    return false;
  }
}

async function bring(session: Session, job: Job, admitted: Admitted): Promise<PulledCommit> {
  const { candidate, evidence, subject, previous } = admitted;
  const { source, transaction } = session;
  const { requireDeltas } = job.options;
  const before = source.traffic.bytes;

  const { plan, chain, bags } = await routeOf(session, job, admitted, false);
  const afterPart = lookAhead(session, candidate.tree, subject);
  const byDelta =
    fits(session, plan, chain, job.options) && chain
      ? await applyChain(session, chain, { subject, requireDeltas, afterPart })
      : 0;
  if (bags) await fetchFromBags(session, bags, candidate.tree, subject);
  const rest = requireDeltas ? withoutObjects(source, 'the delta does not provide it', ALLOW_OBJECTS) : source;
  const outcome = await completeCommit(
    { ...session, source: rest },
    candidate,
    subject,
    previous === candidate.tree.id,
  );
  recordEvidence(transaction, candidate.tree, job.origin, evidence);
  return {
    commit: candidate.tree.id,
    ...outcome,
    downloadedBytes: source.traffic.bytes - before,
    byDelta: Math.min(byDelta, outcome.fetched.files),
    plan,
    signers: evidence.signers,
  };
}
