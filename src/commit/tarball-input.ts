/* The bytes of a tarball, from a file or a stream. */
import { statSync } from 'node:fs';
import { Readable } from 'node:stream';
import { deferred } from '../concurrency.js';
import { CfstoreError } from '../errors.js';
import { openReadStream } from '../native/streams.js';

/** A file's path, or its bytes, such as a readable stream. A chunk must not change once it is given. */
export type Tarball = string | AsyncIterable<Uint8Array>;

export class TarballInput implements AsyncIterator<Buffer> {
  readonly #source: AsyncIterable<Uint8Array>;
  readonly #chunks: AsyncIterator<Uint8Array>;
  readonly #signal: AbortSignal;
  readonly #progress: (done: number, total: number) => void;
  /** Zero if it is not known. */
  readonly #size: number;
  #read = 0;

  constructor(tarball: Tarball, signal: AbortSignal, progress: (done: number, total: number) => void) {
    const isPath = typeof tarball === 'string';
    this.#size = isPath ? statSync(tarball).size : 0;
    this.#source = isPath ? openReadStream(tarball) : tarball;
    this.#chunks = this.#source[Symbol.asyncIterator]();
    this.#signal = signal;
    this.#progress = progress;
  }

  /** Stops waiting for a chunk, which a pipe may never give, once the signal aborts. */
  async next(): Promise<IteratorResult<Buffer>> {
    const signal = this.#signal;
    signal.throwIfAborted();
    const { promise, resolve, reject } = deferred<IteratorResult<Uint8Array>>();
    const abort = (): void => reject(signal.reason);
    signal.addEventListener('abort', abort);
    this.#chunks.next().then(resolve, reject);
    const { done, value } = await promise.finally(() => signal.removeEventListener('abort', abort));
    if (done) {
      this.#progress(this.#read, this.#read);
      return { done, value };
    }
    if (!(value instanceof Uint8Array)) throw new CfstoreError('USAGE', 'its stream must give bytes, not text');
    this.#read += value.length;
    this.#progress(this.#read, Math.max(this.#size, this.#read + 1));
    return { value: Buffer.from(value.buffer, value.byteOffset, value.length) };
  }

  /** An iterator that waits for a chunk answers only after it, so this does not wait, and a stream is destroyed. */
  close(): void {
    if (this.#source instanceof Readable) this.#source.destroy();
    this.#chunks.return?.().catch(() => {});
  }
}
