import { withContext } from '../errors.js';
import { metadataText } from '../formats/ostree/commit.js';
import { notify } from '../operation.js';
import { listRemoteNames } from '../remote/config/files.js';
import { storedPart } from '../store/commits.js';
import type { Repository } from '../store/repository.js';
import { SpaceGuard } from '../store/write/space.js';
import { shellWord } from '../text.js';
import { chooseRoute } from './plan.js';
import { moveHeads, pullCommit } from './pull-commit.js';
import type { OfferedCommit, PlannedCommit, PullReport, PullResult, TargetReport } from './report.js';
import { reportOnTarget } from './report.js';
import { type PullOptions, type PullRequest, runRequest, targetLabel } from './request.js';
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
        const reports = await visitAll(request, heads, (commit, ref) =>
          pullCommit(session, commit, request.origin, () => chooseRoute(session, commit, { ref, measure: false })),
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
          visitAll(request, await findHeads(session, request, targets), async (commit, ref) => {
            const { plan, chain } = await chooseRoute(session, commit, { ref, measure: true });
            // An unsigned delta can claim any size, so its size cannot fail the plan.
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
    const head = await verifyHead(session, { ...request, rules: { ...request.rules, depth: 0 } }, target);
    const { id, commit } = head.found;
    const version = metadataText(commit, 'version') ?? null;
    const offered = { commit: id, version, timestamp: Number(commit.timestamp), signers: head.signatures.signers };
    const report = reportOnTarget(head, offered, { origin: request.origin, skipped: head.skipped });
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
  const narrowed: Head[] = [];
  for (const head of heads) {
    const subpaths = subpathsFor(session, head, request.subpaths);
    const cut = await labelled(head, narrow(session, head, head.skipped ? [] : subpaths));
    const parents: VerifiedCommit[] = [];
    for (const parent of head.parents) parents.push(await labelled(parent, narrow(session, parent, subpaths)));
    narrowed.push({ ...head, ...cut, parents });
  }
  return narrowed;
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
  { repository, source, settings }: PullRequest,
  { name, chosen }: Target,
  mentioned: Set<string>,
): void {
  const remote = chosen === 'listed' && source.isLocal ? /^[^:]+(?=:)/.exec(name ?? '')?.[0] : undefined;
  if (!remote || mentioned.has(remote) || listRemoteNames(repository).includes(remote)) return;
  mentioned.add(remote);
  const from = source.remoteFile?.(remote);
  notify(
    settings.options,
    `to update the refs of ${remote}, run "cfstore remote add ${remote} ${from ? shellWord(from) : 'URL'}"`,
  );
}
