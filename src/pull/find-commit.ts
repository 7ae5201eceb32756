/* Gets a commit's own object, and learns whether all the rest of it is stored already. */
import { hasCode, rethrowUnexpected, withContext } from '../errors.js';
import type { Checksum, VerityDigest } from '../formats/ids.js';
import { type CommitObject, parseCommitObject } from '../formats/ostree/commit.js';
import { parseTableHead } from '../formats/repository/commit-table.js';
import { ObjectMap } from '../formats/repository/object-map.js';
import type { Splitstream } from '../formats/repository/splitstream.js';
import { fetchMetadata } from '../remote/sources/source.js';
import { commitStreamDigest, IMAGE_REF, OBJECT_MAP_REF, openCommit, readCommitStream } from '../store/commits.js';
import { hasAllObjects, objectFault, readObject } from '../store/objects.js';
import type { Repository } from '../store/repository.js';
import type { ReadOnlySession } from './session.js';

export interface FileCount {
  files: number;
  /** Of their content, uncompressed. */
  bytes: number;
}

export interface FoundCommit extends CommitObject {
  /** Set if the commit is stored with all its files, its image and its map. */
  stored: { image: VerityDigest; files: FileCount } | null;
}

export function unstoredCommit(id: Checksum, bytes: Buffer): FoundCommit {
  return { ...parseCommitObject(id, bytes), stored: null };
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
    const found = unstoredCommit(id, openCommit(id, stream, parseTableHead).object(id).data);
    return { ...found, stored: await checkWhole(repository, stream) };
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
