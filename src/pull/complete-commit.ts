/* The last step for each commit: it is completed, and stored with its image and its map. */

import { CfstoreError } from '../errors.js';
import type { VerityDigest } from '../formats/ids.js';
import { COMPOSEFS_DIGEST_KEY, promisedImageDigest } from '../formats/ostree/commit.js';
import type { CommitTree } from '../formats/repository/commit-tree.js';
import { encodeStoreImage, ostreeImageDigest } from '../image/from-commit.js';
import type { Source } from '../remote/sources/source.js';
import { loadCommit, storeCommit } from '../store/commits.js';
import { abbreviate } from '../text.js';
import type { FoundCommit } from './find-commit.js';
import type { FileCount } from './inventory.js';
import { gatherObjects } from './routes/objects.js';
import type { Session } from './session.js';

export interface CommitOutcome {
  image: VerityDigest;
  fetched: FileCount;
  reused: FileCount;
}

/**
 * Fetches singly whatever the commit still lacks, which after a delta should be nothing, and stores it.
 * `isCurrent` says that a ref has the commit already, so that its promised digest has been checked.
 */
export async function completeCommit(
  session: Session<Source | null>,
  found: FoundCommit,
  label: string,
  { isCurrent }: { isCurrent: boolean },
): Promise<CommitOutcome> {
  const { repository, transaction, inventory } = session;
  const { stored } = found;
  if (stored) {
    if (!isCurrent && promisedImageDigest(found.commit) !== undefined)
      await checkPromisedImage(session, loadCommit(repository, found.id));
    transaction.setEntry('images', stored.image, stored.image);
    return { image: stored.image, fetched: { files: 0, bytes: 0 }, reused: stored.files };
  }
  const tree = inventory.treeOf(found);
  await gatherObjects(session, tree, label);
  inventory.releaseStoredCommit();
  transaction.ingest.trim();
  // The files' headers may have been larger than usual.
  inventory.requireRoomToStore(0);
  await checkPromisedImage(session, tree);
  const justStored = await storeCommit(transaction, tree, () => encodeStoreImage(tree, repository));
  inventory.justStored = { ...justStored, inherited: inventory.inherited };
  return { image: justStored.image, ...inventory.takeFetched(tree) };
}

export async function checkPromisedImage(
  { transaction }: Pick<Session, 'transaction'>,
  tree: CommitTree,
): Promise<void> {
  const promised = promisedImageDigest(tree.commit);
  if (promised === undefined) return;
  const actual = await ostreeImageDigest(tree, transaction);
  if (actual === promised) return;
  throw new CfstoreError(
    'MALFORMED',
    `commit ${abbreviate(tree.id)} has ${COMPOSEFS_DIGEST_KEY} ${abbreviate(promised)}, but its tree gives ${abbreviate(actual)}`,
    'Its publisher must commit it again.',
  );
}
