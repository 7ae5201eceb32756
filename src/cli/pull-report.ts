import type { PulledCommit, PullResult } from '../pull/pull.js';
import { abbreviate, formatCount, formatSize, plural } from '../text.js';

function describeCommit(name: string | null, { commit, fetched, reused, downloadedBytes }: PulledCommit): string {
  const fetchedPart = `${plural(fetched.files, 'file')} fetched (${formatSize(downloadedBytes)})`;
  return `${name ? `${name} ` : ''}${abbreviate(commit)} ${fetchedPart}, ${formatCount(reused.files)} reused (${formatSize(reused.bytes)})`;
}

/** One line a commit, oldest first within a ref. The last has the time. */
export function describePull({ targets, seconds }: PullResult): string[] {
  const lines = targets.flatMap((target) => [
    ...target.parents
      .map((parent, index) => describeCommit(target.ref && `${target.ref}${'^'.repeat(index + 1)}`, parent))
      .reverse(),
    describeCommit(target.ref, target),
  ]);
  return lines.map((line, index) => (index === lines.length - 1 ? `${line}, ${seconds.toFixed(1)} s` : line));
}
