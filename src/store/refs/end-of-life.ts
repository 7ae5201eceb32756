/* A publisher's notice, in a ref's last commit, that the ref gets no more updates. */
import { type Commit, metadataText } from '../../formats/ostree/commit.js';
import { isRefspec } from '../../formats/ostree/names.js';
import { partOf } from '../../formats/ostree/partial-commit.js';
import { commandLine } from '../command-line.js';
import type { Repository } from '../repository.js';
import type { CommitRecord } from './records.js';

export interface EndOfLife {
  reason: string | null;
  /** The ref that takes its place, perhaps as `REMOTE:REF`. */
  rebase: string | null;
  /** What pulls that ref. Null if it is no valid name, or the commit's source is not known. */
  command: string | null;
}

/** A pull, as the words of a command line. */
export interface PullWords {
  source: string;
  /** The keys, and the settings for reaching that source. */
  sourceFlags: string[];
  /** What is stored, and under which name. */
  targetFlags: string[];
}

/** `earlier` is the pull that brought the commit. */
export function endOfLifeOf(repository: Repository, commit: Commit, earlier: PullWords | null): EndOfLife | null {
  const [reason, rebase] = ['ostree.endoflife', 'ostree.endoflife-rebase'].map((key) => metadataText(commit, key));
  if (reason === undefined && rebase === undefined) return null;
  // Another remote has its own keys, and must not be sent this one's credentials.
  const words = rebase?.includes(':')
    ? [rebase]
    : earlier && rebase && [earlier.source, rebase, ...earlier.sourceFlags];
  const command =
    words && isRefspec(rebase ?? '')
      ? commandLine(repository, ['pull', ...words, ...(earlier?.targetFlags ?? [])])
      : null;
  return { reason: reason || null, rebase: rebase || null, command };
}

export function subpathFlags(subpaths: readonly string[]): string[] {
  return subpaths.flatMap((path) => ['--subpath', path]);
}

/** What is known of the pull of a stored commit. A named remote has its keys; the files of any others are not recorded. */
export function recordedPull(
  { origin, signers }: Pick<CommitRecord, 'origin' | 'signers'>,
  commit: Commit,
): PullWords | null {
  if (!origin) return null;
  const keys = [...new Set(signers.map(({ engine }) => engine))].flatMap((engine) => [`--${engine}-key`, 'KEY']);
  const trust = keys.length > 0 || origin.location.startsWith('/') ? keys : ['--no-verify'];
  const targetFlags = subpathFlags(partOf(commit)?.subpaths ?? []);
  return { source: origin.remote ?? origin.location, sourceFlags: origin.remote ? [] : trust, targetFlags };
}
