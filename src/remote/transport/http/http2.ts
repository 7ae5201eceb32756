/* HTTP/2 to one origin. Requests share a connection, and another is opened only when the server allows no more. */
import type { Socket } from 'node:net';
import type { TLSSocket } from 'node:tls';
import type { Line } from '../sockets/dialer.js';
import { type Allowance, TransientError } from '../transport.js';
import type { Exchange } from './exchange.js';
import type { Http1Pool } from './http1.js';
import { Http2Session, type SessionOwner } from './http2-session.js';

/** As many as libostree opens for HTTP/1.1. Those that are finishing their last streams count too. */
const MAX_SESSIONS = 8;
/** What RFC 9113 asks servers to allow at least. It is assumed until one says otherwise. */
const USUAL_MAX_STREAMS = 100;
/** How often a request is sent again for free while the server answers no other. */
const MAX_FREE_REFUSALS = 2;
/** The milliseconds to make do with the connections that there are, after one more could not be had. */
const CONNECT_PAUSE = 2000;

export class Http2Pool implements SessionOwner {
  readonly #line: Line;
  readonly #http1: Http1Pool;
  readonly #allowance: Allowance;
  readonly #sessions = new Set<Http2Session>();
  readonly #queue: Exchange[] = [];
  readonly #refusals = new WeakMap<Exchange, { count: number; answers: number }>();
  #connecting = 0;
  #connectFailedAt = Number.NEGATIVE_INFINITY;
  #answers = 0;
  #maxStreams = USUAL_MAX_STREAMS;
  /** How many requests the server seems to take on a connection. Stopping there saves having the rest refused. */
  #quota = Number.POSITIVE_INFINITY;
  #isDeclined = false;

  /** Requests go to `http1` once the server has turned HTTP/2 down. */
  constructor(line: Line, http1: Http1Pool, allowance: Allowance) {
    this.#line = line;
    this.#http1 = http1;
    this.#allowance = allowance;
  }

  send(exchange: Exchange): void {
    // While it is queued, the silence to watch for is that of the streams or the handshake that it waits for.
    exchange.lastHeard = null;
    exchange.shared = null;
    this.#queue.push(exchange);
    this.#drain();
  }

  /** Later requests get new connections. */
  abandon(): void {
    for (const session of this.#sessions) session.retire();
  }

  onAnswered(): void {
    this.#answers++;
  }

  onUnprocessed(exchange: Exchange): void {
    const earlier = this.#refusals.get(exchange);
    const count = earlier?.answers === this.#answers ? earlier.count + 1 : 1;
    this.#refusals.set(exchange, { count, answers: this.#answers });
    if (count <= MAX_FREE_REFUSALS) this.send(exchange);
    else
      exchange.fail(new TransientError(`the server refuses to start on ${exchange.message.url}`, { overload: true }));
  }

  onHttp1Required(exchange: Exchange): void {
    this.#isDeclined = true;
    this.abandon();
    this.send(exchange);
  }

  onChange(session: Http2Session): void {
    this.#maxStreams = Math.max(1, session.maxStreams ?? this.#maxStreams);
    if (session.isClosed && this.#sessions.delete(session)) this.#learnQuota(session);
    this.#drain();
  }

  #learnQuota({ started, lastStreamId }: Http2Session): void {
    // Our streams have the odd numbers.
    const taken = Math.ceil((lastStreamId ?? Number.POSITIVE_INFINITY) / 2);
    if (taken > 0 && taken < started) this.#quota = taken;
    // The server would have taken more, so the GOAWAY that set the quota had some other cause.
    else if (taken > started && started >= this.#quota) this.#quota *= 2;
  }

  #drain(): void {
    for (let next = this.#queue[0]; next; next = this.#queue[0]) {
      const carrier = this.#isDeclined ? this.#http1 : this.#sessionWithRoom();
      if (!carrier && !next.isSettled) break;
      this.#queue.shift();
      if (!next.isSettled) carrier?.send(next);
    }
    if (this.#queue.length === 0) return;
    if (performance.now() - this.#connectFailedAt < CONNECT_PAUSE && this.#hasUsableSession()) return;
    // Until the server is known to speak HTTP/2, one connection finds out for all.
    const most = this.#answers > 0 ? MAX_SESSIONS : Math.min(MAX_SESSIONS, this.#sessions.size + 1);
    const room = Math.min(this.#maxStreams, this.#quota);
    while (this.#queue.length > this.#connecting * room && this.#sessions.size + this.#connecting < most)
      this.#connect();
  }

  #hasUsableSession(): boolean {
    return [...this.#sessions].some(({ isUsable }) => isUsable);
  }

  #sessionWithRoom(): Http2Session | null {
    for (const session of this.#sessions) {
      if (!session.isUsable) continue;
      if (session.started >= this.#quota) session.retire();
      else if (session.open < Math.max(1, session.maxStreams ?? this.#maxStreams)) return session;
    }
    return null;
  }

  #connect(): void {
    this.#connecting++;
    this.#line.connect(['h2', 'http/1.1']).then(
      (socket) => this.#onConnected(socket),
      (error) => this.#onConnectFailed(error),
    );
  }

  #onConnected(socket: Socket): void {
    this.#connecting--;
    if ((socket as TLSSocket).alpnProtocol !== 'h2') {
      this.#isDeclined = true;
      this.#http1.adopt(socket);
    } else this.#sessions.add(new Http2Session(this.#line, socket, this, this.#allowance));
    this.#drain();
  }

  #onConnectFailed(error: Error): void {
    this.#connecting--;
    this.#connectFailedAt = performance.now();
    // A server may allow only so many connections. The queue then waits for those that it has.
    if (this.#connecting > 0 || this.#hasUsableSession()) return;
    for (const exchange of this.#queue.splice(0)) exchange.onResponseError(error);
  }
}
