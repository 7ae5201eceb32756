/* A publisher's notice, in a ref's last commit, that the ref gets no more updates. */
import { type Commit, metadataText } from '../../formats/ostree/commit.js';
import { isRefspec } from '../../formats/ostree/names.js';
import { shellWord } from '../../text.js';
import type { Origin } from './records.js';

export interface EndOfLife {
  reason: string | null;
  /** The ref that takes its place, perhaps as `REMOTE:REF`. */
  rebase: string | null;
  /** What pulls that ref. Null if it is no valid name, or the commit's source is not known. */
  command: string | null;
}

export function endOfLifeOf(commit: Commit, origin: Origin | null): EndOfLife | null {
  const [reason, rebase] = ['ostree.endoflife', 'ostree.endoflife-rebase'].map((key) => metadataText(commit, key));
  if (reason === undefined && rebase === undefined) return null;
  const words = rebase?.includes(':') ? [rebase] : origin && rebase && [origin.remote ?? origin.location, rebase];
  const command = words && isRefspec(rebase ?? '') ? `cfstore pull ${words.map(shellWord).join(' ')}` : null;
  return { reason: reason || null, rebase: rebase || null, command };
}
