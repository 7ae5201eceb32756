/* One HTTP/2 connection, and the ways in which RFC 9113 lets a stream on it end. */
import type * as Http2 from 'node:http2';
import type { Socket } from 'node:net';
import { load } from '../lazy.js';
import type { Line } from '../sockets/dialer.js';
import { Valve } from '../sockets/valve.js';
import { type Allowance, TransientError } from '../transport.js';
import type { Exchange, Flow, SharedConnection } from './exchange.js';
import { toRecord } from './fields.js';
import { MAX_HEADER_BYTES } from './responses.js';

/** The error codes of RFC 9113, section 7, by number. */
const ERROR_NAMES = [
  'NO_ERROR',
  'PROTOCOL_ERROR',
  'INTERNAL_ERROR',
  'FLOW_CONTROL_ERROR',
  'SETTINGS_TIMEOUT',
  'STREAM_CLOSED',
  'FRAME_SIZE_ERROR',
  'REFUSED_STREAM',
  'CANCEL',
  'COMPRESSION_ERROR',
  'CONNECT_ERROR',
  'ENHANCE_YOUR_CALM',
  'INADEQUATE_SECURITY',
  'HTTP_1_1_REQUIRED',
] as const;
const [NO_ERROR, REFUSED_STREAM, CANCEL, ENHANCE_YOUR_CALM, HTTP_1_1_REQUIRED] = [0, 7, 8, 11, 13];

/** The protocol's own, which gives a megabyte a second on a link that is 60 ms away. 16 MiB fills a gigabit there. */
const MIN_STREAM_WINDOW = 65_535;
/** The shares of the connection's window: for one stream, and for what paused streams hold between them. */
const [STREAM_SHARE, HELD_SHARE] = [1 / 2, 1 / 4];
/** Node's limit, in megabytes, on what a session may hold before it refuses streams. */
const SESSION_MEMORY = 64;
const MAX_HEADER_FIELDS = 4096;
/** Of the fields that a user may set, those that belong to an HTTP/1.1 connection and that HTTP/2 forbids. */
const HTTP1_FIELDS = ['proxy-connection', 'http2-settings'];
/** The milliseconds that an idle connection is kept. NATs drop them without a word. */
const IDLE_TIME = 15_000;

/** What a session tells the pool that it belongs to. */
export interface SessionOwner {
  /** The server did not start on this request, so it can simply be sent again. */
  onUnprocessed(exchange: Exchange): void;
  onHttp1Required(exchange: Exchange): void;
  onAnswered(): void;
  /** It may have room for more streams, or have closed. */
  onChange(session: Http2Session): void;
}

export class Http2Session implements SharedConnection {
  lastHeard = 0;
  /** How many streams it has started, and how many of those are open. */
  started = 0;
  open = 0;
  /** How many streams the server allows at once, when it has said. */
  maxStreams: number | undefined;
  /** The last stream that the server will answer, when it has sent GOAWAY. */
  lastStreamId: number | undefined;
  isClosed = false;
  readonly #line: Line;
  readonly #valve: Valve;
  readonly #session: Http2.ClientHttp2Session;
  readonly #owner: SessionOwner;
  /** Past this, the socket is not read. Narrowing the windows of paused streams instead makes nginx's streams fail. */
  readonly #maxHeld: number;
  readonly #idleTimer = setTimeout(() => this.open === 0 && this.retire(), IDLE_TIME).unref();
  /** The open streams whose receivers have been slower than the network. */
  readonly #slowStreams = new Set<Http2.ClientHttp2Stream>();
  #isRetired = false;
  #goawayCode = NO_ERROR;
  #failure: Error | undefined;

