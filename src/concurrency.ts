import { setMaxListeners } from 'node:events';
import { setTimeout } from 'node:timers/promises';

/**
 * Runs `work` on each item, `limit` at a time. After a failure it aborts the signal that `work` gets,
 * waits for what is running, and throws the first error. Items pushed onto `items` meanwhile are included.
 */
export async function forEachConcurrently<T>(
  items: ArrayLike<T>,
  limit: number,
  work: (item: T, signal: AbortSignal) => Promise<void>,
  signal?: AbortSignal,
): Promise<void> {
  signal?.throwIfAborted();
  const controller = new AbortController();
  setMaxListeners(0, controller.signal);
  const forwardAbort = (): void => controller.abort(signal?.reason);
  signal?.addEventListener('abort', forwardAbort);

  await new Promise<void>((resolve) => {
    let next = 0;
    let running = 0;
    const run = async (item: T): Promise<void> => {
      try {
        await work(item, controller.signal);
      } catch (error) {
        controller.abort(error);
      }
    };
    const onSettled = (): void => {
      running--;
      fill();
    };
    const fill = (): void => {
      while (running < limit && next < items.length && !controller.signal.aborted) {
        running++;
        run(items[next++] as T).then(onSettled);
      }
      if (running === 0) resolve();
    };
    fill();
  });

  signal?.removeEventListener('abort', forwardAbort);
  controller.signal.throwIfAborted();
}

export function inGroups<T>(items: readonly T[], size: number): T[][] {
  const groups: T[][] = [];
  for (let start = 0; start < items.length; start += size) groups.push(items.slice(start, start + size));
  return groups;
}

export interface Deferred<T> {
  promise: Promise<T>;
  resolve(value: T): void;
  reject(reason: unknown): void;
}

/** `Promise.withResolvers`, which Node 20 lacks. */
export function deferred<T = void>(): Deferred<T> {
  const result = {} as Deferred<T>;
  result.promise = new Promise<T>((resolve, reject) => {
    result.resolve = resolve;
    result.reject = reject;
  });
  return result;
}

/** Rejects with the signal's own reason, where `timers/promises` would wrap it. */
export async function sleep(milliseconds: number, signal?: AbortSignal): Promise<void> {
  await setTimeout(milliseconds, undefined, { signal }).catch(() => signal?.throwIfAborted());
}

/** Hands out a fixed amount of something, first come first served. */
export class Budget {
  readonly #capacity: number;
  readonly #waiting: { amount: number; admit: () => void }[] = [];
  #used = 0;

  constructor(capacity: number) {
    this.#capacity = capacity;
  }

  /** Resolves to the function that gives the amount back. More than the capacity is granted alone. */
  async reserve(amount: number): Promise<() => void> {
    await new Promise<void>((admit) => {
      this.#waiting.push({ amount, admit });
      this.#admit();
    });
    return this.#releaser(amount);
  }

  /** Like `reserve`, but null in place of waiting. */
  tryReserve(amount: number): (() => void) | null {
    if (this.#waiting.length > 0 || (this.#used > 0 && this.#used + amount > this.#capacity)) return null;
    this.#used += amount;
    return this.#releaser(amount);
  }

  #releaser(amount: number): () => void {
    return (): void => {
      this.#used -= amount;
      this.#admit();
    };
  }

  #admit(): void {
    for (let first = this.#waiting[0]; first; first = this.#waiting[0]) {
      if (this.#used > 0 && this.#used + first.amount > this.#capacity) return;
      this.#used += first.amount;
      this.#waiting.shift();
      first.admit();
    }
  }
}

/** Runs `make` at the first call, and gives every call its result. */
export function once<T>(make: () => Promise<T>): () => Promise<T> {
  let result: Promise<T> | undefined;
  return () => {
    result ??= make();
    return result;
  };
}
