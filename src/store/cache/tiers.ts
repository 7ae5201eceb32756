/** A tier holds maps within this factor of each other in size, and is merged when it has this many. */
const FAN_OUT = 4;
/** Below this, maps cost so little to merge that they all count as one size. */
const SMALLEST_TIER = 256;

function tierOf(entries: number): number {
  let tier = 0;
  for (let bound = SMALLEST_TIER * FAN_OUT; entries >= bound; bound *= FAN_OUT) tier++;
  return tier;
}

/**
 * Merges each full tier that `fits`, until none is. That leaves at most three maps a tier, so their number is
 * logarithmic in the entries, and a large map is never rewritten for the sake of a small one.
 * `maps` is newest first, and a merged map takes the place of its newest part.
 */
export function mergeFullTiers<T extends { size: number }>(
  maps: readonly T[],
  merge: (parts: T[]) => T,
  fits: (parts: T[]) => boolean = () => true,
): T[] {
  const tiers = maps.map(({ size }) => tierOf(size));
  for (const tier of tiers.toSorted((a, b) => a - b)) {
    const parts = maps.filter((_, index) => tiers[index] === tier);
    if (parts.length < FAN_OUT || !fits(parts)) continue;
    const rest = maps.filter((_, index) => tiers[index] !== tier);
    return mergeFullTiers(rest.toSpliced(tiers.indexOf(tier), 0, merge(parts)), merge, fits);
  }
  return [...maps];
}
