/*
 * Commits that are mounted on demand, and have not all arrived.
 *
 *   cfstore/on-demand/KEY/record, index, progress    the commit, its unpacked index, and how much of it is here
 *   cfstore/on-demand/KEY/SERVER/                    one mount's server, which holds a lock on it
 *   streams/refs/cfstore/on-demand/KEY/DIGEST        a batch: a stream that lists objects that have arrived
 *
 * Such a commit has no entry, nor has its image, and a batch lists only objects that are there. So to any program's gc and
 * fsck, a batch is an ordinary stream that is whole, and no program finds a commit that lacks files.
 */
import { randomUUID } from 'node:crypto';
import { readdirSync, rmdirSync, rmSync, statSync } from 'node:fs';
import { basename, join } from 'node:path';
import { ifPossible, ifPresent } from '../errors.js';
import { IdSet } from '../formats/byte-sets.js';
import { selectRows } from '../formats/columns.js';
import { type Checksum, checksumOf, DIGEST_SIZE, isChecksum, type VerityDigest } from '../formats/ids.js';
import { MAX_STREAM_SIZE } from '../formats/limits.js';
import { type CommitObject, parseCommitObject } from '../formats/ostree/commit.js';
import type { Signer } from '../formats/ostree/signatures.js';
import { encodePackedSplitstream, inlineBody } from '../formats/repository/splitstream.js';
import { readUpTo, tryLock, withDescriptor } from '../native/files.js';
import { commitStreamDigest } from './commits.js';
import type { MountRecord } from './in-use/records.js';
import { listRefNames, readEntry, readStream, removeLinks, streamRefPath } from './links.js';
import { findObjects } from './objects.js';
import type { RefRecord } from './refs/records.js';
import { BATCH_FOLDER } from './refs/ref-names.js';
import type { Repository } from './repository.js';
import { readStateFile, statePath } from './state.js';
import { accessPath } from './writable.js';
import { type Transaction, transact } from './write/transaction.js';

export const PENDING_FOLDER = 'on-demand';
const ENTRY_PREFIX = 'cfstore-arrived-';
const BATCH_CONTENT_TYPE = Buffer.from('cfsarrv1').readBigUInt64LE();

/** A commit that has passed a pull's checks, with all that storing it will take. */
export interface PendingCommit {
  /** The ref that is to have it, and what that had when it was checked. */
  name: string;
  previous: Checksum | null;
  origin: NonNullable<RefRecord['origin']>;
  commit: Checksum;
  /** The commit object and its detached metadata, in base64. */
  object: string;
  commitMeta: string | null;
  signers: Signer[];
  image: VerityDigest;
  /** The SHA-256 of the unpacked index. */
  index: Checksum;
}

/** Files with equal content count once, and those that the image holds itself do not count. Bytes are uncompressed. */
export interface Progress {
  files: number;
  bytes: number;
  totalFiles: number;
  totalBytes: number;
  /** What last went wrong, until something arrives again. */
  problem: string | null;
}

/** The image is part of it, so that what was checked against one index is never taken as checked against another. */
export function keyOf({ name, commit, image }: PendingCommit): string {
  return checksumOf(Buffer.from([name, commit, image].join('\0')));
}

export function commitOf({ commit, object }: Pick<PendingCommit, 'commit' | 'object'>): CommitObject {
  return parseCommitObject(commit, Buffer.from(object, 'base64'));
}

export function pendingPath({ path }: Repository, ...parts: string[]): string {
  return statePath(path, PENDING_FOLDER, ...parts);
}

function namesIn(repository: Repository, ...parts: string[]): string[] {
  return ifPresent(() => readdirSync(pendingPath(repository, ...parts))) ?? [];
}

function readJson<T>(path: string): Partial<T> {
  try {
    return Object(JSON.parse(String(readStateFile(path))));
  } catch {
    return {};
  }
}

/** Undefined if it is absent or damaged. */
export function readPending(repository: Repository, key: string): PendingCommit | undefined {
  const record = readJson<PendingCommit>(pendingPath(repository, key, 'record')) as PendingCommit;
  const isWhole = keyOf(record) === key && checksumOf(Buffer.from(String(record.object), 'base64')) === record.commit;
  return isWhole ? record : undefined;
}

/** Undefined if it is absent or damaged. */
export function readPendingIndex(repository: Repository, pending: PendingCommit): Buffer | undefined {
  const content = readUpTo(pendingPath(repository, keyOf(pending), 'index'), MAX_STREAM_SIZE);
  return content && checksumOf(content) === pending.index ? content : undefined;
}

export function readProgress(repository: Repository, key: string): Progress {
  const empty = { files: 0, bytes: 0, totalFiles: 0, totalBytes: 0, problem: null };
  return { ...empty, ...readJson<Progress>(pendingPath(repository, key, 'progress')) };
}

/** When a server last worked on it, in milliseconds since the epoch. */
function lastActive(repository: Repository, key: string): number {
  return ifPresent(() => statSync(pendingPath(repository, key)).mtimeMs) ?? 0;
}

/** The one that was used last comes first. */
export function listPending(repository: Repository): PendingCommit[] {
  const keys = namesIn(repository).sort((a, b) => lastActive(repository, b) - lastActive(repository, a));
  return keys.flatMap((key) => readPending(repository, key) ?? []);
}

