/* A delta on local media: a single file, or a superblock with its parts beside it. */
import { statSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { withContext } from '../../../errors.js';
import { parseSuperblock, type Superblock } from '../../../formats/delta/superblock.js';
import { MappedFile } from '../../../native/mapping.js';

/** The superblock holds views of the file, so it must not outlive `use`. */
export async function withOfflineDelta<T>(
  location: string,
  use: (superblock: Superblock, folder: string) => T | Promise<T>,
): Promise<T> {
  let file: MappedFile | undefined;
  try {
    let opened: [Superblock, string];
    try {
      const path = statSync(location).isDirectory() ? resolve(join(location, 'superblock')) : resolve(location);
      file = MappedFile.open(path);
      // What is checked must be what is used, even if the file changes meanwhile.
      const superblock = parseSuperblock(file.bytes);
      const commitMeta = superblock.commitMeta && Buffer.from(superblock.commitMeta);
      opened = [{ ...superblock, commit: Buffer.from(superblock.commit), commitMeta }, dirname(path)];
    } catch (error) {
      throw withContext(
        error,
        `cannot read the delta ${location}`,
        'Name a single-file delta, or the folder with its superblock.',
      );
    }
    return await use(...opened);
  } finally {
    file?.close();
  }
}
