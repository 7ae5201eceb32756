/*
 * Keeps the raw bytes of large downloads in a pull's staging folder, so that a killed pull resumes inside
 * them. Nothing here is trusted: whoever uses the bytes checks them, and asks again with `fresh` if they are wrong.
 */

import { closeSync, openSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { rethrowUnexpected } from '../../errors.js';
import { checksumOf } from '../../formats/ids.js';
import { MiB } from '../../formats/limits.js';
import { regularFileSize } from '../../native/files.js';
import { asOwnerOf } from '../../native/owner.js';
import { removeMany } from '../../native/remover.js';
import type { Receiver } from '../../store/write/ingest.js';
import { directoryTransport } from './directory.js';
import { type Head, type Request, receiving, type Traffic, type Transport } from './transport.js';

/** A smaller download is quicker to repeat than to keep. */
const MIN_SPOOLED = MiB;
/** So is one that the link, at its speed so far, carries in this many milliseconds. */
const MIN_SPOOLED_TIME = 250;
const PREFIX = 'download-';

export class Spool {
  readonly #folder: string;
  readonly #local: Transport;
  /** Whether any earlier run left a download. */
  readonly #hasEarlier: boolean;
  readonly #traffic: Traffic;
  readonly #onWritten: (bytes: number) => void;
  readonly #started = performance.now();

  /** `traffic` is that of the source. `onWritten` hears of bytes that are in the page cache and not yet on the disk. */
  constructor(folder: string, traffic: Traffic, onWritten: (bytes: number) => void) {
    this.#onWritten = onWritten;
    this.#traffic = traffic;
    this.#folder = folder;
    this.#local = directoryTransport(folder, { requests: 0, bytes: 0 });
    this.#hasEarlier = !this.isEmpty;
  }

  get isEmpty(): boolean {
    return !readdirSync(this.#folder).some((name) => name.startsWith(PREFIX));
  }

  /** Where `download` puts a path's bytes. */
  fileOf(path: string): string {
    return join(this.#folder, this.#nameOf(path));
  }

  has(path: string): boolean {
    return this.#hasEarlier && regularFileSize(this.fileOf(path)) !== null;
  }

  /** Off the main thread, since removing a file that is being synced waits for the disk. */
  async remove(path: string): Promise<void> {
    await removeMany([this.fileOf(path), `${this.fileOf(path)}.head`]);
  }

  /** Like `transport.get`, with large bodies kept on the side until they are complete. */
  stream(transport: Transport, request: Request): Promise<void> {
    return this.#transfer(transport, request, false);
  }

  /** Like `transport.get`, and the whole body stays at `fileOf` until it is removed. */
  download(transport: Transport, request: Request): Promise<void> {
    return this.#transfer(transport, request, true);
  }

  #isWorthKeeping({ size = 0 }: Head): boolean {
    return size >= MIN_SPOOLED && size * (performance.now() - this.#started) >= MIN_SPOOLED_TIME * this.#traffic.bytes;
  }

  #nameOf(path: string): string {
    return PREFIX + checksumOf(Buffer.from(path));
  }

  async #transfer(transport: Transport, request: Request, required: boolean): Promise<void> {
    const { path, signal } = request;
    const earlier = this.#hasEarlier && !request.fresh ? this.#earlierHead(path) : undefined;
    let receiver: Receiver | undefined;
    let fd: number | undefined;
    let involved = earlier !== undefined || request.fresh === true;
    const stopKeeping = (): void => {
      if (fd !== undefined) closeSync(fd);
      fd = undefined;
    };
    const onDisk = (step: () => void): void => {
      try {
        step();
      } catch (error) {
        if (required) throw error;
        rethrowUnexpected(error);
        stopKeeping();
        rmSync(this.fileOf(path), { force: true });
      }
    };

    if (earlier) {
      const replayed = request.open({ ...earlier, offset: 0 });
      await this.#local.get({ path: this.#nameOf(path), signal, open: () => replayed });
      receiver = replayed;
    }
    const open = (head: Head): Receiver => {
      const target = head.offset > 0 && receiver ? receiver : request.open(head);
      stopKeeping();
      if (!required && !(head.offset > 0 || this.#isWorthKeeping(head))) return target;
      involved = true;
      onDisk(() => {
        fd = asOwnerOf(this.#folder, () => openSync(this.fileOf(path), head.offset > 0 ? 'a' : 'w'));
        asOwnerOf(this.#folder, () => writeFileSync(`${this.fileOf(path)}.head`, JSON.stringify(head)));
      });
      return {
        write: (chunk: Buffer): Promise<void> | undefined => {
          const wait = target.write(chunk);
          onDisk(() => fd !== undefined && writeFileSync(fd, chunk));
          this.#onWritten(chunk.length);
          return wait;
        },
      };
    };
    const rest = receiving(request, open);
    rest.resume = earlier;
    try {
      if (!earlier || earlier.offset !== earlier.size) await transport.get(rest);
    } finally {
      stopKeeping();
    }
    if (involved && !required) await this.remove(path);
  }

  #earlierHead(path: string): Head | undefined {
    const offset = regularFileSize(this.fileOf(path));
    if (!offset) return undefined;
    try {
      const { size, etag, lastModified } = JSON.parse(readFileSync(`${this.fileOf(path)}.head`, 'utf8')) as Head;
      return size !== undefined && offset <= size ? { offset, size, etag, lastModified } : undefined;
    } catch {
      return undefined;
    }
  }
}
