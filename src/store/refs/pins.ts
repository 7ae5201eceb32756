/* A mounted image keeps its commit alive through a ref, so that `cfsctl gc` spares it too. */

import { readdirSync, readFileSync } from 'node:fs';
import { ifPresent, rethrowUnexpected } from '../../errors.js';
import { type Checksum, isDigest, type VerityDigest } from '../../formats/ids.js';
import { isOpenElsewhere } from '../../native/files.js';
import { commitEntry } from '../commits.js';
import { listRefNames } from '../links.js';
import { objectPath } from '../objects.js';
import type { Repository } from '../repository.js';
import { transact } from '../write/transaction.js';
import { PIN_FOLDER } from './ref-names.js';

export function pinImage(repository: Repository, image: VerityDigest, commit: Checksum): Promise<void> {
  return transact(repository, (transaction) => transaction.setRef(`${PIN_FOLDER}/${image}`, commitEntry(commit)));
}

/** The source that /proc/mounts shows for an image's mount. */
export function mountSource(image: VerityDigest): string {
  return `composefs:${image}`;
}

/**
 * Tells whether an image is mounted anywhere. The kernel holds a mounted image open, so a lease on the file
 * finds any namespace, and lazy unmounts too. The mount tables of all processes cover an image whose file
 * has been replaced since, and filesystems with no leases.
 */
export function mountDetector(repository: Repository): (image: VerityDigest) => boolean {
  let tables: string | undefined;
  return (image) => {
    if (ifPresent(() => isOpenElsewhere(objectPath(repository, image)))) return true;
    tables ??= readMountTables();
    return tables.includes(`${mountSource(image)} `);
  };
}

function readMountTables(): string {
  const tables = new Set<string>();
  for (const pid of readdirSync('/proc').filter((name) => /^\d+$/.test(name))) {
    try {
      tables.add(readFileSync(`/proc/${pid}/mounts`, 'latin1'));
    } catch (error) {
      rethrowUnexpected(error);
    }
  }
  return [...tables].join('');
}

export function releasedPins(repository: Repository, isMounted: (image: VerityDigest) => boolean): string[] {
  return listRefNames(repository, 'streams', PIN_FOLDER).filter((pin) => {
    const image = pin.slice(PIN_FOLDER.length + 1);
    return isDigest(image, repository.algorithm) && !isMounted(image);
  });
}
