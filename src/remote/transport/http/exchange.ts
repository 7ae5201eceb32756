/* One HTTP request and its response, whichever client carries it. */
import { EMPTY } from '../../../formats/bytes.js';
import type { Receiver } from '../../../store/write/ingest.js';
import { connectionError } from '../sockets/failures.js';
import { type Head, type Request, type Traffic, TransientError } from '../transport.js';
import { codingsToUndo, Decoder } from './codings.js';
import {
  decodedHead,
  type Fields,
  field,
  isShortRange,
  isWebPage,
  parseHead,
  statusError,
  webPageError,
} from './responses.js';

/** 203 is a 200 that has passed through a proxy. */
const WITH_CONTENT = [200, 203, 206];
const REDIRECTS = [300, 301, 302, 303, 307, 308];
/** The body of an error is read so that its connection can be used again, unless it goes on past this. */
const MAX_IGNORED_BODY = 64 * 1024;

/** What is sent. */
export interface Message {
  /** For messages: without the query, which may hold credentials. */
  url: string;
  /** The path and the query. */
  target: string;
  /** Names and values in turn. */
  fields: string[];
}

/** How an exchange holds back or ends its response. */
export interface Flow {
  pause(): void;
  resume(): void;
  abort(reason: Error): void;
}

/** A connection whose exchanges take turns, so that none is waiting in vain while another is being answered. */
export interface SharedConnection {
  lastHeard: number;
  /** Set while it is not being read, because receivers are behind. */
  readonly isHeldBack: boolean;
}

/** `hungUp` is false if the answer was read to its end, whatever it said. */
type OnSettled = (hungUp: boolean) => void;

export class Exchange {
  /** Where the server redirects to, or null once the request is served. */
  readonly outcome: Promise<string | null>;
  readonly request: Request;
  readonly message: Message;
  /** When the server was last heard from. Null while we keep it waiting, and while connecting, which the dialer times. */
  lastHeard: number | null = null;
  /** Set while HTTP/2 carries it. */
  shared: SharedConnection | null = null;
  /** The milliseconds of silence before the answer started. */
  waited = 0;
  readonly #traffic: Traffic;
  readonly #onSettled: OnSettled;
  #resolve!: (location: string | null) => void;
  #reject!: (error: unknown) => void;
  #flow: Flow | undefined;
  #settled = false;
  #status = 0;
  #fields: Fields = {};
  #head: Head | undefined;
  #receiver: Receiver | undefined;
  #decoder: Decoder | undefined;
  /** The bytes of the body as they came, and as the receiver had them. */
  #received = 0;
  #delivered = 0;
  #isPaused = false;
  #hasEnded = false;

  constructor(request: Request, message: Message, traffic: Traffic, onSettled: OnSettled) {
    this.#onSettled = onSettled;
    this.request = request;
    this.message = message;
    this.#traffic = traffic;
    this.outcome = new Promise((resolve, reject) => {
      this.#resolve = resolve;
      this.#reject = reject;
    });
  }

  /** Zero until the answer starts. */
  get status(): number {
    return this.#status;
  }

  get isSettled(): boolean {
    return this.#settled;
  }

