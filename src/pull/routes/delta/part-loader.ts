/* From a part's header to its unpacked body, within the memory that is spare. */

import { createHash } from 'node:crypto';
import { closeSync, openSync, rmSync } from 'node:fs';
import { dirname } from 'node:path';
import { Budget } from '../../../concurrency.js';
import { hasCode, malformed } from '../../../errors.js';
import type { PartHeader } from '../../../formats/delta/superblock.js';
import { xzDictionarySize, xzUnpackedSize } from '../../../formats/delta/xz.js';
import { MAX_PART_SIZE, MAX_XZ_MEMORY, MiB, tooLarge } from '../../../formats/limits.js';
import { xzDecode } from '../../../native/compression.js';
import { closing, withDescriptor, writeAll } from '../../../native/files.js';
import { MappedFile, releaseMemory, sparseBuffer } from '../../../native/mapping.js';
import { asOwnerOf } from '../../../native/owner.js';
import type { Receiver } from '../../../store/write/ingest.js';
import { LEAST_BUFFERS } from '../../memory-needs.js';
import type { Session } from '../../session.js';

const XZ = 'x'.charCodeAt(0);
/** libostree aims at parts of 32 MB. One that is larger than this, or than the memory allows, is unpacked to the disk and mapped. */
const BUFFER_SIZE = 48 * MiB;
/** Each has a dictionary as large as its part, and keeps its buffer until the part has been applied. */
const DECODERS = 2;
/** A decoder goes only this far until the one before it has finished, so the two are never at their largest together. */
const HEAD_START = 14 * MiB;

/** What liblzma needs beside its dictionary. */
const DECODER_STATE = MiB;

/** A part's file, and what it takes to decode. */
interface Packed {
  path: string;
  size: number;
  /** Binds later blocks too, which may ask for a larger dictionary than the first. */
  memoryLimit: number;
}

export interface PartBody {
  bytes: Buffer;
  /** Null if the bytes are in memory. Trim it now and then. */
  mapping: MappedFile | null;
}

export class PartLoader {
  readonly #session: Session;
  readonly #onBytes: (count: number) => void;
  /** Each part holds a share of this until it has been applied. The whole is the memory that is spare. */
  readonly #shares = new Budget(DECODERS);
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
      // A download leaves many freed buffers behind, and the decoders' peak is yet to come.
      transaction.ingest.trim();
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
    const sizes = await closing(MappedFile.open(path), async (file) => {
      const rest = file.bytes.subarray(1);
      if (file.bytes[0] === XZ) return { size: xzUnpackedSize(rest), dictionary: xzDictionarySize(rest) };
      if (file.bytes[0] !== 0) throw malformed('it has an unknown kind of compression');
      await use({ bytes: rest, mapping: file });
      return null;
    });
    if (!sizes) return;
    const { size, dictionary } = sizes;
    if (size > MAX_PART_SIZE) throw tooLarge('what it unpacks to', MAX_PART_SIZE);

    const { memory } = this.#session;
    const toDecode = Math.min(size, dictionary, MAX_XZ_MEMORY) + DECODER_STATE;
    memory.require(memory.held + toDecode, 'unpacking it');
    const room = memory.spare - Math.max(LEAST_BUFFERS, memory.shareFor('ingest') + memory.shareFor('unsynced'));
    const inMemory = size <= BUFFER_SIZE && size + toDecode <= room;
    const fitsBesideAnother = DECODERS * (toDecode + (inMemory ? size : 0)) <= room;
    const packed = { path, size, memoryLimit: Math.min(MAX_XZ_MEMORY, Math.max(room, dictionary + DECODER_STATE)) };
    const release = await this.#shares.reserve(fitsBesideAnother ? 1 : DECODERS);
    try {
      await (inMemory ? this.#throughMemory(packed, signal, use) : this.#throughDisk(packed, signal, use));
    } finally {
      release();
    }
  }

  async #throughMemory(packed: Packed, signal: AbortSignal, use: (body: PartBody) => Promise<void>): Promise<void> {
    const buffer = this.#idleBuffers.pop() ?? sparseBuffer(BUFFER_SIZE);
    try {
      await this.#decode(packed, buffer, signal);
      await use({ bytes: buffer.subarray(0, packed.size), mapping: null });
    } finally {
      releaseMemory(buffer);
      this.#idleBuffers.push(buffer);
    }
  }

  async #throughDisk(packed: Packed, signal: AbortSignal, use: (body: PartBody) => Promise<void>): Promise<void> {
    const { transaction } = this.#session;
    transaction.space.claim(packed.size);
    const unpacked = transaction.newPath();
    const fd = asOwnerOf(dirname(unpacked), () => openSync(unpacked, 'wx+'));
    try {
      rmSync(unpacked);
      await this.#decode(packed, fd, signal);
      await closing(MappedFile.open(`/proc/self/fd/${fd}`), (file) => use({ bytes: file.bytes, mapping: file }));
    } finally {
      closeSync(fd);
      transaction.space.release(packed.size);
    }
  }

  async #decode({ path, size, memoryLimit }: Packed, output: Buffer | number, signal: AbortSignal): Promise<void> {
    signal.throwIfAborted();
    const inputFd = openSync(path, 'r');
    const dictionary = this.#idleDictionaries.pop() ?? sparseBuffer(BUFFER_SIZE);
    try {
      const headStart = { bytes: HEAD_START, until: this.#lastDecoding };
      const decoding = xzDecode({ inputFd, offset: 1, output, size, dictionary, headStart, memoryLimit, signal });
      // A small part may finish before the one that it started behind.
      this.#lastDecoding = Promise.allSettled([this.#lastDecoding, decoding]).then(() => {});
      await decoding;
    } finally {
      closeSync(inputFd);
      this.#idleDictionaries.push(dictionary);
    }
  }
}
