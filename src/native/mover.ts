import type { Owner } from './addon.js';
import { addon, checkStatus, errnoName, systemError } from './addon.js';

export interface ObjectMoves {
  /** The folder that the files are in. Its filesystem is synced first, through this descriptor. */
  stagingFd: number;
  /** The folder that gets each as `xx/rest`. */
  root: string;
  /** Whom root renames them as. */
  owner: Owner | null;
  /** Both are back to back, in one size. A name ends in a NUL. */
  digests: Buffer;
  names: Buffer;
  count: number;
}

/**
 * Syncs, and then renames files, never over another. One thread does it, as the kernel allows no more, and needs
 * nothing of this one in between. Returns the indexes of those whose names were taken.
 */
export async function moveObjects({ count, ...moves }: ObjectMoves): Promise<number[]> {
  const statuses = new Int32Array(count);
  checkStatus(await addon().moveObjects({ ...moves, statuses }), 'syncfs');
  const taken: number[] = [];
  statuses.forEach((status, index) => {
    if (status === 0) return;
    if (errnoName(status) !== 'EEXIST') throw systemError(status, 'rename into', moves.root);
    taken.push(index);
  });
  return taken;
}

/** False if the new name is taken. */
export function renameIfAbsent(from: string, to: string): boolean {
  const status = addon().renameIfAbsent(from, to);
  return errnoName(status) !== 'EEXIST' && checkStatus(status, 'rename to', to) === 0;
}

/** Swaps two names in one step. */
export function exchange(one: string, other: string): void {
  checkStatus(addon().exchange(one, other), 'exchange with', other);
}
