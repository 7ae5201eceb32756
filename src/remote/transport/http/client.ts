/* HTTP as a Transport: redirects, credentials, and a watch for silence. */

import type { Dispatcher } from 'undici';
import { CfstoreError } from '../../../errors.js';
import { packageVersion } from '../../../version.js';
import { type Request, type Traffic, TransientError, type Transport } from '../transport.js';
import type { Connections } from './connections.js';
import { Exchange, type OnSettled } from './exchange.js';
import { type Pipeline, Pipelines } from './pipelines.js';
import { requestFields } from './responses.js';
import { basicAuthorization, displayUrl } from './urls.js';

const MAX_REDIRECTS = 10;

type Target = Pick<URL, 'origin' | 'pathname' | 'search'>;

/** The way that an exchange takes. */
interface Passage {
  origin: string;
  dispatcher: Dispatcher;
  pipeline: Pipeline | null;
  /** How many were before it there. */
  place: number;
}

export class HttpClient {
  readonly traffic: Traffic = { requests: 0, bytes: 0 };
  readonly #connections: Connections;
  readonly #pipelines: Pipelines;
  readonly #common = ['user-agent', `cfstore/${packageVersion()}`, 'accept-encoding', 'identity'];
  /** Fields that only one origin may see. */
  readonly #secrets = new Map<string, string[]>();
  readonly #active = new Map<Exchange, Passage>();
  /** Thousands of requests share a few signals, and a listener for each request would cost more than its parsing. */
  readonly #signals = new Set<AbortSignal>();
  readonly #watchdog: NodeJS.Timeout;

  /** A request fails when the server has been silent for `timeout` milliseconds. */
  constructor(connections: Connections, timeout: number) {
    this.#connections = connections;
    this.#pipelines = new Pipelines(connections);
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
  entrust(url: URL, headers: string[]): void {
    this.#secrets.set(url.origin, headers);
  }

  /** The files under a URL. Its query goes with each. */
  directory(base: URL): Transport {
    const prefix = base.pathname.replace(/\/*$/, '/');
    return this.#transport(base, (path) => prefix + path);
  }

  /** The file at a URL, whatever path is asked for. */
  file(url: URL): Transport {
    return this.#transport(url, () => url.pathname);
  }

  get isPipelining(): boolean {
    return this.#pipelines.used && !this.#pipelines.stopped;
  }

  /** For when an object has arrived wrong. Returns whether pipelining could be to blame. */
  stopPipelining(): boolean {
    this.#pipelines.stopped = true;
    return this.#pipelines.used;
  }

  async close(): Promise<void> {
    clearInterval(this.#watchdog);
    for (const signal of this.#signals) signal.removeEventListener('abort', this.#failAborted);
    await this.#connections.close();
  }

  #transport(base: URL, pathOf: (path: string) => string): Transport {
    const { origin, search } = base;
    const authorization = basicAuthorization(base);
    const home = [
      ...this.#common,
      ...(this.#secrets.get(origin) ?? []),
      ...(authorization ? ['authorization', authorization] : []),
    ];
    const get = async (request: Request): Promise<void> => {
      let target: Target = { origin, pathname: pathOf(request.path), search };
      for (let redirects = 0; ; redirects++) {
        const atHome = target.origin === origin;
        const location = await this.#send(request, target, atHome ? home : this.#common, atHome);
        if (location === null) return;
        target = followRedirect(location, target.origin + target.pathname, redirects);
      }
    };
    return { get };
  }

  #send(request: Request, target: Target, fields: string[], identify: boolean): Promise<string | null> {
    const { signal } = request;
    signal?.throwIfAborted();
    if (signal && !this.#signals.has(signal)) {
      this.#signals.add(signal);
      signal.addEventListener('abort', this.#failAborted);
    }
    const { origin, pathname, search } = target;
    const pipeline = this.#pipelines.choose(request, origin, identify);
    const dispatcher = pipeline?.dispatcher ?? this.#connections.dispatcherFor(origin.startsWith('https:'), identify);
    const exchange = new Exchange(request, origin + pathname, this.traffic, this.#onSettled);
    this.#active.set(exchange, { origin, dispatcher, pipeline, place: pipeline?.length ?? 0 });
    this.traffic.requests++;
    pipeline?.add(exchange);
    const headers = fields.concat(requestFields(request));
    dispatcher.dispatch({ origin, path: pathname + search, method: 'GET', headers, blocking: !pipeline }, exchange);
    if (!pipeline) return exchange.outcome;
    return exchange.outcome.catch((error) => {
      // The retry layer resumes a body, and knows how long to wait after a 503.
      if (exchange.status === 200 || (exchange.status !== 0 && error instanceof TransientError)) throw error;
      // The fault may be the pipeline's, so this costs none of the request's retries.
      return this.#send(request, target, fields, identify);
    });
  }

  readonly #onSettled: OnSettled = (exchange, hungUp) => {
    const { origin, pipeline, place } = this.#active.get(exchange) as Passage;
    this.#active.delete(exchange);
    if (!pipeline) {
      if (exchange.keptAlive) this.#pipelines.noteKeepAlive(origin, exchange.waited);
      return;
    }
    pipeline.remove(exchange);
    if (hungUp || exchange.status !== 200) this.#pipelines.stopped = true;
    else this.#pipelines.notePipelined(origin, place, exchange.waited);
    // undici may be calling us, and cannot be destroyed from inside that.
    if (hungUp) queueMicrotask(() => pipeline.dispatcher.destroy().catch(() => {}));
  };

  readonly #failAborted = (): void => {
    for (const exchange of this.#active.keys()) {
      const { signal } = exchange.request;
      if (signal?.aborted) exchange.fail(signal.reason);
    }
  };

  #failSilent(timeout: number): void {
    for (const [exchange, { dispatcher, pipeline }] of this.#active) {
      if (pipeline && !pipeline.isFirst(exchange)) continue;
      if (exchange.lastHeard === null || performance.now() - exchange.lastHeard < timeout) continue;
      exchange.fail(
        new TransientError(`nothing came from ${exchange.url} for ${timeout / 1000} s`, { overload: true }),
      );
      this.#connections.abandon(dispatcher);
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
