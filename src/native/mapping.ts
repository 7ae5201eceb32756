import { fstatSync } from 'node:fs';
import { CfstoreError } from '../errors.js';
import { formatSize } from '../text.js';
import { addon, systemError } from './addon.js';
import { withDescriptor } from './files.js';

/** One Buffer must hold it. */
const MAX_SIZE = 2 ** 32 - 2 ** 20;
const PIECE_SIZE = 2 ** 22;

/** A file mapped into memory, read-only. Writing to `bytes` ends the process. */
export class MappedFile {
  /** Empty after `close`. */
  readonly bytes: Buffer;
  readonly #region: Uint8Array<ArrayBuffer>;

  static open(path: string): MappedFile {
    return withDescriptor(path, 'r', (fd) => new MappedFile(fd, path));
  }

  /** The descriptor may be closed afterwards. */
  constructor(fd: number, path: string) {
    const { size } = fstatSync(fd);
    if (size > MAX_SIZE)
      throw new CfstoreError('LIMIT', `${path} is larger than the ${formatSize(MAX_SIZE)} that can be mapped`);
    const region = addon().mapFile(fd, size);
    if (typeof region === 'number') throw systemError(region, 'mmap', path);
    this.#region = new Uint8Array(region);
    this.bytes = Buffer.from(region, region.byteLength - size, size);
  }

  /**
   * Whether a read has hit a page that is gone or fails fs-verity. That read and all later ones gave
   * zeros, so copy what you need first and ask afterwards.
   */
  get faulted(): boolean {
    return this.#region[0] !== 0;
  }

  /** Lets go of the pages read so far, so that a pass over a large file does not hold all of it. */
  trim(): void {
    releaseMemory(this.bytes);
  }

  /** The whole file, in pieces. Those of a large one are let go of as the next is asked for. */
  *pieces(): Generator<Buffer> {
    for (let at = 0; at < this.bytes.length; at += PIECE_SIZE) {
      const piece = this.bytes.subarray(at, at + PIECE_SIZE);
      yield piece;
      if (this.bytes.length > PIECE_SIZE) releaseMemory(piece);
    }
  }

  close(): void {
    if (this.#region.length > 0) addon().unmapFile(this.#region.buffer);
  }
}

/** A large buffer of which little may be used. V8 would count all of an ordinary one, and collect garbage for it. */
export function sparseBuffer(size: number): Buffer {
  return Buffer.from(new SharedArrayBuffer(size));
}

/** Gives memory back now, not at some later garbage collection. Its content is lost, unless it is a file's. */
export function releaseMemory(...views: ArrayBufferView[]): void {
  for (const { buffer, byteOffset, byteLength } of views)
    addon().releaseMemory(Buffer.from(buffer, byteOffset, byteLength));
}
