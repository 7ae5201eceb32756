/* Commit streams: `streams/ostree-commit-<id>`. */

import { CfstoreError, damaged, hasCode, ifPossible, malformed, withContext } from '../errors.js';
import { concatColumns, filterRows, NONE } from '../formats/columns.js';
import { type Algorithm, type Checksum, checksumOf, isChecksum, type VerityDigest } from '../formats/ids.js';
import type { Commit } from '../formats/ostree/commit.js';
import { parseCommit, parseCommitObject } from '../formats/ostree/commit.js';
import type { Part } from '../formats/ostree/partial-commit.js';
import { partOf } from '../formats/ostree/partial-commit.js';
import type { Encoding } from '../formats/output.js';
import { COMMIT_CONTENT_TYPE, encodeCommitTable, parseCommitTable } from '../formats/repository/commit-table.js';
import { CommitTree } from '../formats/repository/commit-tree.js';
import { encodeRowMap } from '../formats/repository/object-map-writer.js';
import { FILE, METADATA, type ObjectTable } from '../formats/repository/object-table.js';
import type { PackedSplitstream } from '../formats/repository/splitstream.js';
import { encodePackedSplitstream, inlineContent } from '../formats/repository/splitstream.js';
import { zstdCompressLarge } from '../native/compression.js';
import { releaseMemory } from '../native/mapping.js';
import { abbreviate } from '../text.js';
import { addImage, withOwnImage } from './commit-images.js';
import { listEntryNames, readEntry, readStream } from './links.js';
import { countAbsent, findContents, MAX_SIZE_CHECKS } from './objects.js';
import type { Repository } from './repository.js';
import { COMMIT_RECORDS, readStateFile, statePath } from './state.js';
import type { Transaction } from './write/transaction.js';

const ENTRY_PREFIX = 'ostree-commit-';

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

export function readCommitStream(repository: Repository, id: Checksum): PackedSplitstream {
  try {
    const digest = commitStreamDigest(repository, id);
    if (!digest) throw new CfstoreError('NOT_FOUND', 'it is not stored', 'Pull it first.');
    return readStream(repository, digest);
  } catch (error) {
    throw unreadable(error, id);
  }
}

/** The tree has a table of its own, whose rows are in the order of their ids. No directory is read yet. */
export function openCommit(id: Checksum, stream: PackedSplitstream, algorithm: Algorithm): CommitTree {
  try {
    if (stream.contentType !== COMMIT_CONTENT_TYPE) throw malformed('the stream does not hold an OSTree commit');
    const { table, commit } = parseCommitTable(inlineContent(stream), stream.objectRefs, algorithm);
    // A copy, so that keeping the commit does not keep the table.
    const object = parseCommitObject(id, Buffer.from(table.dataOf(commit)));
    if (checksumOf(object.bytes) !== id) throw damaged('its stream holds another commit');
    return new CommitTree(object, table);
  } catch (error) {
    throw unreadable(error, id);
  }
}

/** It uses up the body of a `stream` that is given. */
export function loadCommit(
  repository: Repository,
  id: Checksum,
  stream: PackedSplitstream = readCommitStream(repository, id),
): CommitTree {
  const tree = openCommit(id, stream, repository.algorithm);
  releaseMemory(stream.body);
  return tree;
}

/** The commit object alone. Its stream is opened only if the copy beside the records is absent or wrong. */
export function readCommit(repository: Repository, id: Checksum): Commit {
  const copy =
    commitStreamDigest(repository, id) && readStateFile(statePath(repository.path, COMMIT_RECORDS, `${id}.commit`));
  return copy && checksumOf(copy) === id ? parseCommit(copy) : loadCommit(repository, id).commit;
}

/** Null for a whole commit, and for one that cannot be read. */
export function storedPart(repository: Repository, id: Checksum | null): Part | null {
  return ifPossible(() => id && partOf(readCommit(repository, id))) ?? null;
}

export function encodeFileMap(tree: CommitTree): Encoding {
  const { files } = tree.contents();
  for (const row of files) tree.require(row);
  return encodeRowMap(tree.table, tree.table.sort(files));
}

