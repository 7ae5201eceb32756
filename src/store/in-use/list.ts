/* The mounts of one repository, in this mount namespace. */
import { ifPresent } from '../../errors.js';
import { isDigest, type VerityDigest } from '../../formats/ids.js';
import { isOpenElsewhere } from '../../native/files.js';
import { objectPath } from '../objects.js';
import type { Repository } from '../repository.js';
import { identityOf, type MountRecord, readMountRecord } from './records.js';
import { hasLostServer, imageOfSource, type MountEntry, readMountTable } from './table.js';

export interface RepositoryMount {
  entry: MountEntry;
  image: VerityDigest;
  /** Undefined for a mount that another program made. */
  record: MountRecord | undefined;
}

export function listMounts(repository: Repository): RepositoryMount[] {
  const identity = identityOf(repository.path);
  // A mount with no record may be of another repository's copy of the image, but then this copy is not open.
  // A FUSE mount that has lost its server holds no copy open, so it counts for each repository that has one.
  const mayBeOurs = (entry: MountEntry, image: VerityDigest): boolean =>
    ifPresent(() => (isOpenElsewhere(objectPath(repository, image)) ?? true) || hasLostServer(entry)) ?? false;
  return readMountTable().flatMap((entry) => {
    const image = imageOfSource(entry.source);
    if (!image || !isDigest(image, repository.algorithm)) return [];
    const record = readMountRecord(entry);
    return (record ? record.repository === identity : mayBeOurs(entry, image)) ? { entry, image, record } : [];
  });
}
