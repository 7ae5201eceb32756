/* What root adds to another user's directory belongs to that user, who could otherwise neither change nor remove it. */
import { constants, fchownSync, fstatSync, readdirSync, statSync } from 'node:fs';
import { ifPresent } from '../errors.js';
import { addon, type Owner } from './addon.js';
import { withDescriptor } from './files.js';

const FOLDER_FLAGS = constants.O_RDONLY | constants.O_DIRECTORY | constants.O_NOFOLLOW;

/** Null unless this process is root's and the directory is not. */
export function foreignOwnerOf(directory: string): Owner | null {
  const status = process.geteuid?.() === 0 ? statSync(directory, { throwIfNoEntry: false }) : undefined;
  return status?.uid ? [status.uid, status.gid] : null;
}

/** Runs `create`, which makes or renames names in or below `directory` and does not wait, as the directory's owner. */
export function asOwnerOf<T>(directory: string, create: () => T): T {
  const owner = foreignOwnerOf(directory);
  return owner ? addon().actAs(owner, create) : create();
}

/**
 * Gives another user the folders that root has made below their directory, as cfstore 0.1 and cfsctl do. It goes by
 * descriptors and follows no symlink, so it cannot be led elsewhere. The folders of objects have no others to look for.
 */
export function handOverFolders(directory: string): void {
  const visit = (fd: number, owner: Owner): void => {
    for (const entry of readdirSync(`/proc/self/fd/${fd}`, { withFileTypes: true })) {
      const handOver = (child: number): void => {
        if (fstatSync(child).uid === 0) fchownSync(child, ...owner);
        if (!/^[0-9a-f]{2}$/.test(entry.name)) visit(child, owner);
      };
      if (entry.isDirectory())
        ifPresent(() => withDescriptor(`/proc/self/fd/${fd}/${entry.name}`, FOLDER_FLAGS, handOver));
    }
  };
  if (!foreignOwnerOf(directory)) return;
  withDescriptor(directory, 'r', (fd) => {
    const { uid, gid } = fstatSync(fd);
    if (uid !== 0) ifPresent(() => visit(fd, [uid, gid]));
  });
}
