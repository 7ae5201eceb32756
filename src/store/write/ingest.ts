/*
 * The one way bytes become files. Callers push chunks; batches of them go to the thread pool, where C
 * inflates, hashes, writes and seals in a single pass. Memory stays within ingest's share of the budget.
 */

import { setImmediate as nextTurn } from 'node:timers/promises';
import { type Deferred, deferred } from '../../concurrency.js';
import { MiB } from '../../formats/limits.js';
import type { FileHashes } from '../../native/hashing.js';
import { trimMalloc } from '../../native/heap.js';
import {
  discardNativeFile,
  type IngestSpec,
  type NativeFile,
  openNativeFile,
  runSteps,
  type Step,
} from '../../native/ingest.js';
import { releaseMemory } from '../../native/mapping.js';
import { MemoryBudget } from '../../native/memory-budget.js';
import { WORK_THREADS } from '../../native/threads.js';
import { PAGE_SIZE, PagePool } from './page-pool.js';

/** A file that is not gathered whole goes in pieces of this many pages. */
const PIECE = MiB / 2 / PAGE_SIZE;
const BATCH_FILES = 128;
const BATCH_BYTES = 2 * MiB;

/** In bytes. */
interface Limits {
  /** With this much held in pages, even small files go in pieces, and their senders are made to wait. */
  pages: number;
  /** With this much waiting for a thread, callers should start no new file. */
  backlog: number;
  /** Each thread's room for a file and its compressed form. Only the part that gets used is ever resident. */
  scratch: number;
  /** A deflated file up to this size is gathered whole, which lets the faster inflater have it. */
  wholeFile: number;
}

/** Half of the share is for pages, and half for the threads. */
function limitsWithin(share: number): Limits {
  const scratch = Math.floor(share / 2 / WORK_THREADS);
  return { pages: share / 2, backlog: share / 4, scratch, wholeFile: (2 * scratch) / 3 };
}

export interface Receiver {
  /** Copies the chunk. Wait for the promise, if there is one, before sending more. */
  write(chunk: Buffer): Promise<void> | undefined;
}

export interface Sink extends Receiver {
  /** `rest` is not copied, so it must stay as it is, and mapped, until the promise settles. */
  end(rest?: Buffer): Promise<FileHashes>;
  /** Gives up on a file before its end, and removes it. */
  abort(): void;
}

interface IngestFile {
  native: NativeFile;
  /** The bytes that no thread has had yet. */
  pages: Buffer[];
  usedOfLastPage: number;
  /** What `end` was given, which follows the pages. */
  rest: Buffer | undefined;
  state: 'gathering' | 'queued' | 'running' | 'over';
  streaming: boolean;
  /** Set by `end`. */
  result: Deferred<FileHashes> | null;
  failure: Error | null;
  /** Set while the sender waits. */
  drained: Deferred<void> | null;
}

export class Ingest {
  readonly #pool = new PagePool();
  readonly #queue: IngestFile[] = [];
  readonly #idleScratch: Buffer[] = [];
  readonly #running = new Set<Promise<void>>();
  /** The pages in the queue, and one more for each file. */
  #backlog = 0;
  #room: Deferred<void> | null = null;
  #scheduled = false;
  #openFiles = 0;
  readonly #memory: MemoryBudget;
  /** They follow the budget from one batch to the next, since tables grow. */
  #limits: Limits;

  constructor(memory: MemoryBudget = new MemoryBudget()) {
    this.#memory = memory;
    this.#limits = limitsWithin(memory.shareFor('ingest'));
  }

  /** Those that are begun, and not yet written or given up. */
  get openFiles(): number {
    return this.#openFiles;
  }

  open(spec: IngestSpec): Sink {
    const file: IngestFile = {
      native: openNativeFile(spec),
      pages: [],
      usedOfLastPage: 0,
      rest: undefined,
      state: 'gathering',
      streaming: !spec.deflated || spec.size > this.#limits.wholeFile,
      result: null,
      failure: null,
      drained: null,
    };
    this.#openFiles++;
    return {
      write: (chunk) => this.#write(file, chunk),
      end: (rest) => this.#end(file, rest),
      abort: () => this.#fail(file, new Error('the file was abandoned')),
    };
  }

  /** For bytes that are already in memory, on the terms of `end`. */
  whole(spec: IngestSpec, bytes: Buffer): Promise<FileHashes> {
    return this.open(spec).end(bytes);
  }

  /** For bytes that are made on demand. Each chunk is copied before the next is asked for. */
  async chunked(spec: IngestSpec, chunks: Iterable<Buffer>): Promise<FileHashes> {
    const sink = this.open(spec);
    try {
      for (const chunk of chunks) await (sink.write(chunk) ?? nextTurn());
    } catch (error) {
      sink.abort();
      throw error;
    }
    return sink.end();
  }

