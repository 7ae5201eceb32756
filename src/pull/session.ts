/* What all the steps of one pull share. */
import { checksumOf } from '../formats/ids.js';
import { notify, type OperationOptions } from '../operation.js';
import type { Source } from '../remote/source.js';
import { Cache } from '../store/cache/lookup.js';
import { indexNewCommits, tryCacheChange } from '../store/cache/update.js';
import { withLock } from '../store/lock.js';
import { checkWritable, type Repository } from '../store/repository.js';
import { Transaction } from '../store/transaction.js';
import { plural } from '../text.js';
import { Inventory } from './inventory.js';
import { Journal } from './journal.js';

export interface Session {
  repository: Repository;
  source: Source;
  inventory: Inventory;
  transaction: Transaction;
  options: OperationOptions;
}

/**
 * Commits what `work` adds, and brings the cache up to date before and after. If it fails, no ref moves,
 * and what it fetched waits for the next run with the same `subjects`.
 */
export function withSession<T>(
  repository: Repository,
  source: Source,
  subjects: string[],
  options: OperationOptions,
  work: (session: Session) => Promise<T>,
): Promise<T> {
  return withLock(repository, 'shared', options, async () => {
    checkWritable(repository);
    await tryCacheChange(options, () => indexNewCommits(repository, options));

    const transaction = new Transaction(
      repository,
      `pull-${checksumOf(Buffer.from(subjects.toSorted().join('\0'))).slice(0, 32)}`,
    );
    const journal = new Journal(transaction);
    const cache = new Cache(repository);
    let result: T;
    let committed = false;
    try {
      const salvage = await journal.salvage(options.signal);
      if (salvage.files.size > 0)
        notify(options, `resuming with ${plural(salvage.files.size, 'file')} from an interrupted pull`);
      result = await work({
        repository,
        source,
        inventory: new Inventory(cache, journal, salvage),
        transaction,
        options,
      });
      options.signal?.throwIfAborted();
      await transaction.commit();
      committed = true;
    } finally {
      cache.close();
      await transaction.ingest.idle();
      journal.flush();
      await transaction.close({ keepStaging: !committed && journal.hasProgress });
    }

    // The refs have moved, so an abort from here on must not make the pull look failed.
    const unstoppable = { ...options, signal: undefined };
    await tryCacheChange(options, () => indexNewCommits(repository, unstoppable, cache.damage));
    return result;
  });
}
