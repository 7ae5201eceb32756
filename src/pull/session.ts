/* What all the steps of one pull share. */

import { existsSync } from 'node:fs';
import { classify } from '../errors.js';
import { checksumOf } from '../formats/ids.js';
import { MemoryBudget } from '../native/memory-budget.js';
import { notify, type OperationOptions } from '../operation.js';
import type { Reserve } from '../options/kinds.js';
import type { Options } from '../options/table.js';
import type { Source } from '../remote/sources/source.js';
import { Spool } from '../remote/transport/spool.js';
import { Cache } from '../store/cache/lookup.js';
import { indexNewCommits, tryCacheChange, unindexedCommits } from '../store/cache/update.js';
import { withLock } from '../store/lock.js';
import { checkWritable, type Repository } from '../store/repository.js';
import { defaultReserve } from '../store/write/space.js';
import { recordTargets, stagingPath } from '../store/write/staging.js';
import { Transaction } from '../store/write/transaction.js';
import { plural } from '../text.js';
import { Inventory } from './inventory.js';
import { Journal, recoverStaged } from './journal.js';
import { LEAST_BUFFERS } from './memory-needs.js';

export type SessionOptions = Options<'session'>;

/** Why single objects may not be fetched, in the words of the errors that follow from it. */
export interface DeltasOnly {
  /** The advice for a delta that fails. */
  remedy: string;
  /** The error for an object that no delta has provided. */
  missing: { problem: string; remedy?: string };
}

/** The routes that a commit may take. */
export interface Routes {
  deltas: boolean;
  bags: boolean;
  deltasOnly?: DeltasOnly | undefined;
}

/** The caller's options, cut down to what the steps of a pull may know. */
export interface SessionSettings {
  options: OperationOptions;
  reserve: Reserve | null;
  memory: MemoryBudget;
  routes: Routes;
}

export function settingsOf(given: SessionOptions, routes: Routes): SessionSettings {
  const { signal, onEvent, lockTimeout, reserve = defaultReserve() } = given;
  const memory = new MemoryBudget(given.memory);
  memory.require(LEAST_BUFFERS, 'any pull');
  return { options: { signal, onEvent, lockTimeout }, reserve, memory, routes };
}

/** What looking and planning need. The source is null where a commit is put together from what is stored. */
export interface ReadOnlySession<From extends Source | null = Source> extends SessionSettings {
  repository: Repository;
  source: From;
  inventory: Inventory;
  /** Takes what must be done when the pull ends, however it ends. */
  defer(cleanUp: () => void): void;
}

/** A session that can also add to the repository. */
export interface Session<From extends Source | null = Source> extends ReadOnlySession<From> {
  transaction: Transaction;
  spool: Spool;
}

/** Names a pull's staging folder. The source is left out: objects are the same from anywhere, so a pull can resume from another. */
function resumeKey(labels: string[]): string {
  return `pull-${checksumOf(Buffer.from(labels.toSorted().join('\0'))).slice(0, 32)}`;
}

/** Sees what a session would, and changes nothing. The repository need not exist. */
export function withReadOnlySession<T>(
  repository: Repository,
  source: Source,
  labels: string[],
  settings: SessionSettings,
  work: (session: ReadOnlySession) => Promise<T>,
): Promise<T> {
  const { options } = settings;
  const run = async (): Promise<T> => {
    const cache = new Cache(repository);
    const cleanUps = [(): void => cache.close()];
    try {
      const inventory = new Inventory(repository, cache, null, settings.memory);
      const folder = stagingPath(repository, resumeKey(labels));
      await recoverStaged({ repository, inventory, folder, signal: options.signal });
      for (const commit of unindexedCommits(repository)) inventory.fallBackOn(commit);
      return await work({ ...settings, repository, source, inventory, defer: (cleanUp) => cleanUps.push(cleanUp) });
    } catch (error) {
      throw classify(error);
    } finally {
      for (const cleanUp of cleanUps) cleanUp();
    }
  };
  return existsSync(repository.path) ? withLock(repository, 'shared', options, run) : run();
}

/**
 * Commits what `work` adds, and brings the cache up to date before and after. If it fails, what it fetched
 * waits for the next run with the same `labels`.
 */
export function withSession<From extends Source | null, T>(
  repository: Repository,
  source: From,
  labels: string[],
  settings: SessionSettings,
  work: (session: Session<From>) => Promise<T>,
): Promise<T> {
  const { options, reserve, memory } = settings;
  return withLock(repository, 'shared', options, async () => {
    checkWritable(repository);
    await tryCacheChange(options, () => indexNewCommits(repository, options, { memory }));

    const transaction = new Transaction(repository, resumeKey(labels), reserve, memory);
    const journal = new Journal(transaction);
    const traffic = source?.traffic ?? { requests: 0, bytes: 0 };
    const spool = new Spool(transaction.staging.path, traffic, (bytes) => transaction.noteWritten(bytes));
    const cache = new Cache(repository);
    const inventory = new Inventory(repository, cache, journal, memory);
    const cleanUps = [(): void => cache.close()];
    let result: T;
    let committed = false;
    try {
      recordTargets(transaction.staging, labels);
      const onStaged = transaction.register.bind(transaction);
      const folder = transaction.staging.path;
      const recovered = await recoverStaged({ repository, inventory, folder, signal: options.signal, onStaged });
      if (recovered > 0) notify(options, `resuming with ${plural(recovered, 'file')} from an interrupted pull`);
      const defer = (cleanUp: () => void): void => void cleanUps.push(cleanUp);
      result = await work({ ...settings, repository, source, inventory, transaction, spool, defer });
      await transaction.commit();
      committed = true;
    } finally {
      for (const cleanUp of cleanUps) cleanUp();
      await transaction.ingest.idle();
      journal.flush();
      await transaction.close({ keepStaging: !committed && (journal.hasProgress || !spool.isEmpty) });
    }

    // The refs have moved, so an abort from here on must not make the pull look failed.
    const unstoppable = { ...options, signal: undefined };
    await tryCacheChange(options, () =>
      indexNewCommits(repository, unstoppable, { damage: cache.damage, justStored: inventory.justStored, memory }),
    );
    return result;
  });
}
