/* Apart from the reading of commits, since the command loads this whenever it starts. */
import type { EndOfLife } from './end-of-life.js';

export function describeEndOfLife({ reason, rebase, command }: EndOfLife): string {
  const successor = rebase && `${rebase} takes its place${command ? `; to follow it, run "${command}"` : ''}`;
  return [reason?.replace(/\.$/, '') ?? 'it gets no more updates', successor].filter(Boolean).join('. ');
}
