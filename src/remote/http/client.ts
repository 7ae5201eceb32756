/* HTTP as a Transport: redirects, credentials, and a watch for silence. */
import type { Dispatcher } from 'undici';
import { CfstoreError } from '../../errors.js';
import { packageVersion } from '../../version.js';
import { type Request, type Traffic, TransientError, type Transport } from '../transport.js';
import type { Connections } from './connections.js';
import { Exchange } from './exchange.js';
import { requestFields } from './responses.js';
import { basicAuthorization, displayUrl } from './urls.js';

const MAX_REDIRECTS = 10;

export class HttpClient {
  readonly traffic: Traffic = { requests: 0, bytes: 0 };
  readonly #connections: Connections;
  readonly #common = ['user-agent', `cfstore/${packageVersion()}`, 'accept-encoding', 'identity'];
  /** Fields that only one origin may see. */
  readonly #secrets = new Map<string, string[]>();
  readonly #active = new Map<Exchange, Dispatcher>();
  /** Thousands of requests share a few signals, and a listener for each request would cost more than its parsing. */
  readonly #signals = new Set<AbortSignal>();
  readonly #watchdog: NodeJS.Timeout;

  /** A request fails when the server has been silent for `timeout` milliseconds. */
  constructor(connections: Connections, timeout: number) {
    this.#connections = connections;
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
      let target = { origin, pathname: pathOf(request.path), search };
      for (let redirects = 0; ; redirects++) {
        const atHome = target.origin === origin;
        const location = await this.#send(request, target, atHome ? home : this.#common, atHome);
        if (location === null) return;
        target = followRedirect(location, target.origin + target.pathname, redirects);
      }
    };
    return { get };
  }

  #send(
    request: Request,
    { origin, pathname, search }: Pick<URL, 'origin' | 'pathname' | 'search'>,
    fields: string[],
    identify: boolean,
  ): Promise<string | null> {
    const { signal } = request;
    signal?.throwIfAborted();
    if (signal && !this.#signals.has(signal)) {
      this.#signals.add(signal);
      signal.addEventListener('abort', this.#failAborted);
    }
    const dispatcher = this.#connections.dispatcherFor(origin.startsWith('https:'), identify);
    const exchange = new Exchange(request, origin + pathname, this.traffic, this.#onSettled);
    this.#active.set(exchange, dispatcher);
    this.traffic.requests++;
    dispatcher.dispatch(
      { origin, path: pathname + search, method: 'GET', headers: fields.concat(requestFields(request)) },
      exchange,
    );
    return exchange.outcome;
  }

  readonly #onSettled = (exchange: Exchange): void => void this.#active.delete(exchange);

  readonly #failAborted = (): void => {
    for (const exchange of this.#active.keys()) {
      const { signal } = exchange.request;
      if (signal?.aborted) exchange.fail(signal.reason);
    }
  };

  #failSilent(timeout: number): void {
    for (const [exchange, dispatcher] of this.#active) {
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
