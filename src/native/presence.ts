import { addon } from './addon.js';
import { type Algorithm, DIGEST_SIZE } from './hashing.js';
import { WORK_THREADS } from './threads.js';

export interface ExpectedObjects {
  /** The folder that has each as `xx/rest`. */
  root: string;
  algorithm: Algorithm;
  /** Whether the kernel must enforce each one's digest. */
  sealed: boolean;
  bytes: Buffer;
  /** Where in `bytes` each digest is. */
  digestOffsets: Uint32Array;
  sizes: Float64Array;
}

/** Whether each object is a regular file of its size. */
export async function allPresent({ algorithm, digestOffsets, sizes, ...common }: ExpectedObjects): Promise<boolean> {
  const share = Math.ceil(digestOffsets.length / WORK_THREADS);
  const checkShare = (_: unknown, index: number): Promise<number> =>
    addon().countAbsent({
      ...common,
      digestSize: DIGEST_SIZE[algorithm],
      digestOffsets: digestOffsets.subarray(index * share, (index + 1) * share),
      sizes: sizes.subarray(index * share, (index + 1) * share),
    });
  return (await Promise.all(Array.from({ length: WORK_THREADS }, checkShare))).every((absent) => absent === 0);
}