  /** A rate keeps the windows to a second's worth, since the network delivers a window at its own speed. */
  constructor(line: Line, socket: Socket, owner: SessionOwner, { rate, window }: Allowance) {
    this.#line = line;
    this.#maxHeld = HELD_SHARE * window;
    this.#valve = new Valve(socket, () => this.isHeldBack);
    this.#owner = owner;
    const initialWindowSize = Math.floor(Math.max(MIN_STREAM_WINDOW, Math.min(STREAM_SHARE * window, rate)));
    this.#session = (load('node:http2') as typeof Http2).connect(line.origin, {
      createConnection: () => this.#valve,
      settings: { enablePush: false, initialWindowSize, maxHeaderListSize: MAX_HEADER_BYTES },
      maxSessionMemory: SESSION_MEMORY,
      maxHeaderListPairs: MAX_HEADER_FIELDS,
    });
    const onError = (error: Error): void => {
      this.#failure ??= error;
    };
    this.#session
      .on('connect', () => this.#session.destroyed || this.#session.setLocalWindowSize(window))
      .on('remoteSettings', ({ maxConcurrentStreams }: Http2.Settings) => {
        this.maxStreams = maxConcurrentStreams;
        owner.onChange(this);
      })
      .on('goaway', (code: number, lastStreamId: number) => {
        this.#goawayCode = code;
        this.lastStreamId = lastStreamId;
        this.retire();
      })
      .on('error', onError);
    socket.on('error', onError);
    this.#valve.once('close', () => {
      this.isClosed = true;
      clearTimeout(this.#idleTimer);
      owner.onChange(this);
    });
  }

  get isUsable(): boolean {
    return !(this.#isRetired || this.#session.closed || this.#session.destroyed);
  }

  get isHeldBack(): boolean {
    let held = 0;
    for (const stream of this.#slowStreams) held += stream.readableLength;
    return held > this.#maxHeld;
  }

  /** It takes no more requests, and closes when those under way are over. */
  retire(): void {
    this.#isRetired = true;
    if (this.open > 0) return;
    // nghttp2 may be calling us. The socket is not left to close politely, since the server may be gone.
    setImmediate(() => {
      this.#session.destroy();
      this.#valve.destroy();
    });
  }

  send(exchange: Exchange): void {
    const { target, fields } = exchange.message;
    const pseudo = { ':method': 'GET', ':scheme': 'https', ':authority': this.#line.authority, ':path': target };
    const headers = toRecord(fields, pseudo);
    for (const name of HTTP1_FIELDS) if (name in headers) delete headers[name];
    const stream = this.#session.request(headers);
    this.started++;
    this.open++;
    exchange.shared = this;
    /** The bytes of the body that are still to come, or NaN if its length was not given. */
    let owed = Number.NaN;
    let hasEnded = false;

    // Node ends a stream that was reset, or that lost its connection, just as it ends a whole one.
    const isWhole = (): boolean => owed === 0 || (Number.isNaN(owed) && exchange.status !== 0 && !stream.rstCode);
    const onData = (chunk: Buffer): void => {
      owed -= chunk.length;
      exchange.onResponseData(chunk);
      this.#valve.regulate();
    };

    stream.on('response', (answer: Http2.IncomingHttpHeaders & Http2.IncomingHttpStatusHeader) => {
      owed = Number(answer['content-length']);
      // Not before now, since Node may emit data ahead of this event.
      stream.on('data', onData);
      this.#owner.onAnswered();
      exchange.onResponseStart(answer[':status'] as number, answer);
    });
    stream.on('end', () => {
      hasEnded = isWhole();
      if (hasEnded) exchange.onResponseEnd();
    });
    stream.on('error', ignore);
    stream.on('close', () => {
      if (--this.open === 0) this.#idleTimer.refresh();
      if (this.#slowStreams.delete(stream)) this.#valve.regulate();
      if (!hasEnded && !exchange.isSettled) {
        // What came while it was paused need not be fetched again.
        for (let chunk = stream.read(); chunk; chunk = stream.read()) onData(chunk);
        if (isWhole()) exchange.onResponseEnd();
        else this.#onBroken(exchange, stream);
      }
      if (this.#isRetired) this.retire();
      this.#owner.onChange(this);
    });

    const flow: Flow = {
      pause: () => this.#slowStreams.add(stream.pause()),
      resume: () => stream.resume(),
      abort(): void {
        stream.close(CANCEL);
        stream.destroy();
      },
    };
    exchange.onRequestStart(flow);
  }

  #onBroken(exchange: Exchange, { id = Number.POSITIVE_INFINITY, rstCode }: Http2.ClientHttp2Stream): void {
    const code = this.#goawayCode || rstCode;
    const wasRefused = rstCode === REFUSED_STREAM || id > (this.lastStreamId ?? id);
    // A connection that has served others may have been closed just as it was used again.
    const wasStale = this.#session.destroyed && this.lastHeard > 0 && !this.#goawayCode;
    if (exchange.status === 0 && code === HTTP_1_1_REQUIRED) this.#owner.onHttp1Required(exchange);
    else if (exchange.status === 0 && (wasRefused || wasStale)) this.#owner.onUnprocessed(exchange);
    // A server that will not have our client certificate says so only after the handshake.
    else if (this.#failure && 'reason' in this.#failure) exchange.onResponseError(this.#failure);
    else {
      const problem = `the connection to ${exchange.message.url} failed (${this.#describe(code)})`;
      exchange.fail(new TransientError(problem, { overload: code === ENHANCE_YOUR_CALM }));
    }
  }

  #describe(code: number): string {
    const name = ERROR_NAMES[code] ?? `error ${code}`;
    if (this.#goawayCode) return `the server ended it with ${name}`;
    return this.#failure?.message ?? (this.#session.destroyed ? 'it was closed' : `its stream was reset with ${name}`);
  }
}

/** A stream's error says no more than its `rstCode` and its session do. */
function ignore(): void {}
