/*
 * Sorts hashes without a call for each comparison. An item's key is one number, made of a few leading bytes of its
 * hash (its rank) and its index. Hashes seldom share a rank, and only those that do are compared whole.
 */

import { compareBytes } from '../columns.js';
import { CHECKSUM_SIZE } from '../ids.js';

/** A rank is three bytes. */
export const RANKS: number = 2 ** 24;

const INDEXES = 2 ** 53 / RANKS;

export function compareIds(a: DataView, aAt: number, b: DataView, bAt: number): number {
  return compareBytes(a, aAt, CHECKSUM_SIZE, b, bAt, CHECKSUM_SIZE);
}

export function sortKey(rank: number, index: number): number {
  return rank * INDEXES + index;
}

/** The indexes in `keys`, in order. Of items that compare equal, only the lowest index stays. Overwrites `keys`. */
export function sortByRank(keys: Float64Array, compare: (a: number, b: number) => number): Float64Array {
  keys.sort();
  let kept = 0;
  for (let start = 0, end = 1; start < keys.length; start = end++) {
    const base = Math.floor((keys[start] as number) / INDEXES) * INDEXES;
    const first = (keys[start] as number) - base;
    let isMixed = false;
    for (; end < keys.length && (keys[end] as number) < base + INDEXES; end++)
      isMixed ||= compare(first, (keys[end] as number) - base) !== 0;
    if (isMixed) for (const index of sortRun(keys.subarray(start, end), base, compare)) keys[kept++] = index;
    else keys[kept++] = first;
  }
  return keys.subarray(0, kept);
}

function sortRun(keys: Float64Array, base: number, compare: (a: number, b: number) => number): number[] {
  const sorted = Array.from(keys, (key) => key - base).sort(compare);
  return sorted.filter((index, at) => at === 0 || compare(sorted[at - 1] as number, index) !== 0);
}
