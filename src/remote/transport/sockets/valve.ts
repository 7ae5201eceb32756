import type { Socket } from 'node:net';
import { Duplex } from 'node:stream';

/**
 * A socket whose reading can be held back. Given the socket itself, `node:http2` would read it regardless, and
 * buffer up to a window for each stream that is paused.
 */
export class Valve extends Duplex {
  readonly #socket: Socket;
  readonly #isFull: () => boolean;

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
    // A write that fails closes the socket, which the reader is told of.
    if (this.#socket.writable) this.#socket.write(Buffer.concat(pieces.map(({ chunk }) => chunk)), () => done());
    else done();
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.#socket.destroy();
    done(error);
  }
}
