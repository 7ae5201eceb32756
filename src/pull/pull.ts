import { readFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { ifPossible, withContext } from '../errors.js';
import { metadataText } from '../formats/ostree/commit.js';
import { partOf } from '../formats/ostree/partial-commit.js';
import { notify } from '../operation.js';
import { parseRemoteDescription } from '../remote/config/descriptions.js';
import { listRemoteNames } from '../remote/config/files.js';
import { Verifier } from '../remote/trust/verifier.js';
import { commandLine } from '../store/command-line.js';
import { storedPart } from '../store/commits.js';
import type { Repository } from '../store/repository.js';
import { SpaceGuard } from '../store/write/space.js';
import { inheritArrived } from './arrived.js';
import { explainMissingObject } from './missing-object.js';
import { chooseRoute, type Route, type RouteRequest, routeOfDeltasAlone } from './plan.js';
import { moveHeads, pullCommit } from './pull-commit.js';
import type { OfferedCommit, PlannedCommit, PullReport, PullResult, TargetReport } from './report.js';
import { reportOnTarget } from './report.js';
import { type PullOptions, type PullRequest, runRequest, targetLabel } from './request.js';
import { MissingObjectError } from './routes/objects.js';
import { type ReadOnlySession, withReadOnlySession, withSession } from './session.js';
import { isPart, narrow, subpathsFor } from './subpaths.js';
import type { Target } from './targets.js';
import { type Head, verifyHead } from './verify/heads.js';
import type { VerifiedCommit } from './verify/verified-commit.js';

export type { PullOptions } from './request.js';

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
    run: (request, targets) =>
      withSession(repository, request.source, targets.map(targetLabel), request.settings, async (session) => {
        const heads = await findHeads(session, request, targets);
        const reports = await visitAll(session, heads, { measure: false }, (commit, findRoute) =>
          pullCommit(session, commit, request.origin, findRoute),
        );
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
      const space = new SpaceGuard(repository, request.settings.reserve);
      return withReadOnlySession(
        repository,
        request.source,
        targets.map(targetLabel),
        request.settings,
        async (session) =>
          visitAll(
            session,
            await findHeads(session, request, targets),
            { measure: true },
            async (commit, findRoute) => {
              const { plan, chain } = await findRoute();
              // An unsigned delta can claim any size, so its size cannot fail the plan.
              if (!chain || chain.isVouchedFor) space.require(plan.diskBytes ?? 0);
              return { commit: commit.found.id, plan, signers: commit.signatures.signers };
            },
          ),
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
    const head = await verifyHead(session, { ...request, rules: { ...request.rules, depth: 0 } }, target);
    const { id, commit } = head.found;
    const version = metadataText(commit, 'version') ?? null;
    const offered = { commit: id, version, timestamp: Number(commit.timestamp), signers: head.signatures.signers };
    const report = reportOnTarget(head, offered, { endOfLife: head.endOfLife, skipped: head.skipped });
    const subpaths = subpathsFor(session, head, request.subpaths);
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
        withReadOnlySession(repository, request.source, [], request.settings, async (session) => {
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
  for (const { found } of heads) await inheritArrived(session, found);
  const narrowed: Head[] = [];
  for (const head of heads) {
    const subpaths = subpathsFor(session, head, request.subpaths);
    const cutDown = (commit: VerifiedCommit): Promise<VerifiedCommit> =>
      explained(session, head, commit, subpaths.length > 0, narrow(session, commit, subpaths));
    const cut = head.skipped ? head : await cutDown(head);
    const parents: VerifiedCommit[] = [];
    for (const parent of head.parents) parents.push(await cutDown(parent));
    narrowed.push({ ...head, ...cut, parents });
  }
  return narrowed;
}

/** Names the commit in any error of `work`, and finds out why an object is missing. */
async function explained<T>(
  session: ReadOnlySession,
  head: Head,
  commit: VerifiedCommit,
  wantsPart: boolean,
  work: Promise<T>,
): Promise<T> {
  try {
    return await work;
  } catch (error) {
    const failed = { commit, ref: head.ref, wantsPart, words: commit === head ? head.words : null };
    throw withContext(
      error instanceof MissingObjectError ? await explainMissingObject(session, error, failed) : error,
      commit.label,
    );
  }
}

type Visit<Commit> = (commit: VerifiedCommit, findRoute: () => Promise<Route>) => Promise<Commit>;

/** Hands each head to `visit`, and then its parents. */
async function visitAll<Commit>(
  session: ReadOnlySession,
  heads: Head[],
  { measure }: { measure: boolean },
  visit: Visit<Commit>,
): Promise<TargetReport<Commit>[]> {
  const reports: TargetReport<Commit>[] = [];
  for (const head of heads) {
    const { ref, endOfLife, skipped } = head;
    const visitOne = (commit: VerifiedCommit): Promise<Commit> =>
      explained(
        session,
        head,
        commit,
        partOf(commit.found.commit) !== null,
        byAnyRoute(session, commit, { ref, measure }, visit),
      );
    const outcome = await visitOne(head);
    const parents: Commit[] = [];
    for (const parent of head.parents) parents.push(await visitOne(parent));
    reports.push(reportOnTarget(head, outcome, { endOfLife, skipped, parents }));
  }
  return reports;
}

/** The planner counts on single objects. If the source turns out to lack one, the commit gets a second try by deltas alone. */
async function byAnyRoute<Commit>(
  session: ReadOnlySession,
  commit: VerifiedCommit,
  request: RouteRequest,
  visit: Visit<Commit>,
): Promise<Commit> {
  let first: Route | undefined;
  try {
    return await visit(commit, async () => {
      first = await chooseRoute(session, commit, request);
      return first;
    });
  } catch (error) {
    const hadDeltasAlone = first?.plan.route === 'delta' && first.plan.objects === 0;
    if (!(error instanceof MissingObjectError) || hadDeltasAlone) throw error;
    const second = await ifPossible(() => routeOfDeltasAlone(session, commit, request.ref));
    if (!second) throw error;
    return visit(commit, async () => second);
  }
}

/** A disk's `REMOTE:REF` gets updates only once that remote is added here too. */
function mentionRemote(
  { repository, source, settings, invocation: { keys } }: PullRequest,
  { name, chosen }: Target,
  mentioned: Set<string>,
): void {
  const remote = chosen === 'listed' && source.isLocal ? /^[^:]+(?=:)/.exec(name ?? '')?.[0] : undefined;
  if (!remote || mentioned.has(remote) || listRemoteNames(repository).includes(remote)) return;
  mentioned.add(remote);
  const from = source.remoteFile?.(remote);
  // A waiver for one copy from a disk must not become that of a remote whose file asks for signatures.
  const trust = keys.length === 0 && from && asksForNoSignature(from, remote) ? ['--no-verify'] : keys;
  const command = commandLine(repository, ['remote', 'add', remote, from ?? 'URL', ...trust]);
  notify(settings.options, `to update the refs of ${remote}, run "${command}"`);
}

function asksForNoSignature(file: string, remote: string): boolean {
  return ifPossible(() => {
    const config = parseRemoteDescription(readFileSync(file), remote, dirname(file));
    return !Verifier.for(config, 'commit', {}).isRequired;
  }, false);
}
