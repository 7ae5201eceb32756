import { withContext } from '../errors.js';
import { metadataText } from '../formats/ostree/commit.js';
import { notify } from '../operation.js';
import { listRemoteNames } from '../remote/config/files.js';
import { storedPart } from '../store/commits.js';
import { untag } from '../store/refs/refs.js';
import type { Repository } from '../store/repository.js';
import { defaultReserve, SpaceGuard } from '../store/write/space.js';
import { shellWord } from '../text.js';
import { chooseRoute, type Route } from './plan.js';
import { moveHeads, pullCommit } from './pull-commit.js';
import type { OfferedCommit, PlannedCommit, PullReport, PullResult, TargetReport } from './report.js';
import { reportOnTarget } from './report.js';
import { type PullOptions, type PullRequest, runRequest, targetLabel } from './request.js';
import { ALLOW_OBJECTS } from './routes/delta/offers.js';
import type { NoFetch } from './routes/objects.js';
import { type ReadOnlySession, withReadOnlySession, withSession } from './session.js';
import { isPart, narrow, subpathsFor } from './subpaths.js';
import type { Target } from './targets.js';
import { type Head, verifyHead } from './verify/heads.js';
import type { VerifiedCommit } from './verify/verified-commit.js';

export type { PullOptions } from './request.js';

const DELTAS_ONLY: NoFetch = { problem: 'the delta does not provide it', remedy: ALLOW_OBJECTS };

/**
 * Pulls each `REF`, `REF@COMMIT`, `COMMIT` or pattern from a named remote, a URL or a local OSTree repository. With none,
 * it updates all that was pulled from a named remote. Refs that are named one by one move together, once all have
 * arrived whole. Any other moves by itself, and if some of those fail, this rejects with a `PartialPullError`.
 */
export function pull(
  repository: Repository,
  location: string,
  wanted: readonly string[] = [],
  options: PullOptions = {},
): Promise<PullResult> {
  const mentioned = new Set<string>();
  return runRequest(repository, location, wanted, options, {
    readOnly: false,
    prune: (name) => untag(repository, name, options),
    run: (request, targets) =>
      withSession(repository, request.source, targets.map(targetLabel), options, async (session) => {
        const { origin } = request;
        const heads = await findHeads(session, request, targets);
        const reports = await visitAll(request, heads, async (commit, ref) => {
          const findRoute = (): Promise<Route> => chooseRoute(session, commit, { ...options, ref, measure: false });
          const noFetch = options.requireDeltas ? DELTAS_ONLY : undefined;
          return pullCommit(session, commit, { origin, findRoute, requireDeltas: options.requireDeltas, noFetch });
        });
        await moveHeads(session, heads);
        for (const target of targets) mentionRemote(request, target, mentioned);
        return reports;
      }),
  });
}

/** What `pull` would do, after the same checks. It changes nothing, and plans each commit as if it were alone. */
export function planPull(
  repository: Repository,
  location: string,
  wanted: readonly string[] = [],
  options: PullOptions = {},
): Promise<PullReport<PlannedCommit>> {
  return runRequest(repository, location, wanted, options, {
    readOnly: true,
    run(request: PullRequest, targets: Target[]): Promise<TargetReport<PlannedCommit>[]> {
      const space = new SpaceGuard(repository, options.reserve ?? defaultReserve());
      return withReadOnlySession(repository, request.source, targets.map(targetLabel), options, async (session) =>
        visitAll(request, await findHeads(session, request, targets), async (commit, ref) => {
          const { plan, chain } = await chooseRoute(session, commit, { ...options, ref, measure: true });
          // As in a pull, a figure that nothing vouches for is no reason to stop.
          if (!chain || chain.isVouchedFor) space.require(plan.diskBytes ?? 0);
          return { commit: commit.found.id, plan, signers: commit.signatures.signers };
        }),
      );
    },
  });
}

/** Whether `pull` would move each ref, after the same checks. It fetches only commits and their signatures, and stores nothing. */
export function checkForUpdates(
  repository: Repository,
  location: string,
  wanted: readonly string[] = [],
  options: PullOptions = {},
): Promise<PullReport<OfferedCommit>> {
  const check = async (
    session: ReadOnlySession,
    request: PullRequest,
    target: Target,
  ): Promise<TargetReport<OfferedCommit>> => {
    const head = await verifyHead(session, { ...request, options: { ...options, depth: 0 } }, target);
    const { id, commit } = head.found;
    const version = metadataText(commit, 'version') ?? null;
    const offered = { commit: id, version, timestamp: Number(commit.timestamp), signers: head.signatures.signers };
    const report = reportOnTarget(head, offered, { origin: request.origin, skipped: head.skipped });
    const subpaths = subpathsFor(session, head, options.subpath);
    return { ...report, changed: report.changed && !isPart(storedPart(repository, head.previous), id, subpaths) };
  };
  return runRequest(
    repository,
    location,
    wanted,
    { ...options, prune: false },
    {
      readOnly: true,
      run: (request, targets) =>
        withReadOnlySession(repository, request.source, [], options, async (session) => {
          const reports: TargetReport<OfferedCommit>[] = [];
          for (const target of targets) reports.push(await check(session, request, target));
          return reports;
        }),
    },
  );
}

/** Every target is checked before any content is fetched for one of them. */
async function findHeads(session: ReadOnlySession, request: PullRequest, targets: Target[]): Promise<Head[]> {
  const heads: Head[] = [];
  for (const target of targets) heads.push(await verifyHead(session, request, target));
  for (const head of heads) {
    const subpaths = subpathsFor(session, head, request.options.subpath);
    if (head.skipped) continue;
    for (const commit of [head, ...head.parents])
      Object.assign(commit, await labelled(commit, narrow(session, commit, subpaths)));
  }
  return heads;
}

function labelled<T>({ label }: VerifiedCommit, work: Promise<T>): Promise<T> {
  return work.catch((error) => Promise.reject(withContext(error, label)));
}

/** Hands each head to `visit`, and then its parents, with the head's name at the source. */
async function visitAll<Commit>(
  { origin }: PullRequest,
  heads: Head[],
  visit: (commit: VerifiedCommit, ref: string | null) => Promise<Commit>,
): Promise<TargetReport<Commit>[]> {
  const reports: TargetReport<Commit>[] = [];
  for (const head of heads) {
    const outcome = await labelled(head, visit(head, head.ref));
    const parents: Commit[] = [];
    for (const parent of head.parents) parents.push(await labelled(parent, visit(parent, head.ref)));
    reports.push(reportOnTarget(head, outcome, { origin, skipped: head.skipped, parents }));
  }
  return reports;
}

/** A disk's `REMOTE:REF` gets updates only once that remote is added here too. */
function mentionRemote(
  { repository, source, options }: PullRequest,
  { name, chosen }: Target,
  mentioned: Set<string>,
): void {
  const remote = chosen === 'listed' && source.isLocal ? /^[^:]+(?=:)/.exec(name ?? '')?.[0] : undefined;
  if (!remote || mentioned.has(remote) || listRemoteNames(repository).includes(remote)) return;
  mentioned.add(remote);
  const from = source.remoteFile?.(remote);
  notify(
    options,
    `to update the refs of ${remote}, run "cfstore remote add ${remote} ${from ? shellWord(from) : 'URL'}"`,
  );
}
