/* One HTTP request and its response. */
import type { Dispatcher } from 'undici';
import { EMPTY } from '../../../formats/bytes.js';
import type { Receiver } from '../../../store/write/ingest.js';
import type { Head, Request, Traffic } from '../transport.js';
import { connectionError, type Fields, field, isWebPage, parseHead, statusError, webPageError } from './responses.js';

const REDIRECTS = [301, 302, 303, 307, 308];
/** The body of an error is read so that its connection can be used again, unless it goes on past this. */
const MAX_IGNORED_BODY = 64 * 1024;

/** `hungUp` is false if the answer was read to its end, whatever it said. */
export type OnSettled = (exchange: Exchange, hungUp: boolean) => void;

export class Exchange implements Dispatcher.DispatchHandler {
  /** Where the server redirects to, or null once the request is served. */
  readonly outcome: Promise<string | null>;
  /** When the server was last heard from. Null while it is we who keep it waiting. */
  lastHeard: number | null = performance.now();
  /** The milliseconds of silence before the answer started. */
  waited = 0;
  readonly url: string;
  readonly request: Request;
  readonly #traffic: Traffic;
  readonly #onSettled: OnSettled;
  #resolve!: (location: string | null) => void;
  #reject!: (error: unknown) => void;
  #controller: Dispatcher.DispatchController | undefined;
  #settled = false;
  #status = 0;
  #fields: Fields = {};
  #head: Head | undefined;
  #receiver: Receiver | undefined;
  #received = 0;

  constructor(request: Request, url: string, traffic: Traffic, onSettled: OnSettled) {
    this.#onSettled = onSettled;
    this.request = request;
    this.url = url;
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

  get keptAlive(): boolean {
    return field(this.#fields, 'connection')?.toLowerCase() === 'keep-alive';
  }

  fail(error: unknown): void {
    if (this.#settled) return;
    this.#settled = true;
    this.#onSettled(this, true);
    this.#reject(error);
    this.#hangUp();
  }

  onRequestStart(controller: Dispatcher.DispatchController): void {
    this.#controller = controller;
    this.lastHeard = performance.now();
    if (this.#settled) this.#hangUp();
    // undici asks again for whatever was pipelined on a connection that ended, even for half an answer.
    else if (this.#status !== 0) this.fail(connectionError(new Error('it was closed'), this.url));
  }

  onResponseStart(_: unknown, status: number, fields: Fields): void {
    const now = performance.now();
    this.waited = now - (this.lastHeard ?? now);
    this.lastHeard = now;
    this.#status = status;
    this.#fields = fields;
    try {
      if (status === 200 || status === 206) this.#head = parseHead(status, fields, this.request, this.url);
    } catch (error) {
      this.fail(error);
    }
  }

  onResponseData(flow: Dispatcher.DispatchController, chunk: Buffer): void {
    if (this.#settled) return;
    this.#received += chunk.length;
    if (!this.#head) {
      if (this.#received > MAX_IGNORED_BODY) this.#conclude({ early: true });
      return;
    }
    this.lastHeard = performance.now();
    this.#traffic.bytes += chunk.length;
    try {
      const wait = this.#receiverFor(this.#head, chunk).write(chunk);
      if (this.#received > (this.request.prefix ?? Number.POSITIVE_INFINITY)) this.#conclude({ early: true });
      else if (wait) this.#pauseUntil(wait, flow);
    } catch (error) {
      this.fail(error);
    }
  }

  onResponseEnd(): void {
    this.#conclude({ early: false });
  }

  onResponseError(_: unknown, error: Error): void {
    this.fail(connectionError(error, this.url));
  }

  #receiverFor(head: Head, start: Buffer): Receiver {
    if (this.#receiver) return this.#receiver;
    if (head.offset === 0 && isWebPage(start, this.#fields)) throw webPageError(this.url);
    this.#receiver = this.request.open(head);
    return this.#receiver;
  }

  #pauseUntil(wait: Promise<void>, flow: Dispatcher.DispatchController): void {
    this.lastHeard = null;
    flow.pause();
    const resume = (): void => {
      this.lastHeard = performance.now();
      if (!this.#settled) flow.resume();
    };
    wait.then(resume, (error) => this.fail(error));
  }

  #conclude({ early }: { early: boolean }): void {
    if (this.#settled) return;
    try {
      const location = REDIRECTS.includes(this.#status) ? field(this.#fields, 'location') : undefined;
      const isCurrent = this.#status === 304 && this.request.cached;
      if (this.#head) this.#receiverFor(this.#head, EMPTY);
      else if (!location && !isCurrent) throw statusError(this.#status, this.#fields, this.url);
      this.#resolve(location ?? null);
    } catch (error) {
      this.#reject(error);
    }
    this.#settled = true;
    this.#onSettled(this, early);
    if (early) this.#hangUp();
  }

  #hangUp(): void {
    this.#controller?.abort(new Error('the request is no longer wanted'));
  }
}
