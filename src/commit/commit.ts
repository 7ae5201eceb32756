/* `commit`: stores a directory, a tarball or a stored tree as the commit that `ostree commit` would make of it. */

import { realpathSync, statSync } from 'node:fs';
import { CfstoreError, damaged } from '../errors.js';
import { compareStrings, EMPTY, encodeUtf8 } from '../formats/bytes.js';
import * as gv from '../formats/gvariant/codecs.js';
import { type Checksum, checksumOf, idBytes, isChecksum, type VerityDigest } from '../formats/ids.js';
import {
  COMPOSEFS_DIGEST_KEY,
  type Commit,
  commitCodec,
  futureProblem,
  REF_BINDING_KEY,
} from '../formats/ostree/commit.js';
import { inHashTableOrder } from '../formats/ostree/dictionary-order.js';
import { isCollectionId, isRef } from '../formats/ostree/names.js';
import { refusePart } from '../formats/ostree/partial-commit.js';
import { CommitTree } from '../formats/repository/commit-tree.js';
import { encodeStoreImage, ostreeImageDigest } from '../image/from-commit.js';
import { MemoryBudget } from '../native/memory-budget.js';
import { warn } from '../operation.js';
import type { Reserve } from '../options/kinds.js';
import type { Options } from '../options/table.js';
import { indexNewCommits, tryCacheChange } from '../store/cache/update.js';
import { loadCommit, missingFiles, type StoredCommit, storeCommit } from '../store/commits.js';
import { withLock } from '../store/lock.js';
import { checkRefName, currentCommit } from '../store/refs/ref-names.js';
import { moveRefs } from '../store/refs/refs.js';
import { resolveRevision } from '../store/refs/revisions.js';
import type { Repository } from '../store/repository.js';
import { defaultReserve } from '../store/write/space.js';
import { type Transaction, transact } from '../store/write/transaction.js';
import { plural, quote } from '../text.js';
import { storeDirectory } from './directory.js';
import type { Tarball } from './tarball-input.js';
import type { BuiltTree } from './tree-builder.js';

export type CommitOptions = Options<'commit'>;

export interface CommitResult {
  ref: string;
  commit: Checksum;
  parent: Checksum | null;
  image: VerityDigest;
  /** Distinct files and symlinks. */
  files: number;
}

export type CommitTarballOptions = Options<'commitTarball'>;

export async function commitDirectory(
  repository: Repository,
  directory: string,
  options: CommitOptions,
): Promise<CommitResult> {
  return commitTree(repository, options, (transaction) =>
    storeDirectory(transaction, sourceDirectory(repository, directory), options),
  );
}

/** The tarball may be plain, or compressed in any way that tar offers. It is read once, and never unpacked. */
export async function commitTarball(
  repository: Repository,
  tarball: Tarball,
  options: CommitTarballOptions,
): Promise<CommitResult> {
  if (typeof tarball === 'string' ? tarball === '' : !tarball?.[Symbol.asyncIterator])
    throw new CfstoreError('USAGE', 'a tarball must be a path or a readable stream');
  const { storeTarball } = await import('./tarball.js');
  const reserve = options.reserve ?? defaultReserve();
  return commitTree(
    repository,
    options,
    (transaction) => storeTarball(transaction, tarball, options),
    reserve,
    new MemoryBudget(options.memory),
  );
}

/** Takes only the tree of a stored commit, and none of its metadata, as `ostree commit --tree=ref=REV` does. No file is read. */
export async function commitRevision(
  repository: Repository,
  revision: string,
  options: CommitOptions,
): Promise<CommitResult> {
  const { ownerUid, ownerGid, xattrs } = options;
  if (ownerUid !== undefined || ownerGid !== undefined || xattrs === false) {
    const problem = 'a stored tree is taken as it is, so --owner-uid, --owner-gid and --no-xattrs cannot apply';
    throw new CfstoreError('USAGE', problem, 'Check it out, and commit the directory.');
  }
  return commitTree(repository, options, async () => {
    const tree = loadCommit(repository, resolveRevision(repository, revision));
    refusePart(tree.id, tree.commit);
    const missing = await missingFiles(repository, tree);
    if (missing > 0) throw damaged(`${quote(revision)} has lost ${plural(missing, 'file')}`);
    return { tree: tree.commit.rootTree, meta: tree.commit.rootMeta, objects: tree.table };
  });
}

