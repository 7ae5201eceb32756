/* Writes a large file from front to back through a small buffer, so that it is never in memory whole. */
import { viewOf } from './bytes.js';
import { withRoom } from './columns.js';

const CHUNK_SIZE = 512 * 1024;

/** A file that is yet to be written. It can be read once, and each chunk is valid until the next is asked for. */
export interface Encoding {
  size: number;
  chunks: Iterable<Buffer>;
}

export function encodeWhole({ size, chunks }: Encoding): Buffer {
  const bytes = Buffer.allocUnsafeSlow(size);
  let at = 0;
  for (const chunk of chunks) at += chunk.copy(bytes, at);
  return bytes;
}

/** Bytes that are at hand, as chunks of an encoding. */
export function inChunks(bytes: Buffer): Buffer[] {
  const length = Math.ceil(bytes.length / CHUNK_SIZE);
  return Array.from({ length }, (_, index) => bytes.subarray(index * CHUNK_SIZE, (index + 1) * CHUNK_SIZE));
}

/** `bytes` and `view` may be replaced by `reserve`, so read them after it. Whatever is not written is zero. */
export class Output {
  bytes: Buffer;
  view: DataView;
  /** The offset in the file of `bytes[0]`. */
  #base = 0;
  #length = 0;

  /** `size` is that of the whole file. */
  constructor(size: number) {
    this.bytes = Buffer.alloc(Math.min(size, CHUNK_SIZE + CHUNK_SIZE / 8));
    this.view = viewOf(this.bytes);
  }

  /** Where in `bytes` to write this stretch of the file, which must not start before the end of the last. */
  reserve(offset: number, size: number): number {
    const at = offset - this.#base;
    this.#length = at + size;
    if (this.#length > this.bytes.length) {
      this.bytes = withRoom(this.bytes, this.#length);
      this.view = viewOf(this.bytes);
    }
    return at;
  }

  /** The same for the stretch that follows the last. */
  append(size: number): number {
    return this.reserve(this.#base + this.#length, size);
  }

  /** Calls `write` for each index below `count`, and yields the chunks that this fills. */
  *each(count: number, write: (index: number) => void): Generator<Buffer> {
    for (let index = 0; index < count; ) {
      index = this.#fill(index, count, write);
      if (this.#length >= CHUNK_SIZE) yield* this.flush();
    }
  }

  *flush(): Generator<Buffer> {
    yield this.bytes.subarray(0, this.#length);
    this.bytes.fill(0, 0, this.#length);
    this.#base += this.#length;
    this.#length = 0;
  }

  /** One byte for each character. Buffer's own method spends several calls on its arguments. */
  text(at: number, text: string): void {
    const { bytes } = this;
    for (let index = 0; index < text.length; index++) bytes[at + index] = text.charCodeAt(index);
  }

  #fill(first: number, count: number, write: (index: number) => void): number {
    let index = first;
    while (index < count && this.#length < CHUNK_SIZE) write(index++);
    return index;
  }
}
