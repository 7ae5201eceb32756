/*
 * libostree passes a commit's metadata through a GLib hash table when it adds the composefs digest, and the
 * order that comes out is part of the commit's id. This is that table, reduced to where its keys end up.
 */
const INITIAL_SHIFT = 3;
/** The largest prime below each power of two. */
const PRIMES = [1, 2, 3, 7, 13, 31, 61, 127, 251, 509, 1021, 2039, 4093, 8191, 16381, 32749, 65521];

function hashOf(key: string): number {
  let hash = 5381;
  for (const byte of new Int8Array(Buffer.from(key))) hash = (Math.imul(hash, 33) + byte) >>> 0;
  return Math.max(hash, 2);
}

function findSlot(key: string, shift: number, isTaken: (slot: number) => boolean): number {
  let slot = (Math.imul(hashOf(key), 11) >>> 0) % (PRIMES[shift] as number);
  for (let step = 1; isTaken(slot); step++) slot = (slot + step) % 2 ** shift;
  return slot;
}

/** GLib grows its table in place: a key that is in the way is picked up and placed next. */
function grow<T extends { key: string }>(slots: (T | undefined)[], shift: number): void {
  const placed = new Set<number>();
  for (let index = 0, oldSize = slots.length; index < oldSize; index++) {
    let moving = placed.has(index) ? undefined : slots[index];
    if (moving) slots[index] = undefined;
    while (moving) {
      const slot = findSlot(moving.key, shift, (candidate) => placed.has(candidate));
      placed.add(slot);
      [moving, slots[slot]] = [slots[slot], moving];
    }
  }
}

/** `entries` have distinct keys, and are in the order they were inserted. */
export function inHashTableOrder<T extends { key: string }>(entries: readonly T[]): T[] {
  const slots: (T | undefined)[] = [];
  let shift = INITIAL_SHIFT;
  for (const [index, entry] of entries.entries()) {
    slots[findSlot(entry.key, shift, (slot) => slots[slot] !== undefined)] = entry;
    const count = index + 1;
    if (2 ** shift <= count + Math.floor(count / 16)) grow(slots, ++shift);
  }
  return slots.filter((entry) => entry !== undefined);
}
