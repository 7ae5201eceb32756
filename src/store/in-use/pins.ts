/* A mounted image keeps its commit alive through a ref, so that `cfsctl gc` spares it too. */

import { readFileSync } from 'node:fs';
import { ifPossible, ifPresent } from '../../errors.js';
import { type Checksum, isDigest, type VerityDigest } from '../../formats/ids.js';
import { isOpenElsewhere } from '../../native/files.js';
import { commitEntry } from '../commits.js';
import type { LinkKind } from '../links.js';
import { LINK_KINDS, listRefNames } from '../links.js';
import { objectPath } from '../objects.js';
import { PIN_FOLDER } from '../refs/ref-names.js';
import type { Repository } from '../repository.js';
import { transact } from '../write/transaction.js';
import { listProcesses, mountSource } from './table.js';

/** An image with no commit gets a ref of its own. */
export function pinImage(repository: Repository, image: VerityDigest, commit: Checksum | null): Promise<void> {
  const [kind, entry] = commit ? (['streams', commitEntry(commit)] as const) : (['images', image] as const);
  return transact(repository, (transaction) => transaction.setRef(pinOf(image), entry, kind));
}

export function pinOf(image: VerityDigest): string {
  return `${PIN_FOLDER}/${image}`;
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
  for (const pid of listProcesses()) {
    ifPossible(() => tables.add(readFileSync(`/proc/${pid}/mounts`, 'latin1')));
  }
  return [...tables].join('');
}

function pinnedImages(repository: Repository, kind: LinkKind): VerityDigest[] {
  const names = listRefNames(repository, kind, PIN_FOLDER).map((pin) => pin.slice(PIN_FOLDER.length + 1));
  return names.filter((name) => isDigest(name, repository.algorithm));
}

/** The pins whose images are no longer mounted, as paths from the repository's root. */
export function releasedPins(repository: Repository, isMounted: (image: VerityDigest) => boolean): string[] {
  return LINK_KINDS.flatMap((kind) =>
    pinnedImages(repository, kind).flatMap((image) => (isMounted(image) ? [] : `${kind}/refs/${pinOf(image)}`)),
  );
}

/** The names under `streams/refs/` of the pins whose images are still in use. */
export function heldPins(repository: Repository): string[] {
  return pinnedImages(repository, 'streams').filter(mountDetector(repository)).map(pinOf);
}
