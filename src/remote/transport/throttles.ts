/* Two ways to ask less of a network: fewer requests at once, and fewer bytes a second. */
import { sleep } from '../../concurrency.js';
import type { Receiver } from '../../store/write/ingest.js';
import { type Head, type Request, receiving, TransientError, type Transport } from './transport.js';

/** Rounds of success before one more request is allowed at once. */
const RECOVERY_ROUNDS = 8;

/** A request that takes at most this many times as long as the fastest has queued behind nothing. */
const UNQUEUED = 1.5;

export interface ConcurrencyLimits {
  initial: number;
  maximum: number;
  /** What to multiply the limit by at this moment, unless the server has shown strain. */
  scale(): number;
}

/**
 * Allows more requests in flight while their time is all round trip, which a full link or a busy processor ends.
 * Halves them when the server shows strain, and from then on climbs back slowly.
 */
export function withAdaptiveConcurrency(inner: Transport, { initial, maximum, scale }: ConcurrencyLimits): Transport {
  const waiting: (() => void)[] = [];
  let limit = initial;
  let running = 0;
  let successes = 0;
  let fastest = Number.POSITIVE_INFINITY;
  /** Requests that began before a cut say nothing about the new limit. */
  let epoch = 0;

  const allowed = (): number => (epoch === 0 ? limit * scale() : limit);

  function onSuccess(duration: number): void {
    fastest = Math.min(fastest, duration);
    if (epoch === 0) {
      if (limit < maximum && waiting.length > 0 && duration <= UNQUEUED * fastest) limit++;
    } else if (limit < initial && ++successes >= RECOVERY_ROUNDS * limit) {
      [limit, successes] = [limit + 1, 0];
    }
  }

  async function get(request: Request): Promise<void> {
    if (running < allowed()) running++;
    else await new Promise<void>((admit) => waiting.push(admit));
    const began = epoch;
    const started = performance.now();
    try {
      await inner.get(request);
      onSuccess(performance.now() - started);
    } catch (error) {
      // A request that failed alone did not overload anything.
      if (error instanceof TransientError && error.overload && began === epoch && running > 1) {
        [limit, successes, epoch] = [Math.max(1, limit >> 1), 0, epoch + 1];
      }
      throw error;
    } finally {
      for (running--; running < allowed() && waiting.length > 0; running++) waiting.shift()?.();
    }
  }
  return { get };
}

/** All requests together take at most `bytesPerSecond`. */
export function withRateLimit(inner: Transport, bytesPerSecond: number): Transport {
  /** When the bytes received so far will have been paid for. */
  let paidUntil = 0;

  function get(request: Request): Promise<void> {
    const open = (head: Head): Receiver => {
      const receiver = request.open(head);
      return {
        write(chunk: Buffer): Promise<void> | undefined {
          const now = performance.now();
          // A little credit makes up for timers that fire late.
          paidUntil = Math.max(paidUntil, now - 50) + (1000 * chunk.length) / bytesPerSecond;
          const wait = receiver.write(chunk);
          return paidUntil <= now ? wait : sleep(paidUntil - now, request.signal).then(() => wait);
        },
      };
    };
    return inner.get(receiving(request, open));
  }
  return { get };
}
