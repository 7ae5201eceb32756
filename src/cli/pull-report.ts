import type { PullPlan } from '../pull/plan.js';
import type { OfferedCommit, PlannedCommit, PulledCommit, PullReport, PullResult } from '../pull/report.js';
import { abbreviate, formatCount, formatSize, formatTime, plural, printable } from '../text.js';
import { table } from './table.js';

/** Each commit with its heading, oldest first within a ref. */
function commitsOf<Commit extends PlannedCommit>({ targets }: PullReport<Commit>): [heading: string, commit: Commit][] {
  return targets.flatMap((target) =>
    [target, ...target.parents]
      .map((commit, steps): [string, Commit] => [
        `${target.ref ? `${target.ref}${'^'.repeat(steps)} ` : ''}${abbreviate(commit.commit)}`,
        commit,
      ])
      .reverse(),
  );
}

function describeFiles({ fetched, reused, downloadedBytes, byDelta }: PulledCommit): string {
  const how = byDelta === 0 ? '' : byDelta === fetched.files ? ' by delta' : `, ${formatCount(byDelta)} by delta`;
  return `${plural(fetched.files, 'file')} fetched${how} (${formatSize(downloadedBytes)}), ${formatCount(reused.files)} reused (${formatSize(reused.bytes)})`;
}

/** One line a commit. The last has the time. */
export function describePull(result: PullResult): string[] {
  const unchanged = new Set<PulledCommit>(
    result.targets.filter(({ changed, fetched }) => !changed && fetched.files === 0),
  );
  const lines = [
    ...result.removed.map((name) => `removed ${printable(name)}, which the source no longer has`),
    ...commitsOf(result).map(
      ([heading, commit]) => `${heading} ${unchanged.has(commit) ? 'is up to date' : describeFiles(commit)}`,
    ),
  ];
  return lines.map((line, index) => (index === lines.length - 1 ? `${line}, ${result.seconds.toFixed(1)} s` : line));
}

export function describeCheck({ targets }: PullReport<OfferedCommit>): string[] {
  return targets.map(({ ref, commit, changed, version, timestamp, signers }) => {
    const what = `${abbreviate(commit)}${version === null ? '' : `, version ${version},`} of ${formatTime(timestamp)}`;
    const trust = signers.length > 0 ? 'its signature is good' : 'no signature was checked';
    return printable(
      changed ? `${ref ?? 'the source'} has an update: ${what}; ${trust}` : `${ref ?? 'it'} is up to date: ${what}`,
    );
  });
}

function describeRoute({ route, deltas, objects, requests }: PullPlan): string[] {
  if (route === 'none') return ['nothing to fetch'];
  const steps = deltas.map(
    ({ from, parts, fallbacks }) =>
      `delta from ${from ? abbreviate(from) : 'scratch'}: ${parts.fetch} of ${plural(parts.total, 'part')}, ${fallbacks.fetch} of ${plural(fallbacks.total, 'fallback')}`,
  );
  if (route === 'bags') steps.push(`${plural(requests - objects, 'range')} of bags`);
  return objects > 0 || steps.length === 0 ? [...steps, plural(objects, 'single object')] : steps;
}

export function describePlans(report: PullReport<PlannedCommit>): string[] {
  const removals = report.removed.map((name) => `would remove ${printable(name)}`);
  const plans = commitsOf(report).flatMap(([heading, { plan }]) => {
    const size = (bytes: number | null): string => `${plan.estimated ? 'about ' : ''}${formatSize(bytes ?? 0)}`;
    const rows = [
      ...describeRoute(plan).map((step, index) => [index === 0 ? 'route' : '', step]),
      ['reason', plan.reason],
      ['download', `${size(plan.downloadBytes)} in ${plural(plan.requests, 'request')}`],
      ['disk', size(plan.diskBytes)],
    ];
    return [heading, ...table(rows).map((line) => `  ${line}`)];
  });
  return [...removals, ...plans];
}
