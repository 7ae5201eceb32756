/* The mounts of one repository, in this mount namespace. */
import { ifPresent } from '../../errors.js';
import { isDigest, type VerityDigest } from '../../formats/ids.js';
import { isOpenElsewhere } from '../../native/files.js';
import { objectPath } from '../objects.js';
import type { Repository } from '../repository.js';
import { identityOf, type MountRecord, readMountRecord } from './records.js';
import { imageOfSource, type MountEntry, readMountTable } from './table.js';

export interface RepositoryMount {
  entry: MountEntry;
  image: VerityDigest;
  /** Undefined for one that another program made. */
  record: MountRecord | undefined;
}

export function listMounts(repository: Repository): RepositoryMount[] {
  const identity = identityOf(repository.path);
  // Another repository may have the same image, but then this copy is not open.
  const mayBeOpen = (image: VerityDigest): boolean =>
    ifPresent(() => isOpenElsewhere(objectPath(repository, image)) ?? true) ?? false;
  return readMountTable().flatMap((entry) => {
    const image = imageOfSource(entry.source);
    if (!image || !isDigest(image, repository.algorithm)) return [];
    const record = readMountRecord(entry);
    return (record ? record.repository === identity : mayBeOpen(image)) ? { entry, image, record } : [];
  });
}
