/* Gets a commit's own object, and learns whether all the rest of it is stored already. */

import { hasCode, ifPossible, withContext } from '../errors.js';
import type { Checksum, VerityDigest } from '../formats/ids.js';
import { type CommitObject, parseCommitObject } from '../formats/ostree/commit.js';
import type { CommitTree } from '../formats/repository/commit-tree.js';
import { FILE } from '../formats/repository/object-table.js';
import type { PackedSplitstream } from '../formats/repository/splitstream.js';
import { fetchMetadata } from '../remote/sources/source.js';
import { servedImage } from '../store/commit-images.js';
import { commitStreamDigest, loadCommit, missingFiles, OBJECT_MAP_REF, readCommitStream } from '../store/commits.js';
import { objectFault } from '../store/objects.js';
import type { Repository } from '../store/repository.js';
import type { FileCount } from './inventory.js';
import { requireRoomToRead } from './memory-needs.js';
import type { DeltaOffers } from './routes/delta/offers.js';
import type { ReadOnlySession } from './session.js';

export interface FoundCommit extends CommitObject {
  /** Set if the commit is stored with all its files, its image and its map. */
  stored: { image: VerityDigest; files: FileCount } | null;
  /** Set if the source has no object for the commit, and it was read from a superblock. */
  inDelta?: { offers: DeltaOffers; commitMeta: Buffer | null };
}

export function unstoredCommit(id: Checksum, bytes: Buffer): FoundCommit {
  return { ...parseCommitObject(id, bytes), stored: null };
}

export async function findCommit(session: ReadOnlySession, id: Checksum): Promise<FoundCommit> {
  const { source, inventory, options } = session;
  const stored = await findStoredCommit(session, id);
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
export async function findStoredCommit(
  { repository, memory }: Pick<ReadOnlySession, 'repository' | 'memory'>,
  id: Checksum,
): Promise<FoundCommit | null> {
  return ifPossible(async () => {
    if (!commitStreamDigest(repository, id)) return null;
    const stream = readCommitStream(repository, id);
    requireRoomToRead(memory, id, stream, repository.algorithm);
    const tree = loadCommit(repository, id, stream);
    return { id, bytes: tree.bytes, commit: tree.commit, stored: await checkWhole(repository, tree, stream) };
  }, null);
}

/** Null unless all of a stored commit is there. Its table lists the files, which spares reading the tree. */
async function checkWhole(
  repository: Repository,
  tree: CommitTree,
  { namedRefs }: PackedSplitstream,
): Promise<FoundCommit['stored']> {
  const [image, map] = [servedImage(repository, namedRefs), namedRefs.get(OBJECT_MAP_REF)];
  if (!image || !map) return null;
  const { table } = tree;
  const missing = missingFiles(repository, tree);
  const isDamaged = objectFault(repository, map) ?? objectFault(repository, image);
  const rows = table.rows(FILE);
  const files = { files: rows.length, bytes: rows.reduce((bytes, row) => bytes + table.fileSizeOf(row), 0) };
  return (await missing) === 0 && !isDamaged ? { image, files } : null;
}
