/* All the connections to one origin, and the choice among them for each request. */

import type { Line } from '../sockets/dialer.js';
import type { Allowance } from '../transport.js';
import type { Exchange, Message } from './exchange.js';
import { Http1Pool } from './http1.js';
import { Http2Pool } from './http2.js';

export class Origin {
  readonly line: Line;
  readonly #http1: Http1Pool;
  readonly #http2: Http2Pool | null;

  constructor(line: Line, allowance: Allowance) {
    this.line = line;
    this.#http1 = new Http1Pool(line);
    this.#http2 = line.mayUseHttp2 ? new Http2Pool(line, this.#http1, allowance) : null;
  }

  messageFor({ pathname, search }: Pick<URL, 'pathname' | 'search'>, fields: string[]): Message {
    const { origin, proxy, isForwarded } = this.line;
    const url = origin + pathname;
    if (!proxy || !isForwarded) return { url, target: pathname + search, fields };
    return {
      // An error's status may be the proxy's own.
      url: `${url} through ${proxy.label}`,
      target: url + search,
      fields: proxy.authorization ? [...fields, 'proxy-authorization', proxy.authorization] : fields,
    };
  }

  send(exchange: Exchange): void {
    (this.#http2 ?? this.#http1).send(exchange);
  }

  /** Drops the idle and the shared connections. When one has gone silent, the others may be dead too. */
  abandonConnections(): void {
    this.#http2?.abandon();
    this.#http1.closeIdle();
  }

  close(): void {
    this.#http2?.abandon();
    this.#http1.close();
  }
}
