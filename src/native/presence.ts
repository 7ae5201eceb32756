import { addon } from './addon.js';
import { type Algorithm, DIGEST_SIZE } from './hashing.js';
import { WORK_THREADS } from './threads.js';

const FOLDERS = 256;

export interface ExpectedObjects {
  /** The folder that has each as `xx/rest`. */
  root: string;
  algorithm: Algorithm;
  /** Whether the kernel must enforce each one's digest. */
  sealed: boolean;
  /** Back to back. */
  digests: Buffer;
  /** Null asks only for a regular file of each name, which a listing can show without reading any inode. */
  sizes: Float64Array | null;
}

/** A byte for each object: 1 if it is as expected. They are checked on all cores. */
export async function findPresent({ algorithm, ...expected }: ExpectedObjects): Promise<Uint8Array> {
  const digestSize = DIGEST_SIZE[algorithm];
  const present = new Uint8Array(expected.digests.length / digestSize);
  const share = Math.ceil(FOLDERS / WORK_THREADS);
  const checkShare = (_: unknown, index: number): Promise<null> =>
    addon().findPresent({
      ...expected,
      digestSize,
      present,
      firstFolder: index * share,
      endFolder: (index + 1) * share,
    });
  if (present.length > 0) await Promise.all(Array.from({ length: WORK_THREADS }, checkShare));
  return present;
}
