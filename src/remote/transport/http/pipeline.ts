/* One HTTP/1.1 connection with many requests in flight. It is opened again when the server ends it politely. */
import type { Socket } from 'node:net';
import { HTTP1, type Line } from '../sockets/dialer.js';
import { AnswerReader, UnusualAnswer } from './answer-reader.js';
import type { Exchange, Flow, Message } from './exchange.js';
import { field } from './responses.js';

/** nginx closes a connection after this many, and a request that crosses that would reset it, answers and all. */
const REQUESTS_PER_CONNECTION = 1000;

export class Pipeline {
  readonly #line: Line;
  /** The exchanges that are not settled, in the order of asking. */
  readonly #exchanges: Exchange[] = [];
  /** The exchanges whose answers have not ended, in the same order. The first `#written` have been sent on this socket. */
  readonly #unanswered: Exchange[] = [];
  #written = 0;
  #answered = 0;
  #socket: Socket | undefined;
  #isConnecting = false;
  #isWriteDue = false;
  #isClosed = false;
  readonly #flow: Flow = {
    pause: () => this.#socket?.pause(),
    resume: () => this.#socket?.resume(),
    abort: (reason) => this.close(reason),
  };

  constructor(line: Line) {
    this.#line = line;
  }

  get length(): number {
    return this.#exchanges.length;
  }

  /** All requests that are sent in one turn of the event loop leave in one write. */
  send(exchange: Exchange): void {
    this.#exchanges.push(exchange);
    this.#unanswered.push(exchange);
    exchange.onRequestStart(this.#flow);
    if (this.#isWriteDue) return;
    this.#isWriteDue = true;
    setImmediate(() => {
      this.#isWriteDue = false;
      this.#write();
    });
  }

  /** Only the first exchange can be waiting for the server. The others wait for that one. */
  isFirst(exchange: Exchange): boolean {
    return this.#exchanges[0] === exchange;
  }

  /** Forgets an exchange that has settled. */
  remove(exchange: Exchange): void {
    const index = this.#exchanges.indexOf(exchange);
    this.#exchanges.splice(index, 1);
    const first = this.#exchanges[0];
    if (index === 0 && first && first.lastHeard !== null) first.lastHeard = performance.now();
  }

  /** Fails all that is unanswered. */
  close(reason: Error = new Error('it was closed')): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    this.#dropSocket();
    for (const exchange of this.#unanswered.splice(0)) exchange.onResponseError(reason);
  }

  #write(): void {
    const socket = this.#socket;
    if (this.#unanswered.length === 0) return;
    if (!socket) {
      this.#connect();
      return;
    }
    const end = Math.min(this.#unanswered.length, REQUESTS_PER_CONNECTION - this.#answered);
    let text = '';
    while (this.#written < end) text += this.#format((this.#unanswered[this.#written++] as Exchange).message);
    if (text !== '') socket.write(text, 'latin1');
  }

  /** Node's own client has checked these fields, in the requests that came before any pipeline. */
  #format({ target, fields }: Message): string {
    let text = `GET ${target} HTTP/1.1\r\nhost: ${this.#line.authority}\r\n`;
    for (let index = 0; index < fields.length; index += 2) text += `${fields[index]}: ${fields[index + 1]}\r\n`;
    return `${text}\r\n`;
  }

  #connect(): void {
    if (this.#isConnecting) return;
    this.#isConnecting = true;
    const onConnected = (socket: Socket): void => {
      this.#isConnecting = false;
      this.#listen(socket);
      if (this.#isClosed) this.#dropSocket();
      else this.#write();
    };
    this.#line.connect(HTTP1, { lend: true }).then(onConnected, (error) => this.close(error));
  }

  #listen(socket: Socket): void {
    this.#socket = socket;
    let isLast = false;
    // Whatever is still in a chunk once its socket has been dropped is for no one.
    const current = (): Exchange | undefined => {
      if (this.#socket !== socket) return undefined;
      if (this.#written === 0) throw new UnusualAnswer('an answer came that was not asked for');
      return this.#unanswered[0];
    };
    const reader = new AnswerReader({
      onHead: (status, fields) => {
        isLast = /\bclose\b/i.test(field(fields, 'connection') ?? '');
        current()?.onResponseStart(status, fields);
      },
      onData: (chunk) => current()?.onResponseData(chunk),
      onEnd: () => {
        if (current()) this.#endAnswer(socket, isLast);
      },
    });
    const onGone = (error: Error): void => {
      if (this.#socket !== socket) return;
      if (this.#written > 0) this.close(error);
      else this.#dropSocket();
      this.#write();
    };
    socket.on('data', (chunk: Buffer) => {
      try {
        reader.write(chunk);
      } catch (error) {
        if (!(error instanceof UnusualAnswer)) throw error;
        onGone(error);
      }
    });
    socket.on('error', onGone);
    for (const event of ['end', 'close'])
      socket.on(event, () => onGone(Object.assign(new Error('it was closed'), { code: 'ECONNRESET' })));
  }

  #endAnswer(socket: Socket, isLast: boolean): void {
    const exchange = this.#unanswered.shift() as Exchange;
    this.#written--;
    // The next one's wait starts now, though this one may not settle until its receiver has caught up.
    const next = this.#unanswered[0];
    if (next && next.lastHeard !== null) next.lastHeard = performance.now();
    // An exchange holds the socket back only while it has more to come.
    if (socket.isPaused()) socket.resume();
    if (isLast || ++this.#answered === REQUESTS_PER_CONNECTION) {
      this.#dropSocket();
      this.#write();
    }
    exchange.onResponseEnd();
  }

  #dropSocket(): void {
    this.#socket?.destroy();
    this.#socket = undefined;
    this.#written = this.#answered = 0;
  }
}
