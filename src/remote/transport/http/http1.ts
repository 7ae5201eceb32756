/* HTTP/1.1 through Node's own client, with a connection for each request in flight. */
import { Agent, type ClientRequest, type IncomingMessage, request } from 'node:http';
import type { Socket } from 'node:net';
import { HTTP1, type Line } from '../sockets/dialer.js';
import type { Exchange } from './exchange.js';
import { toRecord } from './fields.js';
import { MAX_HEADER_BYTES } from './responses.js';

/** The milliseconds that an idle connection is kept. Servers and NATs drop them, not always with a word. */
const IDLE_TIME = 4000;

export class Http1Pool {
  readonly #line: Line;
  readonly #agent = new Agent({ keepAlive: true, keepAliveMsecs: 60_000, timeout: IDLE_TIME });
  /** A connection that was opened in the hope of HTTP/2. */
  #spare: Socket | undefined;

  constructor(line: Line) {
    this.#line = line;
    const createConnection = (_: unknown, done: (error: unknown, socket?: Socket) => void): void => {
      const spare = this.#spare;
      this.#spare = undefined;
      (spare?.writable ? Promise.resolve(spare) : line.connect(HTTP1)).then((socket) => done(null, socket), done);
    };
    Object.assign(this.#agent, { createConnection });
  }

  adopt(socket: Socket): void {
    this.#spare?.destroy();
    this.#spare = socket;
  }

  closeIdle(): void {
    for (const socket of Object.values(this.#agent.freeSockets).flat()) socket?.destroy();
  }

  close(): void {
    this.#agent.destroy();
  }

  send(exchange: Exchange): void {
    const { target, fields } = exchange.message;
    const outgoing: ClientRequest = request({
      agent: this.#agent,
      path: target,
      headers: toRecord(fields, { host: this.#line.authority }),
      maxHeaderSize: MAX_HEADER_BYTES,
    });
    let incoming: IncomingMessage | undefined;
    outgoing.on('response', (response: IncomingMessage) => {
      incoming = response;
      response.on('data', (chunk: Buffer) => exchange.onResponseData(chunk));
      response.on('end', () => exchange.onResponseEnd());
      response.on('error', () => {
        // What came while it was paused need not be fetched again.
        for (let chunk = response.read(); chunk; chunk = response.read()) exchange.onResponseData(chunk);
        exchange.onResponseError(closedEarly());
      });
      exchange.onResponseStart(response.statusCode as number, response.headers);
    });
    outgoing.on('error', (error: NodeJS.ErrnoException) => {
      // Whatever follows a whole answer, such as a reset, does not spoil it.
      if (incoming?.complete) return;
      // The server closed an idle connection just as it was used again.
      const wasStale = outgoing.reusedSocket && !incoming && (error.code === 'ECONNRESET' || error.code === 'EPIPE');
      if (wasStale && !exchange.isSettled) {
        exchange.lastHeard = null;
        this.send(exchange);
      } else exchange.onResponseError(error);
    });
    outgoing.on('socket', () =>
      exchange.onRequestStart({
        pause: () => incoming?.pause(),
        resume: () => incoming?.resume(),
        abort: () => outgoing.destroy(),
      }),
    );
    outgoing.end();
  }
}

function closedEarly(): Error {
  return Object.assign(new Error('it was closed in the middle of the answer'), { code: 'ECONNRESET' });
}
