import { releaseMemory } from '../../native/mapping.js';

export const PAGE_SIZE: number = 16 * 1024;

const PAGES_PER_SLAB = 32;

/**
 * Fixed-size buffers that are used again. Bytes that wait in a queue outlive the young generation, so
 * in Buffers of their own they would pile up until a full garbage collection.
 */
export class PagePool {
  readonly #slabs: Buffer[] = [];
  readonly #free: Buffer[] = [];
  #bytesInUse = 0;

  get bytesInUse(): number {
    return this.#bytesInUse;
  }

  take(): Buffer {
    if (this.#free.length === 0) {
      const slab = Buffer.allocUnsafeSlow(PAGES_PER_SLAB * PAGE_SIZE);
      this.#slabs.push(slab);
      for (let at = 0; at < slab.length; at += PAGE_SIZE) this.#free.push(slab.subarray(at, at + PAGE_SIZE));
    }
    this.#bytesInUse += PAGE_SIZE;
    return this.#free.pop() as Buffer;
  }

  give(pages: readonly Buffer[]): void {
    this.#bytesInUse -= pages.length * PAGE_SIZE;
    for (const page of pages) this.#free.push(page);
  }

  /** Does nothing while any page is taken. */
  trim(): void {
    if (this.#bytesInUse === 0) for (const slab of this.#slabs) releaseMemory(slab);
  }
}
