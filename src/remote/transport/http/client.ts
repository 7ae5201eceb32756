/* HTTP as a Transport: redirects, credentials, and a watch for silence. */

import { CfstoreError } from '../../../errors.js';
import { type ConnectionSettings, Dialer } from '../sockets/dialer.js';
import { type Allowance, type Request, type Traffic, TransientError, type Transport } from '../transport.js';
import { Exchange } from './exchange.js';
import { COMMON_FIELDS, homeFields, requestFields } from './fields.js';
import { Origin } from './origin.js';
import type { Pipeline } from './pipeline.js';
import { Pipelines } from './pipelines.js';
import { EncodedRange } from './responses.js';
import { basicAuthorization, displayUrl, escapePlus } from './urls.js';

const MAX_REDIRECTS = 10;

type Target = Pick<URL, 'origin' | 'pathname' | 'search'>;

/** An exchange, the origin that it was sent to, and the pipeline that carries it, if any. */
interface Passage {
  exchange: Exchange;
  origin: Origin;
  pipeline: Pipeline | null;
  /** Requests ahead of this one in its pipeline when it was sent. */
  queuePosition: number;
  /** In the list of those that are active. */
  index: number;
}

export class HttpClient {
  readonly traffic: Traffic = { requests: 0, bytes: 0 };
  /** How many of the latest answers, with none between, have come over HTTP/2. */
  multiplexedAnswers = 0;
  readonly #dialer: Dialer;
  readonly #allowance: Allowance;
  readonly #pipelines: Pipelines;
  /** Connections that present the client certificate are kept apart from those of redirects, which must not. */
  readonly #origins = { identified: new Map<string, Origin>(), anonymous: new Map<string, Origin>() };
  /** Fields that only one origin may see. */
  readonly #secrets = new Map<string, [name: string, value: string][]>();
  /** No Map: V8 chains a Map's outgrown tables, and each settled exchange in them would last until a full collection. */
  readonly #active: Passage[] = [];
  /** Thousands of requests share a few signals, and a listener for each request would cost more than its parsing. */
  readonly #signals = new Set<AbortSignal>();
  readonly #watchdog: NodeJS.Timeout;

  /** A request fails when the server has been silent for `timeout` milliseconds. */
  constructor(settings: ConnectionSettings, allowance: Allowance, timeout: number) {
    this.#dialer = new Dialer(settings, timeout);
    this.#allowance = allowance;
    this.#pipelines = new Pipelines();
    let lastTick = performance.now();
    const interval = Math.min(1000, timeout / 4);
    const tick = (): void => {
      // If this process was stopped or busy, the silence was ours, and data may be waiting.
      const wasAway = performance.now() - lastTick > 2 * interval;
      lastTick = performance.now();
      if (!wasAway) this.#failSilent(timeout);
    };
    this.#watchdog = setInterval(tick, interval).unref();
  }

  /** Sends `headers` to the origin of a URL that the user configured, and to no other. */
  entrust(url: URL, headers: [name: string, value: string][]): void {
    this.#secrets.set(url.origin, headers);
  }

