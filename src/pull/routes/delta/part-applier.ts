/* Carries out a part's instructions. What they make goes through ingest, which checks it like any other file. */
import { readSync } from 'node:fs';
import { setImmediate } from 'node:timers/promises';
import { damaged, hasCode, isSystemError, malformed, withContext } from '../../../errors.js';
import { sliceExactly } from '../../../formats/bytes.js';
import { bspatch } from '../../../formats/delta/bspatch.js';
import { interpretPart, type Piece } from '../../../formats/delta/part.js';
import type { PartHeader } from '../../../formats/delta/superblock.js';
import { type Checksum, checksumOf } from '../../../formats/ids.js';
import { MiB } from '../../../formats/limits.js';
import { parseStoredFile } from '../../../formats/repository/stored-object.js';
import { regularFileSize, withDescriptor } from '../../../native/files.js';
import { MappedFile } from '../../../native/mapping.js';
import { checksumMismatch, type IncomingFile, receiveFile } from '../../../store/write/file-intake.js';
import { abbreviate } from '../../../text.js';
import type { Session } from '../../session.js';
import type { PendingFiles } from '../pending-files.js';
import type { DeltaBase } from './base.js';
import type { PartBody } from './part-loader.js';

const WINDOW = 256 * 1024;
/** A source file up to this size is quicker to read than to map. */
const SMALL_SOURCE = 512 * 1024;
/** After this many bytes, mapped pages are given back. */
const TRIM_INTERVAL = 16 * MiB;
/** Milliseconds of work before downloads and signals get a turn. */
const TIME_SLICE = 10;

export interface ApplyContext {
  session: Session;
  base: DeltaBase | null;
  pending: PendingFiles;
  /** One object could not be made. `sources` are the stored files that it was to be made from. */
  onFailed(error: unknown, sources: Iterable<Checksum>): void;
}

/** The file being made. */
interface Output {
  id: Checksum;
  file: IncomingFile;
  size: number;
  sources: Set<Checksum>;
  /** All of its content, where ingest can read that straight from the body. */
  lent: Buffer | undefined;
}

export class PartApplier {
  readonly #context: ApplyContext;
  readonly #body: PartBody;
  readonly #window = Buffer.allocUnsafeSlow(WINDOW);
  readonly #smallSource = Buffer.allocUnsafeSlow(SMALL_SOURCE);
  #source: { id: Checksum; bytes: Buffer; mapping: MappedFile | null } | null = null;
  #sinceTrim = 0;

  constructor(context: ApplyContext, body: PartBody) {
    this.#context = context;
    this.#body = body;
  }

