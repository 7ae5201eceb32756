import type { Socket } from 'node:net';
import { Duplex } from 'node:stream';

/** On a busy connection, what is written in this many milliseconds leaves together, which saves both ends much work. */
const WRITE_INTERVAL = 3;

/**
 * A socket whose reading can be held back. Given the socket itself, `node:http2` would read it regardless, and
 * buffer up to a window for each stream that is paused.
 */
export class Valve extends Duplex {
  readonly #socket: Socket;
  readonly #isFull: () => boolean;
  #unsent: Buffer[] = [];
  #sentAt = Number.NEGATIVE_INFINITY;

  /** Nothing is read while `isFull`. Call `regulate` when that may have stopped being so. */
  constructor(socket: Socket, isFull: () => boolean) {
    super({ allowHalfOpen: false, highWaterMark: 256 * 1024 });
    this.#socket = socket;
    this.#isFull = isFull;
    socket.on('data', (chunk: Buffer) => {
      if (!this.push(chunk) || isFull()) socket.pause();
    });
    // However the socket ends, what has been read from it is passed on first.
    socket.once('close', () => this.push(null));
  }

  regulate(): void {
    if (this.#socket.isPaused() && !this.#isFull()) this.#socket.resume();
  }

  override _read(): void {
    this.regulate();
  }

  override _writev(pieces: { chunk: Buffer }[], done: () => void): void {
    const isFirst = this.#unsent.length === 0;
    for (const { chunk } of pieces) this.#unsent.push(chunk);
    if (isFirst) {
      const wait = this.#sentAt + WRITE_INTERVAL - performance.now();
      if (wait > 0) setTimeout(this.#send, Math.ceil(wait));
      else this.#send();
    }
    if (this.#socket.writableNeedDrain) this.#socket.once('drain', done);
    else done();
  }

  /** A write that fails closes the socket, which the reader is told of. */
  readonly #send = (): void => {
    if (this.#socket.writable) this.#socket.write(Buffer.concat(this.#unsent));
    this.#unsent = [];
    this.#sentAt = performance.now();
  };

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.#socket.destroy();
    done(error);
  }
}
