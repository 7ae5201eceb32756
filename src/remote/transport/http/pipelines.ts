import type { Request } from '../transport.js';
import type { Origin } from './origin.js';
import { Pipeline } from './pipeline.js';

/** The most pipelines to one origin, which is as many connections as libostree opens. */
const MAX_PIPELINES = 8;
/** Pipelining starts once this many answers have offered to keep their connection, since a small pull has nothing to gain. */
const KEEP_ALIVES_BEFORE_PIPELINING = 128;
/** Each pipeline takes the place of at least this many plain connections. */
const PLAIN_CONNECTIONS_PER_PIPELINE = 4;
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

export class Pipelines {
  /** Whether any request has been pipelined. */
  used = false;
  /** Once this is set, no further request is pipelined. Those under way go on. */
  stopped = false;
  readonly #origins = new Map<Origin, Server>();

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
  notePipelined(origin: Origin, queuePosition: number, waited: number): void {
    // A request near the front of its pipeline may have waited out a round trip of its own.
    if (queuePosition < PLAIN_CONNECTIONS_PER_PIPELINE) return;
    const server = this.#origins.get(origin) as Server;
    server.window.waited += waited;
    if (server.window.waited > WINDOW * Math.max(TOLERATED_WAIT, server.plainWait / PLAIN_CONNECTIONS_PER_PIPELINE))
      this.stopped = true;
    if (++server.window.answers === WINDOW) server.window = { answers: 0, waited: 0 };
  }

  /** The shortest pipeline, or null if the request is to have a connection to itself. */
  choose({ path, fresh, resume, prefix, optional }: Request, origin: Origin): Pipeline | null {
    if (fresh) this.stopped = true;
    const server = this.#origins.get(origin);
    if (this.stopped || !server || server.keptAlive < KEEP_ALIVES_BEFORE_PIPELINING) return null;
    if (!path.startsWith('objects/') || resume || prefix || optional) return null;
    if (origin.line.proxy) return null;

    this.used = true;
    const { pipelines } = server;
    let shortest = pipelines[0];
    for (const pipeline of pipelines) if (pipeline.length < (shortest as Pipeline).length) shortest = pipeline;
    if (shortest && (shortest.length === 0 || pipelines.length >= MAX_PIPELINES)) return shortest;
    const added = new Pipeline(origin.line);
    pipelines.push(added);
    return added;
  }

  close(): void {
    for (const { pipelines } of this.#origins.values()) for (const pipeline of pipelines) pipeline.close();
  }
}
