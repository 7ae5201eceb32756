/* The frame around a pull, a dry run and a check: it opens the source, finds the refs, and keeps one failure from the rest. */

import { CfstoreError, classify, hasCode, rethrowUnexpected } from '../errors.js';
import { normalizeSubpaths } from '../formats/ostree/partial-commit.js';
import type { Options } from '../options/table.js';
import { locateRemote } from '../remote/config/locate.js';
import { withMovingSource } from '../remote/sources/redirects.js';
import { fetchMode, type Source } from '../remote/sources/source.js';
import { commandLine } from '../store/command-line.js';
import type { Origin } from '../store/refs/records.js';
import { untag } from '../store/refs/refs.js';
import type { Repository } from '../store/repository.js';
import { type Invocation, invocationOf } from './invocation.js';
import { PartialPullError, type PullFailure, type PullReport, reportOnPull, type TargetReport } from './report.js';
import { type DeltasOnly, type SessionSettings, settingsOf } from './session.js';
import { parseWanted, selectTargets, splitRefspec, type Target } from './targets.js';
import type { HeadRules } from './verify/heads.js';
import { originOf, policyOf, type TrustPolicy } from './verify/trust-policy.js';

export type PullOptions = Options<'pull'>;

/** What does not change during one pull. No step sees the options that it was made from. */
export interface PullRequest {
  repository: Repository;
  source: Source;
  origin: Origin;
  policy: TrustPolicy;
  rules: HeadRules;
  subpaths: readonly string[];
  settings: SessionSettings;
  invocation: Invocation;
}

export interface Job<Commit> {
  readOnly: boolean;
  /** Handles refs that move together. */
  run(request: PullRequest, targets: Target[]): Promise<TargetReport<Commit>[]>;
}

const DELTAS_REQUIRED: DeltasOnly = {
  remedy: 'Pull without --require-deltas to fetch single objects.',
  missing: { problem: 'the delta does not provide it' },
};

export function targetLabel({ name, commit }: Target): string {
  return name ?? (commit as string);
}

function checkOptions({ requireDeltas, subpath = [] }: PullOptions): void {
  if (normalizeSubpaths(subpath).length > 0 && requireDeltas)
    throw new CfstoreError('USAGE', '--subpath cannot go with --require-deltas');
}

export async function runRequest<Commit>(
  repository: Repository,
  given: string,
  refs: readonly string[],
  options: PullOptions,
  job: Job<Commit>,
): Promise<PullReport<Commit>> {
  const started = performance.now();
  checkOptions(options);
  const [location, texts] = splitRefspec(repository, given, refs);
  const located = locateRemote(repository, location, options);
  const invocation = invocationOf(location, options);
  const listing = commandLine(repository, ['remote', 'refs', invocation.source, ...invocation.sourceFlags]);
  const wanted = parseWanted(repository, located, texts, options, listing);
  const policy = policyOf(located, options);
  const someRef = wanted.targets.find(({ commit }) => !commit)?.ref ?? (wanted.patterns.length > 0 ? '' : null);
  const { depth = 0, allowAlias, allowDowngrade, subpath: subpaths = [], deltas = true, bags = true } = options;
  const rules = { depth, allowAlias, allowDowngrade };
  const settings = settingsOf(options, {
    deltas,
    bags,
    deltasOnly: options.requireDeltas ? DELTAS_REQUIRED : undefined,
  });

  const place = { repository, readOnly: job.readOnly };
  const { report, total } = await withMovingSource(located, place, someRef, options, async (source, remote) => {
    const request = { repository, source, origin: originOf(remote), policy, rules, subpaths, settings, invocation };
    const { groups, gone: removed } = await selectTargets(repository, source, request.origin, wanted);
    const { targets, failures } = await runGroups(request, groups, job);
    if (!job.readOnly) for (const name of removed) await untag(repository, name, settings.options);
    const outcome = reportOnPull(source.label, source.traffic, targets, started, { failures, removed });
    return { report: outcome, total: groups.flat().length };
  });
  if (report.failures.length > 0) throw new PartialPullError(report, total);
  return report;
}

async function runGroups<Commit>(
  request: PullRequest,
  groups: Target[][],
  job: Job<Commit>,
): Promise<{ targets: TargetReport<Commit>[]; failures: PullFailure[] }> {
  const targets: TargetReport<Commit>[] = [];
  const failures: PullFailure[] = [];
  const errors = new Set<unknown>();
  let outage: CfstoreError | undefined;
  for (const group of groups) {
    try {
      if (outage) throw outage;
      targets.push(...(await job.run(request, group)));
    } catch (thrown) {
      const error = classify(thrown);
      request.settings.options.signal?.throwIfAborted();
      if (!(error instanceof CfstoreError) || groups.length === 1) throw error;
      errors.add(error);
      const { code, problem, remedy } = error;
      for (const target of group) failures.push({ ref: targetLabel(target), code, problem, remedy: remedy ?? null });
      if (!outage && group !== groups.at(-1) && (await affectsAll(error, request))) outage = error;
    }
  }
  if (targets.length === 0 && errors.size === 1) throw [...errors][0];
  return { targets, failures };
}

/** Whether an error is the source's or the lock's, so that every other ref would wait as long and fail the same way. */
async function affectsAll(error: CfstoreError, { source, settings }: PullRequest): Promise<boolean> {
  if (error.code !== 'NETWORK') return error.code === 'LOCKED';
  try {
    await fetchMode(source.main, source.label, settings.options.signal);
    return false;
  } catch (probe) {
    rethrowUnexpected(probe);
    return hasCode(probe, 'NETWORK');
  }
}