  get keptAlive(): boolean {
    return field(this.#fields, 'connection')?.toLowerCase() === 'keep-alive';
  }

  /** The milliseconds for which the server has left it waiting. */
  get silence(): number {
    if (this.lastHeard === null || this.shared?.isHeldBack) return 0;
    return performance.now() - Math.max(this.lastHeard, this.shared?.lastHeard ?? 0);
  }

  fail(error: unknown): void {
    if (this.#settled) return;
    this.#reject(error);
    this.#settle(true);
  }

  onRequestStart(flow: Flow): void {
    this.#flow = flow;
    this.lastHeard = performance.now();
    if (this.#settled) this.#hangUp();
  }

  onResponseStart(status: number, fields: Fields): void {
    if (status < 200 || this.#settled) return;
    const asked = this.lastHeard;
    const now = this.#hear();
    this.waited = now - (asked ?? now);
    this.#status = status;
    this.#fields = fields;
    try {
      if (WITH_CONTENT.includes(status)) this.#head = parseHead(status, fields, this.request, this.message.url);
      // It has no body, though it may give the length of one.
      else if (status === 304) this.#conclude({ early: false });
    } catch (error) {
      this.fail(error);
    }
  }

  onResponseData(chunk: Buffer): void {
    if (this.#settled) return;
    this.#received += chunk.length;
    if (!this.#head) {
      if (this.#received > MAX_IGNORED_BODY) this.#conclude({ early: true });
      return;
    }
    this.#hear();
    this.#traffic.bytes += chunk.length;
    try {
      if (this.#received === chunk.length) this.#chooseDecoder(this.#head, chunk);
      const wait = this.#decoder ? this.#decoder.write(chunk) : this.#deliver(chunk);
      if (wait && !this.#settled) this.#pauseUntil(wait);
    } catch (error) {
      this.fail(error);
    }
  }

  onResponseEnd(): void {
    this.#hasEnded = true;
    this.lastHeard = null;
    if (this.#decoder) this.#decoder.end();
    else if (!this.#isPaused) this.#conclude({ early: false });
  }

  onResponseError(error: Error): void {
    if (!this.#hasEnded && !this.#settled) this.fail(connectionError(error, this.message.url));
  }

  #hear(): number {
    this.lastHeard = performance.now();
    if (this.shared) this.shared.lastHeard = this.lastHeard;
    return this.lastHeard;
  }

  #chooseDecoder(head: Head, start: Buffer): void {
    const encoding = field(this.#fields, 'content-encoding');
    // What is decoded is never resumed, so the label on a resumed part is a false one.
    if (!encoding || head.partial) return;
    const codings = codingsToUndo(encoding, this.request.path, start);
    if (codings.length === 0) return;
    this.#head = decodedHead(head);
    this.#decoder = new Decoder(codings, { write: (chunk) => (this.#settled ? undefined : this.#deliver(chunk)) });
    this.#decoder.done.then(
      () => this.#conclude({ early: !this.#hasEnded }),
      (error) => this.fail(error),
    );
  }

  #deliver(chunk: Buffer): Promise<void> | undefined {
    const wait = this.#receiverFor(this.#head as Head, chunk).write(chunk);
    this.#delivered += chunk.length;
    if (this.#delivered > (this.request.prefix ?? Number.POSITIVE_INFINITY)) this.#conclude({ early: true });
    return wait;
  }

  #receiverFor(head: Head, start: Buffer): Receiver {
    if (this.#receiver) return this.#receiver;
    if (head.offset === 0 && isWebPage(start, this.#fields)) throw webPageError(this.message.url);
    this.#receiver = this.request.open(head);
    return this.#receiver;
  }

  #pauseUntil(wait: Promise<void>): void {
    this.lastHeard = null;
    this.#isPaused = true;
    this.#flow?.pause();
    const resume = (): void => {
      this.#isPaused = false;
      if (this.#settled) return;
      if (!this.#hasEnded) {
        this.lastHeard = performance.now();
        this.#flow?.resume();
      } else if (!this.#decoder) this.#conclude({ early: false });
    };
    wait.then(resume, (error) => this.fail(error));
  }

  #conclude({ early }: { early: boolean }): void {
    if (this.#settled) return;
    const { url } = this.message;
    try {
      const location = REDIRECTS.includes(this.#status) ? field(this.#fields, 'location') : undefined;
      const isCurrent = this.#status === 304 && this.request.cached;
      if (this.#head) this.#receiverFor(this.#head, EMPTY);
      else if (!location && !isCurrent) throw statusError(this.#status, this.#fields, url);
      if (this.#head && isShortRange(this.#head, this.#delivered, this.request))
        throw new TransientError(`${url} came with only a part of the range that was asked for`);
      this.#resolve(location ?? null);
    } catch (error) {
      this.#reject(error);
    }
    this.#settle(early);
  }

  #settle(hangUp: boolean): void {
    this.#settled = true;
    this.#onSettled(hangUp);
    if (!hangUp) return;
    this.#decoder?.abort();
    if (!this.#hasEnded) this.#hangUp();
  }

  #hangUp(): void {
    this.#flow?.abort(new Error('the request is no longer wanted'));
  }
}
