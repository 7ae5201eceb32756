/* Which ranges to ask for. Nothing here does I/O. */
import type { BagEntry } from '../../../formats/bags.js';
import { sum } from '../../../text.js';

/** A gap no larger than a request's own headers is always worth reading through. */
const FREE_GAP = 600;
/** Larger gaps are read through, smallest first, while they add up to no more than this share of what is wanted. */
const WASTE_SHARE = 0.07;
const MAX_GAP = 256 * 1024;

export interface BagRange<Bag> {
  bag: Bag;
  start: number;
  end: number;
  entries: BagEntry[];
}

/** Each bag's wanted entries must ascend. Every range is a single one, which any server or CDN can answer. */
export function mergeRanges<Bag>(
  wanted: ReadonlyMap<Bag, BagEntry[]>,
  wasteShare: number = WASTE_SHARE,
): BagRange<Bag>[] {
  const gaps: { before: BagEntry; size: number }[] = [];
  for (const entries of wanted.values()) {
    entries.forEach((entry, index) => {
      const previous = entries[index - 1];
      if (previous) gaps.push({ before: entry, size: entry.offset - previous.offset - previous.length });
    });
  }
  let allowance = wasteShare * sum([...wanted.values()].flat(), ({ length }) => length);
  const bridged = new Set<BagEntry>();
  for (const { before, size } of gaps.sort((a, b) => a.size - b.size)) {
    if (size > FREE_GAP && size > Math.min(allowance, MAX_GAP)) break;
    allowance -= size;
    bridged.add(before);
  }

  const ranges: BagRange<Bag>[] = [];
  for (const [bag, entries] of wanted) {
    for (const entry of entries) {
      if (!bridged.has(entry)) ranges.push({ bag, start: entry.offset, end: 0, entries: [] });
      const range = ranges.at(-1) as BagRange<Bag>;
      range.end = entry.offset + entry.length;
      range.entries.push(entry);
    }
  }
  return ranges;
}
