import { fstatSync } from 'node:fs';
import { addon, systemError } from './addon.js';

/** A file mapped into memory, read-only. Writing to `bytes` ends the process. */
export class MappedFile {
  /** Empty after `close`. */
  readonly bytes: Buffer;
  readonly #region: Uint8Array<ArrayBuffer>;

  /** The descriptor may be closed afterwards. */
  constructor(fd: number, path: string) {
    const { size } = fstatSync(fd);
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

  close(): void {
    if (this.#region.length > 0) addon().unmapFile(this.#region.buffer);
  }
}
