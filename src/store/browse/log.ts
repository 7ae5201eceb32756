import { setImmediate } from 'node:timers/promises';
import type { Checksum } from '../../formats/ids.js';
import type { Options } from '../../options/table.js';
import { commitStreamDigest } from '../commits.js';
import { withLock } from '../lock.js';
import { resolveRevision } from '../refs/revisions.js';
import type { Repository } from '../repository.js';
import { type CommitInfo, commitInfo } from './show.js';

export type LogOptions = Options<'log'>;

export interface Log {
  /** Newest first. */
  commits: CommitInfo[];
  /** The parent at which the list stops, if that is because it is not stored. */
  missingParent: Checksum | null;
}

/** A commit and its stored ancestors. */
export function log(repository: Repository, revision: string, options: LogOptions = {}): Promise<Log> {
  const { maxCount = Number.POSITIVE_INFINITY, signal } = options;
  return withLock(repository, 'shared', options, async () => {
    const commits: CommitInfo[] = [];
    let id: Checksum | null = resolveRevision(repository, revision);
    while (id && commits.length < maxCount) {
      if (!commitStreamDigest(repository, id)) return { commits, missingParent: id };
      const info: CommitInfo = commitInfo(repository, id);
      commits.push(info);
      id = info.parent;
      // A signal can only arrive while the event loop turns.
      await setImmediate();
      signal?.throwIfAborted();
    }
    return { commits, missingParent: null };
  });
}
