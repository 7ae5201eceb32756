/*
 * HTTP/1.1 with a connection for each request in flight. It starts with Node's own client, and a long pull moves to
 * undici: that is cheaper for each request, but compiling its parser costs more than a short pull takes.
 */
import { Agent, type ClientRequest, type IncomingMessage, request } from 'node:http';
import type { Socket } from 'node:net';
import type { Dispatcher } from 'undici';
import { HTTP1, type Line } from '../sockets/dialer.js';
import type { Exchange } from './exchange.js';
import { toRecord } from './fields.js';
import { MAX_HEADER_BYTES } from './responses.js';
import { openPool } from './undici.js';

/** How many answers make a pull a long one. */
const ANSWERS_BEFORE_UNDICI = 1000;
/** The milliseconds that an idle connection is kept. Servers and NATs drop them, not always with a word. */
const IDLE_TIME = 4000;

export class Http1Pool {
  readonly #line: Line;
  readonly #limit: number;
  readonly #agent = new Agent({ keepAlive: true, keepAliveMsecs: 60_000, timeout: IDLE_TIME });
  /** A connection that was opened in the hope of HTTP/2. */
  #spare: Socket | undefined;
  #undici: Dispatcher | undefined;
  #answers = 0;
  /** undici takes `100 Continue` for a broken connection. */
  #sendsContinue = false;

  /** `limit` is the most requests that will be in flight. */
  constructor(line: Line, limit: number) {
    this.#line = line;
    this.#limit = limit;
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

  send(exchange: Exchange): void {
    if (!this.#undici && this.#answers >= ANSWERS_BEFORE_UNDICI && !this.#sendsContinue) {
      this.#undici = openPool(this.#line, this.#limit);
      this.#agent.maxFreeSockets = 0;
      this.closeIdle();
    }
    const { target, fields } = exchange.message;
    if (this.#undici) this.#undici.dispatch({ path: target, method: 'GET', headers: fields }, exchange);
    else this.#sendWithNode(exchange);
  }

  closeIdle(): void {
    for (const socket of Object.values(this.#agent.freeSockets).flat()) socket?.destroy();
  }

  async close(): Promise<void> {
    this.#agent.destroy();
    await this.#undici?.destroy();
  }

  #sendWithNode(exchange: Exchange): void {
    const { target, fields } = exchange.message;
    const outgoing: ClientRequest = request({
      agent: this.#agent,
      path: target,
      headers: toRecord(fields, { host: this.#line.authority }),
      maxHeaderSize: MAX_HEADER_BYTES,
    });
    let incoming: IncomingMessage | undefined;
    outgoing.on('continue', () => {
      this.#sendsContinue = true;
    });
    outgoing.on('response', (response: IncomingMessage) => {
      incoming = response;
      this.#answers++;
      response.on('data', (chunk: Buffer) => exchange.onResponseData(null, chunk));
      response.on('end', () => exchange.onResponseEnd());
      response.on('error', () => {
        // What came while it was paused need not be fetched again.
        for (let chunk = response.read(); chunk; chunk = response.read()) exchange.onResponseData(null, chunk);
        exchange.onResponseError(null, closedEarly());
      });
      exchange.onResponseStart(null, response.statusCode as number, response.headers);
    });
    outgoing.on('error', (error: NodeJS.ErrnoException) => {
      // Whatever follows a whole answer, such as a reset, does not spoil it.
      if (incoming?.complete) return;
      // The server closed an idle connection just as it was used again.
      const wasStale = outgoing.reusedSocket && !incoming && (error.code === 'ECONNRESET' || error.code === 'EPIPE');
      if (wasStale && !exchange.isSettled) {
        exchange.lastHeard = null;
        this.#sendWithNode(exchange);
      } else exchange.onResponseError(null, error);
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
