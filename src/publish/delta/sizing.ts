/* How the compiler fits its memory. With less, it runs fewer jobs at once, and then makes a larger delta. */
import { Budget } from '../../concurrency.js';
import { MiB } from '../../formats/limits.js';
import type { MemoryBudget } from '../../native/memory-budget.js';

/** A client unpacks a part of up to 48 MiB in memory. */
const PART_SIZE = 44 * MiB;
/** The same as libostree's, so that clients need no more memory for ours. */
const DICTIONARY_SIZE = 32 * MiB;
/** Both are halved together, at most this often. */
const MAX_HALVINGS = 5;
/** Buffers that are no longer used. V8 looks for them each time that about this much has been allocated. */
const GARBAGE = 64 * MiB;

/** xz's match finder, and the part as it is gathered, encoded, packed and tried. */
function packingCost(partSize: number, dictionarySize: number): number {
  return 11.5 * Math.min(partSize, dictionarySize) + 5 * partSize;
}

/** Both files, the index of the old one, and a payload as large as the new one, with its copies. */
export const RECIPE_COSTS: Record<'splice' | 'rollsum' | 'bsdiff', (old: number, current: number) => number> = {
  splice: (_, current) => 2 * current,
  rollsum: (old, current) => 2 * old + 4 * current,
  bsdiff: (old, current) => 10 * old + 6 * current,
};

export class Sizing {
  readonly partSize: number;
  readonly dictionarySize: number;
  readonly #memory: MemoryBudget;
  readonly #room: number;
  readonly #running: Budget;

  /** `held` is what the two commits and the list of their objects take. */
  constructor(memory: MemoryBudget, held: number) {
    memory.held = held + GARBAGE;
    this.#memory = memory;
    this.#room = memory.spare;
    this.#running = new Budget(this.#room);
    let scale = 1;
    while (scale > 2 ** -MAX_HALVINGS && !this.fits(scale * packingCost(PART_SIZE, DICTIONARY_SIZE))) scale /= 2;
    this.partSize = scale * PART_SIZE;
    this.dictionarySize = scale * DICTIONARY_SIZE;
  }

  fits(cost: number): boolean {
    return cost <= this.#room;
  }

  packingCost(partSize: number): number {
    return packingCost(partSize, this.dictionarySize);
  }

  /** Counts a result that stays in memory to the end. */
  keep(bytes: number): void {
    this.#memory.held += bytes;
  }

  /** Runs `work` once its cost fits beside the jobs that are running. Throws if it cannot fit even alone. */
  async run<T>(cost: number, what: string, work: () => Promise<T>): Promise<T> {
    this.#memory.require(this.#memory.held + cost, what);
    // What has been kept since the start is no longer there to share.
    const release = await this.#running.reserve(cost + this.#room - this.#memory.spare);
    return work().finally(release);
  }
}