  /** Wait for the promise, if there is one, before starting another file. */
  room(): Promise<void> | undefined {
    if (this.#hasRoom) return undefined;
    this.#room ??= deferred();
    return this.#room.promise;
  }

  /** Resolves when no thread is writing or about to. */
  async idle(): Promise<void> {
    for (this.#dispatch(); this.#running.size > 0; ) await Promise.all(this.#running);
  }

  /** Gives back the memory that no file is using, for other work to have. */
  trim(): void {
    for (const scratch of this.#idleScratch) releaseMemory(scratch);
    this.#pool.trim();
    trimMalloc();
  }

  get #hasRoom(): boolean {
    return this.#backlog * PAGE_SIZE < this.#limits.backlog;
  }

  #write(file: IngestFile, chunk: Buffer): Promise<void> | undefined {
    if (file.failure) throw file.failure;
    for (let at = 0; at < chunk.length; ) {
      if (file.pages.length === 0 || file.usedOfLastPage === PAGE_SIZE) {
        file.pages.push(this.#pool.take());
        file.usedOfLastPage = 0;
        if (file.state === 'queued') this.#backlog++;
      }
      const copied = chunk.copy(file.pages.at(-1) as Buffer, file.usedOfLastPage, at);
      file.usedOfLastPage += copied;
      at += copied;
    }

    const overBudget = this.#pool.bytesInUse > this.#limits.pages;
    if (!overBudget && !(file.streaming && file.pages.length >= PIECE)) return undefined;
    file.streaming = true;
    if (file.state === 'gathering') this.#enqueue(file);
    if (!overBudget && file.pages.length < 2 * PIECE) return undefined;
    file.drained ??= deferred();
    return file.drained.promise;
  }

  #end(file: IngestFile, rest: Buffer | undefined): Promise<FileHashes> {
    if (file.failure) return Promise.reject(file.failure);
    file.rest = rest;
    file.result = deferred();
    if (file.state === 'gathering') this.#enqueue(file);
    return file.result.promise;
  }

  #fail(file: IngestFile, failure: Error): void {
    if (file.state === 'over') return;
    file.failure ??= failure;
    // A thread has the file, or soon will, and `#settle` comes back here.
    if (file.state !== 'gathering') return;
    file.state = 'over';
    this.#openFiles--;
    this.#pool.give(file.pages.splice(0));
    discardNativeFile(file.native);
    file.result?.reject(file.failure);
  }

  #enqueue(file: IngestFile): void {
    file.state = 'queued';
    this.#backlog += file.pages.length + 1;
    this.#queue.push(file);
    if (this.#scheduled) return;
    this.#scheduled = true;
    // Waiting out this turn of the event loop lets a batch form.
    setImmediate(() => {
      this.#scheduled = false;
      this.#dispatch();
    });
  }

  #dispatch(): void {
    while (this.#queue.length > 0 && this.#running.size < WORK_THREADS) {
      let count = 0;
      for (let bytes = 0; count < Math.min(BATCH_FILES, this.#queue.length) && bytes < BATCH_BYTES; count++) {
        const { pages, rest, native, streaming } = this.#queue[count] as IngestFile;
        bytes += streaming && !rest ? pages.length * PAGE_SIZE : native.spec.size;
      }
      const batch: Promise<void> = this.#run(this.#queue.splice(0, count)).then(() => {
        this.#running.delete(batch);
        this.#dispatch();
      });
      this.#running.add(batch);
    }
    if (this.#hasRoom) {
      this.#room?.resolve();
      this.#room = null;
    }
  }

  async #run(files: IngestFile[]): Promise<void> {
    const lent: Buffer[] = [];
    const steps: Step[] = [];
    for (const file of files) {
      const chunks = file.pages;
      const last = chunks.at(-1);
      this.#backlog -= chunks.length + 1;
      for (const page of chunks) lent.push(page);
      if (last) chunks[chunks.length - 1] = last.subarray(0, file.usedOfLastPage);
      if (file.rest) chunks.push(file.rest);
      steps.push({ file: file.native, chunks, last: file.result !== null });
      file.pages = [];
      file.state = 'running';
    }

    this.#limits = limitsWithin(this.#memory.shareFor('ingest'));
    const scratch = this.#idleScratch.pop() ?? Buffer.allocUnsafeSlow(this.#limits.scratch);
    const outcomes = await runSteps(steps, scratch.subarray(0, this.#limits.scratch));
    this.#idleScratch.push(scratch);
    this.#pool.give(lent);
    for (const [index, file] of files.entries()) this.#settle(file, outcomes[index] ?? null);
  }

  #settle(file: IngestFile, outcome: FileHashes | Error | null): void {
    file.state = 'gathering';
    const failure = file.failure ?? (outcome instanceof Error ? outcome : null);
    if (failure) {
      this.#fail(file, failure);
    } else if (outcome) {
      file.state = 'over';
      this.#openFiles--;
      file.result?.resolve(outcome as FileHashes);
    } else if (file.result || file.pages.length >= PIECE) {
      this.#enqueue(file);
    }
    file.drained?.resolve();
    file.drained = null;
  }
}
