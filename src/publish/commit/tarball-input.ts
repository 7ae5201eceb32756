/* The bytes of a tarball, from a file or a stream. */
import { createReadStream, statSync } from 'node:fs';
import { deferred } from '../../concurrency.js';
import { CfstoreError } from '../../errors.js';

const READ_SIZE = 256 * 1024;

/** A file's path, or its bytes, such as a readable stream. A chunk must not change once it is given. */
export type Tarball = string | AsyncIterable<Uint8Array>;

export class TarballInput implements AsyncIterator<Buffer> {
  readonly #chunks: AsyncIterator<Uint8Array>;
  readonly #signal: AbortSignal;
  readonly #progress: (done: number, total: number) => void;
  /** Zero if it is not known. */
  readonly #size: number;
  #read = 0;

  constructor(tarball: Tarball, signal: AbortSignal, progress: (done: number, total: number) => void) {
    const isPath = typeof tarball === 'string';
    this.#size = isPath ? statSync(tarball).size : 0;
    this.#chunks = (isPath ? createReadStream(tarball, { highWaterMark: READ_SIZE }) : tarball)[Symbol.asyncIterator]();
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

  /** It does not wait: a source that is waiting for its next chunk answers only after that. */
  close(): void {
    this.#chunks.return?.().catch(() => {});
  }
}