  /** The files under a URL. Its query goes with each. */
  directory(base: URL): Transport {
    const prefix = base.pathname.replace(/\/*$/, '/');
    return this.#transport(base, (path) => prefix + escapePlus(path));
  }

  /** The file at a URL, whatever path is asked for. */
  file(url: URL): Transport {
    return this.#transport(url, () => url.pathname);
  }

  get isPipelining(): boolean {
    return this.#pipelines.used && !this.#pipelines.stopped;
  }

  /** Call it when an object has arrived wrong. Returns whether pipelining could be to blame. */
  stopPipelining(): boolean {
    this.#pipelines.stopped = true;
    return this.#pipelines.used;
  }

  close(): void {
    this.#pipelines.stopped = true;
    clearInterval(this.#watchdog);
    for (const signal of this.#signals) signal.removeEventListener('abort', this.#failAborted);
    for (const { exchange } of [...this.#active]) exchange.fail(new CfstoreError('NETWORK', 'the source was closed'));
    for (const byName of Object.values(this.#origins)) for (const origin of byName.values()) origin.close();
    this.#pipelines.close();
    this.#dialer.close();
  }

  #transport(base: URL, pathOf: (path: string) => string): Transport {
    const { origin, search } = base;
    const home = homeFields(this.#secrets.get(origin) ?? [], basicAuthorization(base));
    const get = async (request: Request): Promise<void> => {
      let target: Target = { origin, pathname: pathOf(request.path), search };
      for (let redirects = 0, withRange = true; ; ) {
        const atHome = target.origin === origin;
        const fields = (atHome ? home : COMMON_FIELDS).concat(requestFields(request, withRange));
        try {
          const location = await this.#send(request, this.#originOf(target, atHome), target, fields);
          if (location === null) return;
          target = followRedirect(location, target.origin + target.pathname, redirects++);
        } catch (error) {
          if (!(error instanceof EncodedRange)) throw error;
          if (!withRange) throw new CfstoreError('NETWORK', `206 from ${origin}, which was asked for a whole file`);
          withRange = false;
        }
      }
    };
    return { get };
  }

  #originOf({ origin: name }: Target, identify: boolean): Origin {
    const origins = identify ? this.#origins.identified : this.#origins.anonymous;
    let origin = origins.get(name);
    if (!origin) {
      origin = new Origin(this.#dialer.lineTo(name, identify), this.#allowance);
      origins.set(name, origin);
    }
    return origin;
  }

  #send(request: Request, origin: Origin, target: Target, fields: string[]): Promise<string | null> {
    const { signal } = request;
    signal?.throwIfAborted();
    if (signal && !this.#signals.has(signal)) {
      this.#signals.add(signal);
      signal.addEventListener('abort', this.#failAborted);
    }
    const pipeline = this.#pipelines.choose(request, origin);
    const exchange = new Exchange(request, origin.messageFor(target, fields), this.traffic, (hungUp) =>
      this.#onSettled(passage, hungUp),
    );
    const passage: Passage = {
      exchange,
      origin,
      pipeline,
      queuePosition: pipeline?.length ?? 0,
      index: this.#active.length,
    };
    this.#active.push(passage);
    this.traffic.requests++;
    (pipeline ?? origin).send(exchange);
    if (!pipeline) return exchange.outcome;
    return exchange.outcome.catch((error) => {
      // The retry layer resumes a body, and knows how long to wait after a 503.
      if (exchange.status === 200 || (exchange.status !== 0 && error instanceof TransientError)) throw error;
      // The fault may be the pipeline's, so this costs none of the request's retries.
      return this.#send(request, origin, target, fields);
    });
  }

  #onSettled({ exchange, origin, pipeline, queuePosition, index }: Passage, hungUp: boolean): void {
    const last = this.#active.pop() as Passage;
    last.index = index;
    if (last.exchange !== exchange) this.#active[index] = last;
    if (exchange.status !== 0) this.multiplexedAnswers = exchange.shared ? this.multiplexedAnswers + 1 : 0;
    if (!pipeline) {
      // Only the remote's own origins are pipelined to, and not those that it redirects to.
      if (exchange.keptAlive && this.#origins.identified.get(origin.line.origin) === origin)
        this.#pipelines.noteKeepAlive(origin, exchange.waited);
      return;
    }
    pipeline.remove(exchange);
    if (hungUp || exchange.status !== 200) this.#pipelines.stopped = true;
    else this.#pipelines.notePipelined(origin, queuePosition, exchange.waited);
  }

  readonly #failAborted = (): void => {
    for (const { exchange } of [...this.#active]) {
      const { signal } = exchange.request;
      if (signal?.aborted) exchange.fail(signal.reason);
    }
  };

  #failSilent(timeout: number): void {
    for (const { exchange, origin, pipeline } of [...this.#active]) {
      if (exchange.isSettled || (pipeline && !pipeline.isFirst(exchange)) || exchange.silence < timeout) continue;
      origin.abandonConnections();
      const problem = `nothing came from ${exchange.message.url} for ${timeout / 1000} s`;
      exchange.fail(new TransientError(problem, { overload: true }));
    }
  }
}

function followRedirect(location: string, from: string, earlier: number): URL {
  const url = URL.parse(location, from);
  if (!url || !/^https?:$/.test(url.protocol))
    throw new CfstoreError('NETWORK', `${from} redirects to something that is not HTTP`);
  if (from.startsWith('https:') && url.protocol === 'http:') {
    throw new CfstoreError(
      'NETWORK',
      `${from} redirects to ${displayUrl(url)}, which has no TLS`,
      'Name that URL yourself if you trust it.',
    );
  }
  if (earlier >= MAX_REDIRECTS) throw new CfstoreError('NETWORK', `${from} redirects more than ${MAX_REDIRECTS} times`);
  return url;
}