/** Each as `KEY/SERVER`. */
export function listServers(repository: Repository, key: string): string[] {
  return namesIn(repository, key).flatMap((name) => (name.startsWith('server-') ? join(key, name) : []));
}

export function newServerName(key: string): string {
  return join(key, `server-${randomUUID()}`);
}

export function isServerRunning(repository: Repository, server: string): boolean {
  return ifPresent(() => withDescriptor(pendingPath(repository, server), 'r', (fd) => !tryLock(fd, 'shared'))) ?? false;
}

export function isServed(repository: Repository, key: string): boolean {
  return listServers(repository, key).some((server) => isServerRunning(repository, server));
}

export function isStored(repository: Repository, commit: Checksum | null): boolean {
  return Boolean(commit && ifPossible(() => commitStreamDigest(repository, commit)));
}

/** Whether this is an on-demand mount that still lacks files, and has no server to fetch them. */
export function isAbandoned(repository: Repository, record: MountRecord | undefined): boolean {
  return Boolean(record?.server && !isServerRunning(repository, record.server) && !isStored(repository, record.commit));
}

export function isBatchEntry(path: string): boolean {
  return path.startsWith(`streams/${ENTRY_PREFIX}`);
}

function batchRefs(repository: Repository, key = ''): string[] {
  return listRefNames(repository, 'streams', join(BATCH_FOLDER, key));
}

function keyOfRef(ref: string): string {
  return ref.slice(BATCH_FOLDER.length + 1).split('/')[0] as string;
}

/** Keeps objects from gc. Each must be stored or in the transaction, and have been checked against the index. */
export async function addBatch(transaction: Transaction, key: string, objectRefs: Buffer): Promise<void> {
  // The random part makes the stream's object nobody else's, so that it can be removed without a gc.
  const body = inlineBody(Buffer.from(randomUUID()));
  const stream = { contentType: BATCH_CONTENT_TYPE, objectRefs, namedRefs: new Map(), ...body };
  const digest = await transaction.addObject(encodePackedSplitstream(stream, transaction.repository.algorithm));
  transaction.setEntry('streams', ENTRY_PREFIX + digest, digest);
  transaction.setRef(join(BATCH_FOLDER, key, digest), ENTRY_PREFIX + digest);
}

/** The objects that a commit's batches list. A batch that cannot be read lists none. */
export function readBatches(repository: Repository, key: string): { refs: string[]; digests: IdSet } {
  const [refs, digests] = [batchRefs(repository, key), new IdSet(DIGEST_SIZE[repository.algorithm])];
  for (const ref of refs) {
    ifPossible(() => {
      const stream = readEntry(repository, 'streams', ENTRY_PREFIX + basename(ref));
      if (stream) digests.addAll(readStream(repository, stream).objectRefs);
    });
  }
  return { refs, digests };
}

/** Returns the objects of the streams themselves, which nothing needs any more. */
export function removeBatches(repository: Repository, refs: string[]): VerityDigest[] {
  const streams = refs.map((ref) => basename(ref) as VerityDigest);
  removeLinks(repository, refs.map(streamRefPath));
  removeLinks(
    repository,
    streams.map((stream) => `streams/${ENTRY_PREFIX}${stream}`),
  );
  return streams;
}

/** Takes the objects that have gone, and the batches that are damaged, out of every commit's batches. */
export async function mendBatches(repository: Repository): Promise<void> {
  for (const key of new Set(batchRefs(repository).map(keyOfRef))) {
    const { refs, digests } = readBatches(repository, key);
    const present = await findObjects(repository, digests.pack(selectRows(digests.size, () => true)), null);
    const staying = digests.pack(selectRows(digests.size, (member) => present[member] === 1));
    await transact(repository, (transaction) => addBatch(transaction, key, staying));
    removeBatches(repository, refs);
  }
}

/** The batches that gc gives up, as paths from the repository's root: as an interrupted pull, one that is unused has its time. */
export function expiredBatches(
  repository: Repository,
  hours: number,
  isMounted: (image: VerityDigest) => boolean,
): string[] {
  const isWanted = (key: string): boolean => {
    const pending = readPending(repository, key);
    if (isServed(repository, key) || (pending && isMounted(pending.image))) return true;
    const isRecent = hours > 0 && Date.now() - lastActive(repository, key) < hours * 3_600_000;
    return pending !== undefined && isRecent && !isStored(repository, pending.commit);
  };
  const refs = batchRefs(repository);
  const wanted = new Set([...new Set(refs.map(keyOfRef))].filter(isWanted));
  return refs.filter((ref) => !wanted.has(keyOfRef(ref))).map(streamRefPath);
}

/** Removes the folders of the commits that have neither a batch nor a server. It needs the exclusive lock. */
export function sweepPending(repository: Repository): void {
  const refs = join(accessPath(repository.path), 'streams/refs', BATCH_FOLDER);
  for (const key of namesIn(repository).filter(isChecksum)) {
    if (batchRefs(repository, key).length > 0 || isServed(repository, key)) continue;
    for (const folder of [pendingPath(repository, key), join(refs, key)])
      rmSync(folder, { recursive: true, force: true });
  }
  for (const folder of [pendingPath(repository), refs]) ifPossible(() => rmdirSync(folder));
}
