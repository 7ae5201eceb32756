/* The part of repair that needs no source: damage in the cache, and in objects that nothing uses. */
import { digestOfPath } from '../../formats/ids.js';
import type { OperationOptions } from '../../operation.js';
import { CACHE_REF, isCacheEntry } from '../cache/manifest.js';
import { compact, tryCacheChange } from '../cache/update.js';
import { removeObjects } from '../gc/gc.js';
import { listEntryNames, removeLinks, streamRefPath } from '../links.js';
import { withLock } from '../lock.js';
import { objectFault } from '../objects.js';
import { isBatchEntry, mendBatches } from '../pending.js';
import { checkWritable, type Repository } from '../repository.js';
import type { Problem } from './findings.js';

export function discardDamage(repository: Repository, problems: Problem[], options: OperationOptions): Promise<void> {
  const inCache = (path: string): boolean =>
    path === streamRefPath(CACHE_REF) || isCacheEntry(path.replace('streams/', ''));
  // Exclusive, because a pull could be about to rely on an object that it has just put right.
  return withLock(repository, 'exclusive', options, async () => {
    checkWritable(repository);
    if (problems.some(({ subject, affected }) => inCache(subject) || affected.some(({ entry }) => inCache(entry)))) {
      removeLinks(repository, [streamRefPath(CACHE_REF)]);
      removeLinks(
        repository,
        listEntryNames(repository, 'streams')
          .filter(isCacheEntry)
          .map((name) => `streams/${name}`),
      );
    }
    const unused = problems.filter(
      ({ subject, affected }) =>
        subject.startsWith('objects/') && affected.every(({ entry }) => inCache(entry) || isBatchEntry(entry)),
    );
    const digests = unused.flatMap(({ subject }) => digestOfPath(subject, repository.algorithm) ?? []);
    await removeObjects(
      repository,
      digests.filter((digest) => objectFault(repository, digest)),
      options,
    );
    // An on-demand mount fetches a file again when it is next opened.
    if (problems.some(({ affected }) => affected.some(({ entry }) => isBatchEntry(entry))))
      await mendBatches(repository);
    await tryCacheChange(options, () => compact(repository, options));
  });
}