/** The rows of a table that are as these stored commits have them. */
export interface InheritedRows {
  commits: Checksum[];
  /** By row: 1 for those. */
  rows: Uint8Array;
}

/** What indexing a commit needs. One that has just been stored need not be read again. */
export interface StoredCommit {
  table: ObjectTable;
  /** All of its objects but the commit itself, in the order of their ids. */
  rows: Int32Array;
  stream: VerityDigest;
  map: VerityDigest;
  inherited?: InheritedRows;
}

/** An image takes about this much memory for each object while it is made. */
const IMAGE_ROW = 256;

interface StartedStream {
  /** Members of the table's digests. */
  objectRefs: Int32Array;
  contentSize: number;
  body: Promise<Buffer>;
}

/** Encodes a commit's table, and has other threads compress it and move its files into place. */
function startStream(transaction: Transaction, table: ObjectTable, rows: Int32Array, commit: number): StartedStream {
  const { chunk, content, objectRefs } = encodeCommitTable(table, rows, commit);
  const body = zstdCompressLarge(chunk);
  // It is waited for later, unless something else fails first.
  body.catch(() => {});
  transaction.keep(table.digests, objectRefs);
  transaction.flush();
  return { objectRefs, contentSize: content.length, body };
}

/**
 * Stores a commit whose files are all staged or stored, with its map and its image. If there is memory for both,
 * the stream is compressed while this thread makes the image.
 */
export async function storeCommit(
  transaction: Transaction,
  tree: CommitTree,
  encodeImage: () => Encoding,
): Promise<StoredCommit & { image: VerityDigest }> {
  const { table, id, bytes } = tree;
  const { repository, memory } = transaction;
  const { files, dirtrees, dirmetas } = tree.contents();
  const commit = table.put(id, METADATA, { data: bytes, digest: null });
  const rows = table.sort(concatColumns([files, dirtrees, dirmetas, Int32Array.of(commit)]));
  const hasRoomForBoth = memory.spare >= 2 * table.dataBytes + IMAGE_ROW * rows.length;
  const started = hasRoomForBoth ? startStream(transaction, table, rows, commit) : null;

  const fileRows = filterRows(rows, (row) => table.kindOf(row) === FILE);
  // Planning the image needs only this thread, and writing needs others, which are free by then.
  const encodedImage = encodeImage();
  const writing = [transaction.addObject(encodeRowMap(table, fileRows)), addImage(transaction, encodedImage)] as const;
  await Promise.allSettled(writing);
  const [map, image] = await Promise.all(writing);
  const namedRefs = withOwnImage(repository, attachedTo(repository, id), image).set(OBJECT_MAP_REF, map);
  transaction.setFile(COMMIT_RECORDS, `${id}.commit`, bytes);
  const { contentSize, ...pending } = started ?? startStream(transaction, table, rows, commit);
  const [body, objectRefs] = [await pending.body, table.digests.pack(pending.objectRefs)];
  const stream = { contentType: COMMIT_CONTENT_TYPE, objectRefs, namedRefs, body, contentSize };
  const digest = await writeCommitStream(transaction, id, stream);
  releaseMemory(body, objectRefs);
  return { table, rows: filterRows(rows, (row) => row !== commit), stream: digest, map, image };
}

/** The named refs of a commit that is being stored again. Another program may have added some. */
function attachedTo(repository: Repository, id: Checksum): Map<string, VerityDigest> {
  return ifPossible(() => readCommitStream(repository, id).namedRefs) ?? new Map();
}

/** Returns the new stream's digest. */
export async function writeCommitStream(
  transaction: Transaction,
  id: Checksum,
  stream: PackedSplitstream,
): Promise<VerityDigest> {
  const digest = await transaction.addObject(encodePackedSplitstream(stream, transaction.repository.algorithm));
  transaction.setEntry('streams', commitEntry(id), digest);
  return digest;
}

/** How many of a stored commit's files are absent or, unless there are very many, of the wrong size. It reads none. */
export async function missingFiles(repository: Repository, { table }: CommitTree): Promise<number> {
  const rows = filterRows(table.rows(FILE), (row) => table.digestOf(row) !== NONE);
  return countAbsent(await findContents(repository, table, rows, { byNameOnly: rows.length > MAX_SIZE_CHECKS }));
}
