/* A mounted image keeps its commit alive through a ref, so that `cfsctl gc` spares it too. */
import { ifPresent } from '../errors.js';
import { type Checksum, isDigest, type VerityDigest } from '../formats/ids.js';
import { isOpenElsewhere } from '../native/files.js';
import { commitEntry } from './commits.js';
import { listRefNames } from './links.js';
import { objectPath } from './objects.js';
import type { Repository } from './repository.js';
import { transact } from './transaction.js';

const FOLDER = 'cfstore/mounts';

export function pinImage(repository: Repository, image: VerityDigest, commit: Checksum): Promise<void> {
  return transact(repository, (transaction) => transaction.setRef(`${FOLDER}/${image}`, commitEntry(commit)));
}

/**
 * The pins of images that are no longer mounted. The kernel holds a mounted image open, so asking about
 * the file covers every mount namespace, and lazy unmounts too. Where it cannot say, the pin stays.
 */
export function releasedPins(repository: Repository): string[] {
  return listRefNames(repository, 'streams', FOLDER).filter((pin) => {
    const image = pin.slice(FOLDER.length + 1);
    return (
      isDigest(image, repository.algorithm) && ifPresent(() => isOpenElsewhere(objectPath(repository, image))) === false
    );
  });
}
