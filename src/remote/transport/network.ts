/* Stacks the transports for one remote: retries, around concurrency, around mirrors, around HTTP. */

import { readFileSync } from 'node:fs';
import { ifPresent } from '../../errors.js';
import { MemoryBudget } from '../../native/memory-budget.js';
import { notify, type OperationOptions } from '../../operation.js';
import type { Options } from '../../options/table.js';
import { HttpClient } from './http/client.js';
import { withMirrors } from './mirrors.js';
import { withRetries } from './retry.js';
import type { ConnectionSettings } from './sockets/dialer.js';
import { withAdaptiveConcurrency, withRateLimit } from './throttles.js';
import type { Allowance, TransientError, Transport } from './transport.js';

export type NetworkOptions = Options<'network'> & Options<'memory'>;

export interface Network {
  client: HttpClient;
  /** The most requests that may be in flight, given how the server has answered so far. */
  concurrency(): number;
  /** One transport over these mirrors. */
  reach(mirrors: Transport[]): Transport;
}

/** Pipelined and multiplexed requests need no connection each, and cost less the more of them share one. */
const DEFAULT_CONCURRENCY = { initial: 32, maximum: 64, pipelinedScale: 2, multiplexedScale: 4 };
/** How many answers must have come over HTTP/2 before it is sent more, so that a weak server can first say so. */
const MULTIPLEXING_PROOF = 128;
/** A request can hold a socket, a staged file and a spool file, and another origin's socket may be idle. */
const DESCRIPTORS_PER_REQUEST = 4;
const RESERVED_DESCRIPTORS = 40;
/** Under a rate limit each connection gets at least this much, or the server would give up on it. */
const MIN_RATE_PER_REQUEST = 32_000;
/** What a request in flight may hold, in this process and in the kernel. */
const MEMORY_PER_REQUEST = 64 * 1024;
const NOTICE_INTERVAL = 10_000;

function affordableConcurrency(wanted: number, { rate, window }: Allowance): number {
  const limits = ifPresent(() => readFileSync('/proc/self/limits', 'latin1')) ?? '';
  const descriptors = Number(/^Max open files +(\d+)/m.exec(limits)?.[1] ?? Number.POSITIVE_INFINITY);
  const affordable = Math.min(
    (descriptors - RESERVED_DESCRIPTORS) / DESCRIPTORS_PER_REQUEST,
    rate / MIN_RATE_PER_REQUEST,
    window / MEMORY_PER_REQUEST,
  );
  return Math.max(1, Math.floor(Math.min(wanted, affordable)));
}

export function openNetwork(settings: ConnectionSettings, options: NetworkOptions & OperationOptions): Network {
  const { retryTime = 60, retries = Number.POSITIVE_INFINITY, timeout = 25, limitRate } = options;
  const allowance = {
    rate: limitRate ?? Number.POSITIVE_INFINITY,
    window: new MemoryBudget(options.memory).shareFor('network'),
  };
  const maximum = affordableConcurrency(options.concurrency ?? DEFAULT_CONCURRENCY.maximum, allowance);
  const initial = Math.min(maximum, options.concurrency ?? DEFAULT_CONCURRENCY.initial);
  const { pipelinedScale, multiplexedScale } =
    options.concurrency || limitRate ? { pipelinedScale: 1, multiplexedScale: 1 } : DEFAULT_CONCURRENCY;
  const mostOverHttp1 = affordableConcurrency(maximum * pipelinedScale, allowance);
  const mostOverHttp2 = affordableConcurrency(maximum * multiplexedScale, allowance);
  const client = new HttpClient(settings, allowance, 1000 * timeout);
  const concurrency = (): number => (client.multiplexedAnswers > 0 ? mostOverHttp2 : mostOverHttp1);
  const scale = (): number =>
    client.multiplexedAnswers >= MULTIPLEXING_PROOF ? multiplexedScale : client.isPipelining ? pipelinedScale : 1;

  let nextNotice = 0;
  const onRetry = ({ problem }: TransientError): void => {
    if (performance.now() < nextNotice) return;
    nextNotice = performance.now() + NOTICE_INTERVAL;
    notify(options, `${problem}; retrying`);
  };
  const reach = (mirrors: Transport[]): Transport => {
    const any = withMirrors(mirrors);
    const throttled = withAdaptiveConcurrency(limitRate ? withRateLimit(any, limitRate) : any, {
      initial,
      maximum,
      scale,
    });
    return withRetries(throttled, { time: 1000 * retryTime, count: retries, onRetry });
  };
  return { client, concurrency, reach };
}
