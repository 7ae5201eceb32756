/*
 * Divides the bytes of a pipelined connection into answers. It takes only the plainest kind, HTTP/1.1 with one
 * `Content-Length`; anything else is an error, after which a full client asks again. Used for 150,000 small objects,
 * a full one costs as much as inflating and hashing them.
 */
import type { Fields } from './responses.js';

const MAX_HEAD_SIZE = 64 * 1024;
const END_OF_HEAD = Buffer.from('\r\n\r\n');
/** Without those that have no body, whatever length they give. */
const STATUS_LINE = /^HTTP\/1\.1 (?!204|304)([2-5]\d\d)(?: [^\r\n]*)?\r\n/;
const FIELD_LINE = /([\w!#$%&'*+.^`|~-]+):([^\r\n]*)\r\n/y;

export interface AnswerHandler {
  onHead(status: number, fields: Fields): void;
  onData(chunk: Buffer): void;
  onEnd(): void;
}

export class UnusualAnswer extends Error {}

export class AnswerReader {
  readonly #handler: AnswerHandler;
  /** The start of a head that has not all come. */
  #partialHead: Buffer | null = null;
  /** What the current body still lacks. */
  #remaining = 0;

  constructor(handler: AnswerHandler) {
    this.#handler = handler;
  }

  /** Throws an UnusualAnswer, and must then be given no more. */
  write(received: Buffer): void {
    const earlier = this.#partialHead;
    const chunk = earlier ? Buffer.concat([earlier, received]) : received;
    this.#partialHead = null;
    for (let at = 0; at < chunk.length; ) {
      at = this.#remaining > 0 ? this.#readBody(chunk, at) : this.#readHead(chunk, at);
      if (this.#remaining === 0 && this.#partialHead === null) this.#handler.onEnd();
    }
  }

  #readBody(chunk: Buffer, at: number): number {
    const end = Math.min(chunk.length, at + this.#remaining);
    this.#remaining -= end - at;
    this.#handler.onData(chunk.subarray(at, end));
    return end;
  }

  #readHead(chunk: Buffer, at: number): number {
    const end = chunk.indexOf(END_OF_HEAD, at);
    if ((end < 0 ? chunk.length : end) - at > MAX_HEAD_SIZE) throw new UnusualAnswer('a header is very long');
    if (end < 0) {
      if (!'HTTP/1.1 '.startsWith(chunk.toString('latin1', at, at + 9))) throw new UnusualAnswer('it is not HTTP/1.1');
      this.#partialHead = Buffer.from(chunk.subarray(at));
      return chunk.length;
    }
    const { status, fields } = parseHead(chunk.toString('latin1', at, end + 2));
    const length = fields['content-length'];
    if (typeof length !== 'string' || !/^\d{1,15}$/.test(length) || fields['transfer-encoding'] !== undefined)
      throw new UnusualAnswer('an answer does not state its length');
    this.#remaining = Number(length);
    this.#handler.onHead(status, fields);
    return end + END_OF_HEAD.length;
  }
}

/** The values of a field that is repeated are joined. */
function parseHead(text: string): { status: number; fields: Fields } {
  const statusLine = STATUS_LINE.exec(text);
  if (!statusLine) throw new UnusualAnswer('an answer has no usual status');
  const fields: Fields = {};
  for (FIELD_LINE.lastIndex = statusLine[0].length; FIELD_LINE.lastIndex < text.length; ) {
    const line = FIELD_LINE.exec(text);
    if (!line) throw new UnusualAnswer('a header field is malformed');
    const name = (line[1] as string).toLowerCase();
    const value = (line[2] as string).trim();
    fields[name] = typeof fields[name] === 'string' ? `${fields[name]}, ${value}` : value;
  }
  return { status: Number(statusLine[1]), fields };
}
