import { addon, systemError } from './addon.js';

/** Deletes files on many threads, which need nothing of this one until all are done. Returns the failures. */
export async function removeMany(paths: string[]): Promise<NodeJS.ErrnoException[]> {
  const statuses = await addon().removeMany(paths);
  return paths.flatMap((path, index) => {
    const status = statuses[index] as number;
    return status < 0 ? systemError(status, 'unlink', path) : [];
  });
}