  /** Throws if the part itself is malformed. What it had made by then is kept. */
  async apply(part: PartHeader, signal: AbortSignal): Promise<void> {
    const { session, pending, onFailed } = this.#context;
    const { inventory, transaction } = session;
    /** Null between files, and during one that is known already or has failed. */
    let output: Output | null = null;
    let yieldAt = 0;
    const borrowers: Promise<void>[] = [];
    try {
      for (const instruction of interpretPart(this.#body.bytes, part)) {
        if (performance.now() > yieldAt) {
          await setImmediate();
          signal.throwIfAborted();
          yieldAt = performance.now() + TIME_SLICE;
        }
        if (instruction.kind === 'metadata') {
          // A copy, so that what is checked is what is kept, even if the body is a mapped file.
          const [id, bytes] = [instruction.id, Buffer.from(instruction.bytes)];
          if (checksumOf(bytes) !== id) onFailed(withContext(checksumMismatch(), `object ${abbreviate(id)}`), []);
          else if (!inventory.findMetadata(id)) inventory.addMetadata(id, bytes);
        } else if (instruction.kind === 'open') {
          const { id, header } = instruction;
          if (inventory.findFile(id)) continue;
          const room = transaction.ingest.room();
          if (room) await room;
          const file = receiveFile(transaction, id, header, false);
          output = { id, file, size: header.size, sources: new Set(), lent: undefined };
        } else if (output && instruction.kind === 'close') {
          const { id, file, sources, lent } = output;
          const observer = {
            onFailed: (error: unknown): void => onFailed(withContext(error, `object ${abbreviate(id)}`), sources),
          };
          const arrival = pending.add(id, file, observer, lent);
          if (lent) borrowers.push(arrival);
          output = null;
        } else if (output && instruction.kind === 'literal' && this.#canLend(instruction.bytes, output)) {
          output.lent = instruction.bytes;
        } else if (output && instruction.kind !== 'close' && !(await this.#add(output, instruction, signal))) {
          output = null;
        }
      }
    } finally {
      output?.file.abort();
      this.#source?.mapping?.close();
      await Promise.all(borrowers);
    }
  }

  /** A mapped body is copied, so that its pages can be given back on the way. */
  #canLend(bytes: Buffer, { size }: Output): boolean {
    return !this.#body.mapping && bytes.length === size;
  }

  /** False if the file had to be given up. */
  async #add({ id, file, sources }: Output, piece: Piece, signal: AbortSignal): Promise<boolean> {
    try {
      if (piece.kind !== 'literal') sources.add(piece.source);
      for (const chunk of this.#chunksOf(piece)) {
        const wait = file.write(chunk);
        this.#account(chunk.length);
        if (!wait) continue;
        await wait;
        signal.throwIfAborted();
      }
      return true;
    } catch (error) {
      if (!hasCode(error, 'MALFORMED', 'DAMAGED', 'LIMIT')) throw error;
      file.abort();
      this.#context.onFailed(withContext(error, `object ${abbreviate(id)}`), sources);
      return false;
    }
  }

  *#chunksOf(piece: Piece): Generator<Buffer> {
    if (piece.kind === 'patch')
      return yield* bspatch(this.#read(piece.source), piece.patch, piece.length, this.#window);
    const bytes =
      piece.kind === 'literal'
        ? piece.bytes
        : sliceExactly(this.#read(piece.source), piece.offset, piece.offset + piece.length, 'a slice of its source');
    for (let at = 0; at < bytes.length; at += WINDOW) yield bytes.subarray(at, at + WINDOW);
  }

  /** The content of a file that the delta starts from. In a chain, an earlier delta may have just made it. */
  #read(id: Checksum): Buffer {
    if (this.#source?.id === id) return this.#source.bytes;
    const { session, base } = this.#context;
    const object = session.inventory.findFile(id) ?? base?.find(id);
    if (!object) throw malformed(`its source file ${abbreviate(id)} is not stored`);
    const { digest, inline, size } = parseStoredFile(object);
    const path = digest && session.transaction.pathOf(digest);
    if (path && regularFileSize(path) !== size)
      throw damaged(`its source file ${abbreviate(id)} is missing or damaged`);

    this.#source?.mapping?.close();
    this.#source = null;
    const mapping = path && size > SMALL_SOURCE ? MappedFile.open(path) : null;
    const bytes = mapping?.bytes ?? (path ? this.#readSmall(id, path, size) : (inline as Buffer));
    this.#source = { id, mapping, bytes };
    return this.#source.bytes;
  }

  /** The kernel stops at a block that fails fs-verity: with EIO if that is the first, and else with a short read. */
  #readSmall(id: Checksum, path: string, size: number): Buffer {
    try {
      const length = withDescriptor(path, 'r', (fd) => readSync(fd, this.#smallSource, 0, size, 0));
      if (length === size) return this.#smallSource.subarray(0, size);
    } catch (error) {
      if (!isSystemError(error, 'EIO')) throw error;
    }
    throw damaged(`its source file ${abbreviate(id)} is unreadable`);
  }

  #account(bytes: number): void {
    this.#sinceTrim += bytes;
    if (this.#sinceTrim < TRIM_INTERVAL) return;
    this.#sinceTrim = 0;
    this.#body.mapping?.trim();
    this.#source?.mapping?.trim();
  }
}
