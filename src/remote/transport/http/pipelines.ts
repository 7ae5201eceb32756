/*
 * Several requests in flight on each HTTP/1.1 connection. Thousands of small objects then take a few connections,
 * and share their system calls. Servers and middleboxes get this wrong in many ways, so it is used only for what
 * is checked against its name, and the first trouble of any kind ends it.
 */
import type { Socket } from 'node:net';
import type { Dispatcher } from 'undici';
import type { Line } from '../sockets/dialer.js';
import type { Request } from '../transport.js';
import type { Exchange } from './exchange.js';
import type { Origin } from './origin.js';
import { dispatch, openPipelined } from './undici.js';

/** For each origin. As many as libostree opens. */
const MAX_PIPELINES = 8;
/** How many answers must have offered to keep their connection. A small pull has nothing to gain. */
const PROOF = 128;
/** Without pipelines there are at least this many times as many connections. */
const CONNECTIONS_FORGONE = 4;
/** The waits between answers are averaged over this many, and up to this many milliseconds may be our own doing. */
const WINDOW = 256;
const TOLERATED_WAIT = 10;

/** What has been seen of one origin. Times are in milliseconds. */
interface Server {
  pipelines: Pipeline[];
  keptAlive: number;
  /** What a request with a connection to itself waits for its answer, on average. */
  plainWait: number;
  window: { answers: number; waited: number };
}

/** One connection, which is opened again when the server ends it politely. */
export class Pipeline {
  readonly #dispatcher: Dispatcher;
  /** In the order of asking, and so of answering. */
  readonly #exchanges: Exchange[] = [];
  #socket: Socket | undefined;

  constructor(line: Line, depth: number) {
    this.#dispatcher = openPipelined(line, depth, (socket) => {
      this.#socket = socket;
    });
  }

  get length(): number {
    return this.#exchanges.length;
  }

  /** All that are sent in one turn of the event loop leave in one write. */
  send(exchange: Exchange): void {
    this.#exchanges.push(exchange);
    const socket = this.#socket;
    if (socket?.writableCorked === 0) {
      socket.cork();
      setImmediate(() => socket.uncork());
    }
    dispatch(this.#dispatcher, exchange, { blocking: false });
  }

  async close(): Promise<void> {
    await this.#dispatcher.destroy().catch(() => {});
  }

  /** Only the first can be waiting for the server. The rest are waiting for it. */
  isFirst(exchange: Exchange): boolean {
    return this.#exchanges[0] === exchange;
  }

  remove(exchange: Exchange): void {
    const index = this.#exchanges.indexOf(exchange);
    this.#exchanges.splice(index, 1);
    if (index === 0 && this.#exchanges[0]) this.#exchanges[0].lastHeard = performance.now();
  }
}

export class Pipelines {
  /** Whether any request has gone through one. */
  used = false;
  /** Once it is set, no more do. Those under way go on. */
  stopped = false;
  readonly #depth: number;
  readonly #origins = new Map<Origin, Server>();

  /** `depth` is the most requests that will be in flight. */
  constructor(depth: number) {
    this.#depth = depth;
  }

  /** Counts an answer that had `Connection: keep-alive`, which HTTP/2 never sends. */
  noteKeepAlive(origin: Origin, waited: number): void {
    const server = this.#origins.get(origin) ?? {
      pipelines: [],
      keptAlive: 0,
      plainWait: 0,
      window: { answers: 0, waited: 0 },
    };
    if (server.keptAlive++ === 0) this.#origins.set(origin, server);
    server.plainWait += (waited - server.plainWait) / server.keptAlive;
  }

  /**
   * A pipeline shares round trips, but a server works through it one request at a time. Where that work is
   * most of the wait, as in front of object storage, more connections are faster.
   */
  notePipelined(origin: Origin, place: number, waited: number): void {
    // Near the front, it may have waited out a round trip of its own.
    if (place < CONNECTIONS_FORGONE) return;
    const server = this.#origins.get(origin) as Server;
    server.window.waited += waited;
    if (server.window.waited > WINDOW * Math.max(TOLERATED_WAIT, server.plainWait / CONNECTIONS_FORGONE))
      this.stopped = true;
    if (++server.window.answers === WINDOW) server.window = { answers: 0, waited: 0 };
  }

  /** The shortest, or null if the request is to have a connection to itself. */
  choose({ path, fresh, resume, prefix, optional }: Request, origin: Origin): Pipeline | null {
    if (fresh) this.stopped = true;
    const server = this.#origins.get(origin);
    if (this.stopped || !server || server.keptAlive < PROOF) return null;
    if (!path.startsWith('objects/') || resume || prefix || optional) return null;
    if (origin.line.proxy) return null;

    this.used = true;
    const { pipelines } = server;
    let shortest = pipelines[0];
    for (const pipeline of pipelines) if (pipeline.length < (shortest as Pipeline).length) shortest = pipeline;
    if (shortest && (shortest.length === 0 || pipelines.length >= MAX_PIPELINES)) return shortest;
    const added = new Pipeline(origin.line, this.#depth);
    pipelines.push(added);
    return added;
  }

  async close(): Promise<void> {
    await Promise.all([...this.#origins.values()].flatMap(({ pipelines }) => pipelines.map((one) => one.close())));
  }
}
