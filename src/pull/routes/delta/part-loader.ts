/* From a part's header to its unpacked body, within a fixed amount of memory. */

import { createHash } from 'node:crypto';
import { closeSync, openSync, rmSync } from 'node:fs';
import { dirname } from 'node:path';
import { Budget } from '../../../concurrency.js';
import { hasCode, malformed } from '../../../errors.js';
import type { PartHeader } from '../../../formats/delta/superblock.js';
import { xzUnpackedSize } from '../../../formats/delta/xz.js';
import { MAX_PART_SIZE, MAX_XZ_MEMORY, MiB, tooLarge } from '../../../formats/limits.js';
import { xzDecode } from '../../../native/compression.js';
import { closing, withDescriptor, writeAll } from '../../../native/files.js';
import { MappedFile, releaseMemory } from '../../../native/mapping.js';
import { asOwnerOf } from '../../../native/owner.js';
import type { Receiver } from '../../../store/write/ingest.js';
import type { Session } from '../../session.js';

const XZ = 'x'.charCodeAt(0);
/** libostree aims at parts of 32 MB. A larger one than this is unpacked to the disk and mapped. */
const BUFFER_SIZE = 48 * MiB;
/** Each has a dictionary as large as its part, and keeps its buffer until the part has been applied. */
const DECODERS = 2;
/** A decoder goes only this far until the one before it has finished, so the two are never at their largest together. */
const HEAD_START = 14 * MiB;

export interface PartBody {
  bytes: Buffer;
  /** Null if the bytes are in memory. Trim it now and then. */
  mapping: MappedFile | null;
}

export class PartLoader {
  readonly #session: Session;
  readonly #onBytes: (count: number) => void;
  readonly #decoders = new Budget(DECODERS);
  readonly #bufferCount = new Budget(DECODERS);
  readonly #idleBuffers: Buffer[] = [];
  readonly #idleDictionaries: Buffer[] = [];
  #lastDecoding: Promise<void> = Promise.resolve();

  constructor(session: Session, onBytes: (count: number) => void) {
    this.#session = session;
    this.#onBytes = onBytes;
  }

  /** `path` is the part's at the source. Its download stays for the next run only if this one is interrupted. */
  async withBody(
    path: string,
    part: PartHeader,
    signal: AbortSignal,
    use: (body: PartBody) => Promise<void>,
  ): Promise<void> {
    const { spool, transaction } = this.#session;
    if (part.size > MAX_PART_SIZE) throw tooLarge('it', MAX_PART_SIZE);
    transaction.space.claim(part.size);
    try {
      const { inline } = part;
      if (inline) withDescriptor(spool.fileOf(path), 'w', (fd) => writeAll(fd, inline));
      else await this.#download(path, part, signal);
      await this.#unpack(spool.fileOf(path), signal, use);
    } finally {
      if (!signal.aborted) await spool.remove(path);
      transaction.space.release(part.size);
    }
  }

  async #download(path: string, { size, checksum }: PartHeader, signal: AbortSignal): Promise<void> {
    const { source, spool } = this.#session;
    const resumed = spool.has(path);
    let [hash, length] = [createHash('sha256'), 0];
    const open = (): Receiver => {
      this.#onBytes(-length);
      [hash, length] = [createHash('sha256'), 0];
      return {
        write: (chunk: Buffer): undefined => {
          length += chunk.length;
          this.#onBytes(chunk.length);
          if (length > size) throw malformed(`it is longer than the ${size} bytes that the superblock gives`);
          hash.update(chunk);
        },
      };
    };
    const attempt = async (fresh: boolean): Promise<void> => {
      await spool.download(source.content, { path, signal, fresh, open });
      if (hash.digest('hex') !== checksum) throw malformed('it does not match its checksum');
    };
    try {
      await attempt(false);
    } catch (error) {
      // What an earlier run left may have been damaged by a power cut.
      if (!resumed || !hasCode(error, 'MALFORMED')) throw error;
      await attempt(true);
    }
  }

  async #unpack(path: string, signal: AbortSignal, use: (body: PartBody) => Promise<void>): Promise<void> {
    const size = await closing(MappedFile.open(path), async (file) => {
      if (file.bytes[0] === XZ) return xzUnpackedSize(file.bytes.subarray(1));
      if (file.bytes[0] !== 0) throw malformed('it has an unknown kind of compression');
      await use({ bytes: file.bytes.subarray(1), mapping: file });
      return null;
    });
    if (size === null) return;
    if (size > MAX_PART_SIZE) throw tooLarge('what it unpacks to', MAX_PART_SIZE);
    await (size <= BUFFER_SIZE
      ? this.#throughMemory(path, size, signal, use)
      : this.#throughDisk(path, size, signal, use));
  }

  async #throughMemory(
    path: string,
    size: number,
    signal: AbortSignal,
    use: (body: PartBody) => Promise<void>,
  ): Promise<void> {
    const release = await this.#bufferCount.reserve(1);
    const buffer = this.#idleBuffers.pop() ?? Buffer.allocUnsafeSlow(BUFFER_SIZE);
    try {
      await this.#decode(path, buffer, size, signal);
      await use({ bytes: buffer.subarray(0, size), mapping: null });
    } finally {
      releaseMemory(buffer);
      this.#idleBuffers.push(buffer);
      release();
    }
  }

  async #throughDisk(
    path: string,
    size: number,
    signal: AbortSignal,
    use: (body: PartBody) => Promise<void>,
  ): Promise<void> {
    const { transaction } = this.#session;
    transaction.space.claim(size);
    const unpacked = transaction.newPath();
    const fd = asOwnerOf(dirname(unpacked), () => openSync(unpacked, 'wx+'));
    try {
      rmSync(unpacked);
      await this.#decode(path, fd, size, signal);
      await closing(MappedFile.open(`/proc/self/fd/${fd}`), (file) => use({ bytes: file.bytes, mapping: file }));
    } finally {
      closeSync(fd);
      transaction.space.release(size);
    }
  }

  async #decode(path: string, output: Buffer | number, size: number, signal: AbortSignal): Promise<void> {
    const release = await this.#decoders.reserve(1);
    const dictionary = this.#idleDictionaries.pop() ?? Buffer.allocUnsafeSlow(BUFFER_SIZE);
    let inputFd: number | undefined;
    try {
      signal.throwIfAborted();
      inputFd = openSync(path, 'r');
      const headStart = { bytes: HEAD_START, until: this.#lastDecoding };
      const job = { inputFd, offset: 1, output, size, dictionary, headStart, memoryLimit: MAX_XZ_MEMORY, signal };
      const decoding = xzDecode(job);
      // A small part may finish before the one that it started behind.
      this.#lastDecoding = Promise.allSettled([this.#lastDecoding, decoding]).then(() => {});
      await decoding;
    } finally {
      if (inputFd !== undefined) closeSync(inputFd);
      this.#idleDictionaries.push(dictionary);
      release();
    }
  }
}
