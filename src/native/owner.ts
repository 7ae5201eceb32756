/* What root adds to another user's directory belongs to that user, who could otherwise neither change nor remove it. */
import { statSync } from 'node:fs';
import { isSystemError } from '../errors.js';
import { addon, type Owner } from './addon.js';

/** Null unless this process is root's and the directory is not. */
export function foreignOwnerOf(directory: string): Owner | null {
  const status = process.geteuid?.() === 0 ? statSync(directory, { throwIfNoEntry: false }) : undefined;
  return status?.uid ? [status.uid, status.gid] : null;
}

/** Runs `create`, which makes one name in or below `directory` and does not wait, as the directory's owner. */
export function asOwnerOf<T>(directory: string, create: () => T): T {
  const owner = foreignOwnerOf(directory);
  if (!owner) return create();
  try {
    return addon().actAs(owner, create);
  } catch (error) {
    // The owner may not write there, as in a folder that an earlier release made for root.
    if (isSystemError(error, 'EACCES')) return create();
    throw error;
  }
}
