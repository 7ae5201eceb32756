/* The last step for each commit: it is completed, and stored with its image and its map. */

import { CfstoreError } from '../errors.js';
import type { Checksum, VerityDigest } from '../formats/ids.js';
import { COMPOSEFS_DIGEST_KEY, promisedImageDigest } from '../formats/ostree/commit.js';
import type { CommitTree } from '../formats/repository/commit-tree.js';
import { storedFileSize } from '../formats/repository/stored-object.js';
import { buildOstreeImage, buildStoreImage } from '../image/from-commit.js';
import { verityDigest } from '../native/hashing.js';
import type { Source } from '../remote/sources/source.js';
import { loadCommit, storeCommit } from '../store/commits.js';
import { abbreviate } from '../text.js';
import type { FileCount, FoundCommit } from './find-commit.js';
import type { NoFetch } from './routes/objects.js';
import { gatherObjects } from './routes/objects.js';
import type { Session } from './session.js';

export interface CommitOutcome {
  image: VerityDigest;
  fetched: FileCount;
  reused: FileCount;
}

export interface CompleteRequest {
  label: string;
  /** Whether a ref has the commit already, so that its promised digest has been checked. */
  isCurrent?: boolean;
  /** Makes an object that is still missing an error, in place of a request. */
  noFetch?: NoFetch | undefined;
}

/** Fetches singly whatever the commit still lacks, which after a delta should be nothing, and stores it. */
export async function completeCommit(
  session: Session<Source | null>,
  found: FoundCommit,
  { label, isCurrent = false, noFetch }: CompleteRequest,
): Promise<CommitOutcome> {
  const { repository, transaction, inventory } = session;
  const { stored } = found;
  const tree = inventory.treeOf(found);
  if (stored) {
    if (!isCurrent && promisedImageDigest(tree.commit) !== undefined)
      await checkPromisedImage(session, loadCommit(repository, tree.id));
    transaction.setEntry('images', stored.image, stored.image);
    return { image: stored.image, fetched: { files: 0, bytes: 0 }, reused: stored.files };
  }
  await gatherObjects(session, tree, label, noFetch);
  transaction.ingest.trim();
  await checkPromisedImage(session, tree);

  // The files go to the disk while the image is built.
  for (const { digest } of tree.objects.values()) if (digest) transaction.keep(digest);
  transaction.flush();
  const image = await storeCommit(transaction, tree, buildStoreImage(tree, repository));
  return { image, ...countFiles(tree, inventory.takeFetched()) };
}

function countFiles(tree: CommitTree, fetchedIds: ReadonlySet<Checksum>): Pick<CommitOutcome, 'fetched' | 'reused'> {
  const fetched = { files: 0, bytes: 0 };
  const reused = { files: 0, bytes: 0 };
  for (const id of tree.files().keys()) {
    const count = fetchedIds.has(id) ? fetched : reused;
    count.files++;
    count.bytes += storedFileSize(tree.object(id));
  }
  return { fetched, reused };
}

async function checkPromisedImage(
  { repository, transaction }: Session<Source | null>,
  tree: CommitTree,
): Promise<void> {
  const promised = promisedImageDigest(tree.commit);
  if (promised === undefined) return;
  await transaction.settled();
  const actual = verityDigest(
    await buildOstreeImage(tree, repository, (digest) => transaction.pathOf(digest)),
    'sha256',
  );
  if (actual === promised) return;
  throw new CfstoreError(
    'MALFORMED',
    `commit ${abbreviate(tree.id)} has ${COMPOSEFS_DIGEST_KEY} ${abbreviate(promised)}, but its tree gives ${abbreviate(actual)}`,
    'Its publisher must commit it again.',
  );
}
