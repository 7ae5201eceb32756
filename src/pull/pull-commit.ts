/* Brings one commit into the transaction, whole. */

import { CfstoreError, hasCode, rethrowUnexpected, withContext } from '../errors.js';
import type { Checksum, VerityDigest } from '../formats/ids.js';
import { COMPOSEFS_DIGEST_KEY, promisedImageDigest } from '../formats/ostree/commit.js';
import { parseTableHead } from '../formats/repository/commit-table.js';
import { CommitTree } from '../formats/repository/commit-tree.js';
import { ObjectMap } from '../formats/repository/object-map.js';
import type { Splitstream } from '../formats/repository/splitstream.js';
import { storedFileSize } from '../formats/repository/stored-object.js';
import { buildOstreeImage, buildStoreImage } from '../image/from-commit.js';
import { verityDigest } from '../native/hashing.js';
import { fetchMetadata } from '../remote/sources/source.js';
import {
  commitStreamDigest,
  IMAGE_REF,
  loadCommit,
  OBJECT_MAP_REF,
  openCommit,
  readCommitStream,
  storeCommit,
} from '../store/commits.js';
import { hasAllObjects, objectFault, readObject } from '../store/objects.js';
import type { Repository } from '../store/repository.js';
import { abbreviate } from '../text.js';
import { gatherDirectories, gatherFiles } from './routes/objects.js';
import type { ReadOnlySession, Session } from './session.js';

export interface FileCount {
  files: number;
  /** Of their content, uncompressed. */
  bytes: number;
}

export interface CommitOutcome {
  image: VerityDigest;
  fetched: FileCount;
  reused: FileCount;
}

/** A commit whose own object is at hand, and perhaps nothing else yet. */
export interface FoundCommit {
  tree: CommitTree;
  /** Set if the commit is stored with all its files, its image and its map. */
  stored: { image: VerityDigest; files: FileCount } | null;
}

export function unstoredCommit(id: Checksum, data: Buffer): FoundCommit {
  return { tree: new CommitTree({ commit: id, objects: new Map([[id, { data, digest: null }]]) }), stored: null };
}

export async function findCommit(
  { repository, source, inventory, options }: ReadOnlySession,
  id: Checksum,
): Promise<FoundCommit> {
  const stored = await findStoredCommit(repository, id);
  if (stored) return stored;
  try {
    return unstoredCommit(
      id,
      inventory.findMetadata(id) ?? (await fetchMetadata(source, id, 'commit', options.signal)),
    );
  } catch (error) {
    if (hasCode(error, 'NOT_FOUND', 'MALFORMED')) await source.confirm();
    throw withContext(error, `cannot fetch commit ${id}`);
  }
}

/** Null if the commit is absent or unreadable; pulling it mends either. */
export async function findStoredCommit(repository: Repository, id: Checksum): Promise<FoundCommit | null> {
  try {
    if (!commitStreamDigest(repository, id)) return null;
    const stream = readCommitStream(repository, id);
    return { tree: openCommit(id, stream, parseTableHead), stored: await checkWhole(repository, stream) };
  } catch (error) {
    rethrowUnexpected(error);
    return null;
  }
}

/** The map lists the files, which spares parsing the tree. */
async function checkWhole(repository: Repository, { namedRefs }: Splitstream): Promise<FoundCommit['stored']> {
  const [image, map] = [namedRefs.get(IMAGE_REF), namedRefs.get(OBJECT_MAP_REF)];
  if (!image || !map) return null;
  try {
    const files = new ObjectMap(readObject(repository, map), repository.algorithm);
    let bytes = 0;
    files.forEachEntry((entry) => {
      bytes += files.fileSizeOf(entry);
    });
    const hasFiles = hasAllObjects(repository, files);
    const hasImage = !objectFault(repository, image);
    return (await hasFiles) && hasImage ? { image, files: { files: files.size, bytes } } : null;
  } catch (error) {
    rethrowUnexpected(error);
    return null;
  }
}

/**
 * Fetches singly whatever the commit still lacks, which after a delta should be nothing, and stores it.
 * `isCurrent` says that a ref has it already, so its promised digest has been checked.
 */
export async function completeCommit(
  session: Session,
  { tree, stored }: FoundCommit,
  label: string,
  isCurrent = false,
): Promise<CommitOutcome> {
  const { repository, transaction, inventory } = session;
  if (stored) {
    if (!isCurrent && promisedImageDigest(tree.commit) !== undefined)
      await checkPromisedImage(session, loadCommit(repository, tree.id));
    transaction.setEntry('images', stored.image, stored.image);
    return { image: stored.image, fetched: { files: 0, bytes: 0 }, reused: stored.files };
  }
  await gatherDirectories(session, tree, label);
  await gatherFiles(session, tree, label);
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

async function checkPromisedImage({ repository, transaction }: Session, tree: CommitTree): Promise<void> {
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
