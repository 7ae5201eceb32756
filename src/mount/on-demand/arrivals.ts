/*
 * Which of a commit's files are here. One that has been fetched is linked into `late/` at once, where a waiting program finds
 * it. It reaches `objects/` with the next batch, so that no open waits for a sync, or for a gc to let go of the lock.
 */
import { existsSync, linkSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { type Deferred, deferred } from '../../concurrency.js';
import { damaged, ifPossible, isSystemError, problemOf } from '../../errors.js';
import { NONE } from '../../formats/columns.js';
import { type Checksum, fanOut } from '../../formats/ids.js';
import type { StoredObject } from '../../formats/repository/stored-object.js';
import { asOwnerOf } from '../../native/owner.js';
import type { OperationOptions } from '../../operation.js';
import { withLock } from '../../store/lock.js';
import { objectPath } from '../../store/objects.js';
import { addBatch, type Progress, pendingPath, readBatches } from '../../store/pending.js';
import type { Repository } from '../../store/repository.js';
import { makeFolder } from '../../store/state.js';
import { transact } from '../../store/write/transaction.js';
import type { Contents } from './contents.js';
import { adoptFile } from './prepare.js';

/** LATE is only in `late/`. FALSE is what the index has lied about. */
const [MISSING, LATE, STORED, FALSE] = [0, 1, 2, 3];
/** Milliseconds between batches, and between reports of progress. */
const [BATCH_INTERVAL, REPORT_INTERVAL] = [1000, 200];

export class Arrivals {
  readonly contents: Contents;
  readonly progress: Progress = { files: 0, bytes: 0, totalFiles: 0, totalBytes: 0, problem: null };
  /** The first that was found. The commit can then never be completed from this index. */
  lie: Error | undefined;
  readonly #repository: Repository;
  readonly #key: string;
  readonly #folder: string;
  readonly #states: Uint8Array;
  /** By content: 1 if a lookup has been sent on to its link in `late/`, which therefore stays. */
  readonly #offered: Uint8Array;
  /** What no batch lists yet. */
  readonly #unlisted = new Set<number>();
  #change: Deferred<void> | undefined;
  #batchTimer: NodeJS.Timeout | undefined;
  #reportTimer: NodeJS.Timeout | undefined;
  #batching: Promise<void> = Promise.resolve();

  constructor(repository: Repository, server: string, contents: Contents) {
    [this.#repository, this.#key, this.#folder] = [repository, dirname(server), pendingPath(repository, server)];
    this.contents = contents;
    this.#states = new Uint8Array(contents.count);
    this.#offered = new Uint8Array(contents.count);
    this.progress.totalFiles = contents.count;
    const { digests } = readBatches(repository, this.#key);
    for (let content = 0; content < contents.count; content++) {
      this.progress.totalBytes += contents.sizeOf(content);
      if (digests.findMember(contents.table.digests, content) !== NONE) this.#setState(content, STORED);
    }
    makeFolder(repository.path, join(this.#folder, 'late'));
  }

  get isComplete(): boolean {
    return this.progress.files === this.progress.totalFiles;
  }

  isMissing(content: number): boolean {
    return this.#states[content] === MISSING;
  }

  /** Resolves when any file has next changed its state, or `wake` is called. */
  nextChange(): Promise<void> {
    this.#change ??= deferred();
    return this.#change.promise;
  }

  wake(): void {
    this.#change?.resolve();
    this.#change = undefined;
  }

  /** Whether the kernel will now find the file. With `needsLink`, it has passed `objects/` already. */
  offer(content: number, { needsLink }: { needsLink: boolean }): boolean {
    if (this.#states[content] === FALSE) throw this.contents.lie(content);
    if (this.#states[content] === STORED) {
      const path = objectPath(this.#repository, this.contents.digestOf(content));
      if (!existsSync(path)) this.#forget(content);
      else if (needsLink) this.#link(content, path);
    }
    if (this.isMissing(content)) return false;
    if (!this.#offered[content] && needsLink) this.report();
    this.#offered[content] = 1;
    return true;
  }

  /** Takes a file that ingest has checked against its id, and has written to `path`. */
  async accept(id: Checksum, object: StoredObject, path: string): Promise<void> {
    const { contents } = this;
    const row = contents.table.ids.findHex(id);
    const content = row === NONE ? NONE : contents.table.digestOf(row);
    if (content === NONE || !this.isMissing(content)) return;
    if (!contents.agreesWith(row, object)) return this.#refuse(content);
    const others = contents.rowsOf(content).filter((other) => other !== row);
    if (others.length > 0) {
      const { wrong, unreadable } = await contents.readRows(others, () => path);
      if (unreadable.size > 0) throw damaged(`${path} cannot be read back`);
      if (wrong.size > 0) return this.#refuse(content);
      if (!this.isMissing(content)) return;
    }
    this.#link(content, path);
    this.#add(content, LATE);
  }

  /** Takes those of these missing files that another program has stored in the meantime. */
  async lookInStore(wanted: Int32Array): Promise<void> {
    const stored = await this.contents.findStored(this.#repository, wanted);
    const { right, wrong } = await this.contents.checkStored(this.#repository, stored);
    for (const content of wrong) this.#refuse(content);
    for (const content of right) if (this.isMissing(content)) this.#add(content, STORED);
  }

  /** Finds the files that have gone again, as a repair may make them. The caller holds the lock. */
  async recount(): Promise<void> {
    const all = this.contents.select((content) => this.#states[content] === STORED);
    const stored = new Set(await this.contents.findStored(this.#repository, all));
    for (const content of all) if (!stored.has(content)) this.#forget(content);
  }

  /** Brings all that has arrived into `objects/`, and under a ref. */
  flush(options: OperationOptions = {}): Promise<void> {
    const write = async (): Promise<void> => {
      if (this.#unlisted.size > 0) await withLock(this.#repository, 'shared', options, () => this.#writeBatch());
    };
    this.#batching = this.#batching.then(write, write);
    return this.#batching;
  }

  /** For `status` to show. It rethrows a bug. */
  fail(error: unknown): void {
    this.progress.problem = problemOf(this.lie ?? error);
    this.report();
  }

  /** On a full disk `status` goes on showing the last report. */
  report(): void {
    clearTimeout(this.#reportTimer);
    this.#reportTimer = undefined;
    const temporary = join(this.#folder, 'progress');
    ifPossible(() =>
      asOwnerOf(this.#folder, () => {
        writeFileSync(temporary, JSON.stringify(this.progress));
        renameSync(temporary, join(dirname(this.#folder), 'progress'));
      }),
    );
  }

  async #writeBatch(): Promise<void> {
    const { contents } = this;
    const batch: number[] = [];
    await transact(this.#repository, async (transaction) => {
      for (const content of this.#unlisted) {
        const [digest, isLate] = [contents.digestOf(content), this.#states[content] === LATE];
        const path = isLate ? this.#latePath(content) : objectPath(this.#repository, digest);
        if (!existsSync(path)) {
          this.#forget(content);
          continue;
        }
        if (isLate) adoptFile(transaction, digest, path);
        batch.push(content);
      }
      await addBatch(transaction, this.#key, contents.table.digests.pack(Int32Array.from(batch)));
    });
    for (const content of batch) {
      this.#unlisted.delete(content);
      if (this.#states[content] !== LATE) continue;
      this.#setState(content, STORED);
      if (!this.#offered[content]) rmSync(this.#latePath(content), { force: true });
    }
  }

  #scheduleBatch(): void {
    this.#batchTimer ??= setTimeout(async () => {
      await this.flush().catch((error) => this.fail(error));
      this.#batchTimer = undefined;
      if (this.#unlisted.size > 0) this.#scheduleBatch();
    }, BATCH_INTERVAL);
  }

  #add(content: number, state: number): void {
    this.#setState(content, state);
    this.#unlisted.add(content);
    if (!this.lie) this.progress.problem = null;
    this.#scheduleBatch();
    this.#reportTimer ??= setTimeout(() => this.report(), REPORT_INTERVAL);
  }

  #refuse(content: number): void {
    this.lie ??= this.contents.lie(content);
    this.#setState(content, FALSE);
    this.fail(this.lie);
  }

  #forget(content: number): void {
    rmSync(this.#latePath(content), { force: true });
    this.#unlisted.delete(content);
    this.#setState(content, MISSING);
  }

  #setState(content: number, state: number): void {
    const isHere = (one: number | undefined): number => Number(one === LATE || one === STORED);
    const change = isHere(state) - isHere(this.#states[content]);
    this.#states[content] = state;
    this.progress.files += change;
    this.progress.bytes += change * this.contents.sizeOf(content);
    this.wake();
  }

  #latePath(content: number): string {
    return join(this.#folder, 'late', fanOut(this.contents.digestOf(content)));
  }

  #link(content: number, from: string): void {
    const path = this.#latePath(content);
    makeFolder(this.#repository.path, dirname(path));
    try {
      asOwnerOf(this.#folder, () => linkSync(from, path));
    } catch (error) {
      if (!isSystemError(error, 'EEXIST')) throw error;
    }
  }
}
