import { forEachConcurrently } from '../concurrency.js';

/** Node's pool has four threads. One stays free for a sync, a name lookup or the host program. */
export const WORK_THREADS = 3;

/** Runs native batches side by side, and joins their results in order. */
export async function runBatches<T, R>(
  batches: T[][],
  run: (batch: T[]) => Promise<R[]>,
  signal?: AbortSignal,
): Promise<R[]> {
  const results: R[][] = [];
  const runOne = async ([index, batch]: [number, T[]]): Promise<void> => {
    results[index] = await run(batch);
  };
  await forEachConcurrently([...batches.entries()], WORK_THREADS, runOne, signal);
  return results.flat();
}
