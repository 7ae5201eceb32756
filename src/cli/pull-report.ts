import type { PullPlan } from '../pull/plan.js';
import type { PlannedCommit, PulledCommit, PullReport, PullResult } from '../pull/report.js';
import { abbreviate, formatCount, formatSize, plural } from '../text.js';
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
  const lines = commitsOf(result).map(([heading, commit]) => `${heading} ${describeFiles(commit)}`);
  return lines.map((line, index) => (index === lines.length - 1 ? `${line}, ${result.seconds.toFixed(1)} s` : line));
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
  return commitsOf(report).flatMap(([heading, { plan }]) => {
    const size = (bytes: number | null): string => `${plan.estimated ? 'about ' : ''}${formatSize(bytes ?? 0)}`;
    const rows = [
      ...describeRoute(plan).map((step, index) => [index === 0 ? 'route' : '', step]),
      ['reason', plan.reason],
      ['download', `${size(plan.downloadBytes)} in ${plural(plan.requests, 'request')}`],
      ['disk', size(plan.diskBytes)],
    ];
    return [heading, ...table(rows).map((line) => `  ${line}`)];
  });
}
