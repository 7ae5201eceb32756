/* Commit streams: `streams/ostree-commit-<id>`. */

import { CfstoreError, damaged, hasCode, rethrowUnexpected, withContext } from '../errors.js';
import { type Algorithm, type Checksum, checksumOf, isChecksum, type VerityDigest } from '../formats/ids.js';
import type { Commit } from '../formats/ostree/commit.js';
import { encodeCommitTable, parseCommitTable, parseTableHead } from '../formats/repository/commit-table.js';
import { CommitTree } from '../formats/repository/commit-tree.js';
import { encodeObjectMap } from '../formats/repository/object-map.js';
import { encodeSplitstream, type Splitstream } from '../formats/repository/splitstream.js';
import { type StoredObject, storedFileSize } from '../formats/repository/stored-object.js';
import { abbreviate } from '../text.js';
import { listEntryNames, readEntry, readStream } from './links.js';
import { hasObject } from './objects.js';
import type { Repository } from './repository.js';
import type { Transaction } from './write/transaction.js';

const ENTRY_PREFIX = 'ostree-commit-';

export const IMAGE_REF = 'composefs.image';
export const OBJECT_MAP_REF = 'ostree.object-map';

export function commitEntry(id: Checksum): string {
  return ENTRY_PREFIX + id;
}

export function commitOfEntry(entry: string): Checksum | null {
  const id = entry.slice(ENTRY_PREFIX.length);
  return entry.startsWith(ENTRY_PREFIX) && isChecksum(id) ? id : null;
}

export function listCommits(repository: Repository): Checksum[] {
  return listEntryNames(repository, 'streams').flatMap((entry) => commitOfEntry(entry) ?? []);
}

/** Undefined if the commit is not stored. */
export function commitStreamDigest(repository: Repository, id: Checksum): VerityDigest | undefined {
  return readEntry(repository, 'streams', commitEntry(id));
}

function unreadable(error: unknown, id: Checksum): unknown {
  return withContext(
    hasCode(error, 'MALFORMED') ? damaged(error.problem) : error,
    `cannot read commit ${abbreviate(id)}`,
  );
}

export function readCommitStream(repository: Repository, id: Checksum): Splitstream {
  try {
    const digest = commitStreamDigest(repository, id);
    if (!digest) throw new CfstoreError('NOT_FOUND', 'it is not stored', 'Pull it first.');
    return readStream(repository, digest);
  } catch (error) {
    throw unreadable(error, id);
  }
}

/** With `parseTableHead`, the tree has only the commit itself. */
export function openCommit(
  id: Checksum,
  stream: Splitstream,
  parse: typeof parseCommitTable = parseCommitTable,
): CommitTree {
  try {
    const tree = new CommitTree(parse(stream));
    if (checksumOf(tree.object(tree.id).data) !== id) throw damaged('its stream holds another commit');
    return tree;
  } catch (error) {
    throw unreadable(error, id);
  }
}

export function loadCommit(repository: Repository, id: Checksum): CommitTree {
  return openCommit(id, readCommitStream(repository, id));
}

/** For its date, parent or metadata, at a tenth of the cost of its tree. */
export function loadCommitHead(repository: Repository, id: Checksum): Commit {
  return openCommit(id, readCommitStream(repository, id), parseTableHead).commit;
}

export function encodeFileMap(tree: CommitTree, algorithm: Algorithm): Buffer {
  const files = new Map<Checksum, StoredObject>();
  for (const id of tree.files().keys()) files.set(id, tree.object(id));
  return encodeObjectMap(files, algorithm);
}

/** Stores a commit whose files are all staged or stored, with its image and its object id map. */
export async function storeCommit(transaction: Transaction, tree: CommitTree, image: Buffer): Promise<VerityDigest> {
  const stream = encodeCommitTable({ commit: tree.id, objects: tree.objects });
  for (const digest of stream.objectRefs) transaction.keep(digest);
  const map = await transaction.addObject(encodeFileMap(tree, transaction.repository.algorithm));
  const imageDigest = await addImage(transaction, image);
  await writeCommitStream(transaction, tree.id, {
    ...stream,
    namedRefs: attachedTo(transaction.repository, tree.id).set(IMAGE_REF, imageDigest).set(OBJECT_MAP_REF, map),
  });
  return imageDigest;
}

/** The named refs of a commit that is being stored again. Another program may have added some. */
function attachedTo(repository: Repository, id: Checksum): Map<string, VerityDigest> {
  try {
    return commitStreamDigest(repository, id) ? readCommitStream(repository, id).namedRefs : new Map();
  } catch (error) {
    rethrowUnexpected(error);
    return new Map();
  }
}

export async function addImage(transaction: Transaction, image: Buffer): Promise<VerityDigest> {
  const digest = await transaction.addObject(image);
  transaction.setEntry('images', digest, digest);
  return digest;
}

/** Gives a stored commit a named ref that it lacks, and keeps all else. Returns the new stream's digest. */
export function attachToCommit(
  transaction: Transaction,
  id: Checksum,
  stream: Splitstream,
  name: string,
  digest: VerityDigest,
): Promise<VerityDigest> {
  return writeCommitStream(transaction, id, { ...stream, namedRefs: new Map(stream.namedRefs).set(name, digest) });
}

async function writeCommitStream(transaction: Transaction, id: Checksum, stream: Splitstream): Promise<VerityDigest> {
  const digest = await transaction.addObject(encodeSplitstream(stream, transaction.repository.algorithm));
  transaction.setEntry('streams', commitEntry(id), digest);
  return digest;
}

/** How many of a commit's files are absent or of the wrong size. It reads none of them. */
export function missingFiles(repository: Repository, tree: CommitTree): number {
  let missing = 0;
  for (const object of tree.objects.values()) {
    if (object.digest && !hasObject(repository, object.digest, storedFileSize(object))) missing++;
  }
  return missing;
}
