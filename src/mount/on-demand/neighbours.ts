/*
 * A program that opens missing files one by one leaves the link idle for a round trip each time. What the link could have
 * carried in that time is credited to the file's directory. Once that pays for the directory's other small files, they are
 * fetched, since the background would fetch them anyway and the program may well open them next.
 */
import { NONE } from '../../formats/columns.js';
import type { CommitTree } from '../../formats/repository/commit-tree.js';
import { sum } from '../../text.js';
import type { Arrivals } from './arrivals.js';

const MAX_FILE_SIZE = 128 * 1024;
/** A shorter answer comes in one burst, and says nothing of the link's rate. */
const MIN_SAMPLE = 256 * 1024;
/** What deflate leaves of a file, and what its request costs, in bytes. */
const [DEFLATE_RATIO, REQUEST_SIZE] = [0.35, 600];

/** One download of an opened file. Times are in milliseconds. */
export interface Timing {
  untilFirstByte: number;
  afterFirstByte: number;
  bytes: number;
}

export class Neighbours {
  readonly #tree: CommitTree;
  readonly #arrivals: Arrivals;
  readonly #credits = new Map<number, number>();
  readonly #sampled = { bytes: 0, time: 0 };
  #roundTrip = Number.POSITIVE_INFINITY;
  /** By content: a dirtree that has it. */
  #homes: Int32Array | undefined;

  constructor(tree: CommitTree, arrivals: Arrivals) {
    [this.#tree, this.#arrivals] = [tree, arrivals];
  }

  /** The contents that are worth fetching, now that this one has been. */
  after(content: number, { untilFirstByte, afterFirstByte, bytes }: Timing): number[] {
    const { contents } = this.#arrivals;
    this.#roundTrip = Math.min(this.#roundTrip, untilFirstByte);
    if (bytes >= MIN_SAMPLE) {
      this.#sampled.bytes += bytes;
      this.#sampled.time += afterFirstByte;
    }
    if (this.#sampled.time === 0 || contents.sizeOf(content) > MAX_FILE_SIZE) return [];

    this.#homes ??= this.#findHomes();
    const home = this.#homes[content] as number;
    const credit = (this.#credits.get(home) ?? 0) + (this.#roundTrip * this.#sampled.bytes) / this.#sampled.time;
    const isWanted = (one: number): boolean => this.#arrivals.isMissing(one) && contents.sizeOf(one) <= MAX_FILE_SIZE;
    const wanted = this.#contentsOf(home).filter(isWanted);
    const isPaidFor = sum(wanted, (one) => DEFLATE_RATIO * contents.sizeOf(one) + REQUEST_SIZE) <= credit;
    this.#credits.set(home, isPaidFor ? 0 : credit);
    return isPaidFor ? wanted : [];
  }

  #contentsOf(dirtree: number): number[] {
    const { table } = this.#tree;
    const contents: number[] = [];
    for (let entry = this.#tree.open(dirtree); entry < table.entries.endOf(dirtree); entry++) {
      const content = table.digestOf(table.entries.objectOf(entry));
      if (content !== NONE) contents.push(content);
    }
    return contents;
  }

  #findHomes(): Int32Array {
    const homes = new Int32Array(this.#arrivals.contents.count);
    for (const dirtree of this.#tree.contents().dirtrees)
      for (const content of this.#contentsOf(dirtree)) homes[content] = dirtree;
    return homes;
  }
}
