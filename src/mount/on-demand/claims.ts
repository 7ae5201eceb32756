/* Who is fetching which file, so that none is fetched twice, and when the background has to give way. */
import { sleep } from '../../concurrency.js';
import type { Arrivals } from './arrivals.js';

/** Milliseconds. A program that has opened one missing file is likely to open another at once. */
const LINGER = 400;
const POLL_INTERVAL = 20;

export class Claims {
  /** The contents that programs are waiting for. */
  readonly opened: Map<number, unknown> = new Map();
  /** When a bulk fetch last got bytes. */
  lastProgress: number = performance.now();
  /** Until the list of files to fetch ahead is known, any file may be on it. */
  isReadingList = false;
  readonly #arrivals: Arrivals;
  /** The contents that a bulk fetch has asked for, and whether that fetch gives way. */
  readonly #inBulk = new Map<number, boolean>();
  #lastOpen = performance.now();
  #held: Promise<void> | undefined;

  constructor(arrivals: Arrivals) {
    this.#arrivals = arrivals;
  }

  /** Whether a bulk fetch has asked for this content. */
  isComing(content: number): boolean {
    return this.isReadingList || this.#inBulk.has(content);
  }

  /** Runs `fetch` with a test that claims a content, and is true if that was missing and nobody was fetching it. */
  async during(
    { givesWay }: { givesWay: boolean },
    fetch: (claim: (content: number) => boolean) => Promise<void>,
  ): Promise<void> {
    const own: number[] = [];
    const claim = (content: number): boolean => {
      const isTaken = this.#inBulk.has(content) || (this.opened.has(content) && !this.isReadingList);
      if (isTaken || !this.#arrivals.isMissing(content)) return false;
      this.#inBulk.set(content, givesWay);
      own.push(content);
      return true;
    };
    try {
      await fetch(claim);
    } finally {
      for (const content of own) this.#inBulk.delete(content);
      this.#arrivals.wake();
    }
  }

  noteOpen(): void {
    this.#lastOpen = performance.now();
  }

  /** A promise for the end of the wait, if the background has to give way now. */
  holdBack(): Promise<void> | undefined {
    const wait = async (): Promise<void> => {
      while (this.#mustGiveWay()) await sleep(POLL_INTERVAL);
      this.#held = undefined;
    };
    if (this.#mustGiveWay()) this.#held ??= wait();
    return this.#held;
  }

  /** Not if the background itself has what a program is waiting for. */
  #mustGiveWay(): boolean {
    if (this.opened.size === 0) return performance.now() - this.#lastOpen < LINGER;
    return ![...this.opened.keys()].some((content) => this.#inBulk.get(content));
  }
}