async function commitTree(
  repository: Repository,
  options: CommitOptions,
  storeTree: (transaction: Transaction) => Promise<BuiltTree>,
  reserve?: Reserve | null,
  memory?: MemoryBudget,
): Promise<CommitResult> {
  const { ref, subject = '', body = '' } = options;
  const [metadata, timestamp] = [metadataOf(options), timestampOf(options)];
  if ([subject, body, ...(options.metadata ?? []).flat()].some((text) => text.includes('\0')))
    throw new CfstoreError('USAGE', 'a text contains a NUL');

  return withLock(repository, 'shared', options, async () => {
    const parent = parentOf(repository, options);
    const store = async (transaction: Transaction): Promise<{ justStored: StoredCommit; result: CommitResult }> => {
      const { tree: rootTree, meta: rootMeta, objects } = await storeTree(transaction);
      const treeWith = (entries: gv.Dictionary): CommitTree => {
        const commit: Commit = {
          metadata: entries,
          parent,
          related: EMPTY,
          subject,
          body,
          timestamp,
          rootTree,
          rootMeta,
        };
        const bytes = gv.encode(commitCodec, commit);
        return new CommitTree({ id: checksumOf(bytes), bytes, commit }, objects);
      };
      const tree = treeWith(
        options.composefsDigest ? await withImageDigest(transaction, treeWith([]), metadata) : metadata,
      );
      const justStored = await storeCommit(transaction, tree, () => encodeStoreImage(tree, repository));
      await moveRefs(transaction, [{ name: ref, commit: tree.id, origin: null }], options);
      const { image } = justStored;
      return { justStored, result: { ref, commit: tree.id, parent, image, files: tree.contents().files.length } };
    };
    const { result, justStored } = await transact(repository, store, reserve, memory);
    await tryCacheChange(options, () => indexNewCommits(repository, { ...options, signal: undefined }, { justStored }));
    return result;
  });
}

function sourceDirectory(repository: Repository, directory: string): string {
  const root = realpathSync(directory);
  if (!statSync(root).isDirectory()) throw new CfstoreError('USAGE', `${directory} is not a directory`);
  if (`${realpathSync(repository.path)}/`.startsWith(root.replace(/\/?$/, '/'))) {
    throw new CfstoreError('USAGE', `${directory} holds the repository itself`, 'Keep the repository outside it.');
  }
  return root;
}

function parentOf(repository: Repository, { parent, ref }: CommitOptions): Checksum | null {
  if (parent === undefined) return currentCommit(repository, ref);
  // A parent need not be stored.
  return parent === null ? null : isChecksum(parent) ? parent : resolveRevision(repository, parent);
}

function timestampOf(options: CommitOptions): bigint {
  const text = String(options.timestamp ?? (process.env.SOURCE_DATE_EPOCH?.trim() || Math.floor(Date.now() / 1000)));
  const subject = `${options.timestamp === undefined ? '$SOURCE_DATE_EPOCH' : 'the timestamp'} ${quote(text)}`;
  if (!/^\d{1,15}$/.test(text)) throw new CfstoreError('USAGE', `${subject} is not a whole number of seconds`);
  // Thirteen digits are the years 2001 to 2286 in milliseconds.
  if (/^[1-9]\d{12}$/.test(text))
    throw new CfstoreError('USAGE', `${subject} is in milliseconds`, `Give it in seconds: ${text.slice(0, -3)}.`);
  const problem = futureProblem('the commit', BigInt(text));
  if (problem) warn(options, problem);
  return BigInt(text);
}

function metadataOf({ ref, metadata = [], bindRef = [], bindings, collectionId }: CommitOptions): gv.Dictionary {
  for (const name of [ref, ...bindRef]) {
    checkRefName(name);
    if (!isRef(name))
      throw new CfstoreError('USAGE', `${quote(name)} names a remote's ref`, 'Leave out the part before the colon.');
  }
  if (collectionId && !isCollectionId(collectionId))
    throw new CfstoreError('USAGE', `${quote(collectionId)} is not a collection id`, 'Use a name like org.example.Os.');
  const refs = [ref, ...bindRef].sort((a, b) => compareStrings(encodeUtf8(a), encodeUtf8(b)));
  const entries = [
    ...metadata.map(([key, value]) => gv.entryOf(key, gv.string, value)),
    ...(bindings === false ? [] : [gv.entryOf(REF_BINDING_KEY, gv.array(gv.string), refs)]),
    ...(collectionId ? [gv.entryOf('ostree.collection-binding', gv.string, collectionId)] : []),
  ];
  const keys = [...entries.map(({ key }) => key), COMPOSEFS_DIGEST_KEY];
  const bad = keys.find((key, index) => key === '' || keys.indexOf(key) !== index);
  if (bad !== undefined)
    throw new CfstoreError(
      'USAGE',
      `the metadata key ${quote(bad)} is empty, given twice, or set by an option of its own`,
    );
  return entries;
}

async function withImageDigest(
  transaction: Transaction,
  tree: CommitTree,
  metadata: gv.Dictionary,
): Promise<gv.Dictionary> {
  const digest = await ostreeImageDigest(tree, transaction);
  return inHashTableOrder([...metadata, gv.entryOf(COMPOSEFS_DIGEST_KEY, gv.bytes, idBytes(digest))]);
}
