/* From an index to an image that can be mounted, and a pending commit that keeps it and the files that are here. */
import { linkSync, readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { ifPossible, ifPresent } from '../../errors.js';
import { NONE } from '../../formats/columns.js';
import { checksumOf, digestOfPath, idBytes, type VerityDigest } from '../../formats/ids.js';
import { checkIndex, parseIndex } from '../../formats/on-demand-index.js';
import { encodeStoreImage } from '../../image/from-commit.js';
import { hashEach } from '../../native/hashing.js';
import { asOwnerOf } from '../../native/owner.js';
import type { OperationOptions } from '../../operation.js';
import { checkPromisedImage } from '../../pull/complete-commit.js';
import { isSealedAs, objectFault } from '../../store/objects.js';
import {
  addBatch,
  commitOf,
  isServerRunning,
  keyOf,
  listServers,
  PENDING_FOLDER,
  type PendingCommit,
  pendingPath,
  readBatches,
  readPendingIndex,
  removeBatches,
} from '../../store/pending.js';
import type { Repository } from '../../store/repository.js';
import { type Transaction, transact } from '../../store/write/transaction.js';
import { Contents } from './contents.js';
import type { Offer } from './fetch-index.js';

/** What an earlier mount left, if it is whole. It needs no network. */
export function reopenPending(
  repository: Repository,
  pending: PendingCommit,
): (Offer & { image: VerityDigest }) | null {
  const content = readPendingIndex(repository, pending);
  return content && !objectFault(repository, pending.image) ? { pending, content, image: pending.image } : null;
}

/** Throws MALFORMED, and stores nothing, if the index is wrong about anything that can be checked now. The caller holds the lock. */
export async function storePending(
  repository: Repository,
  offer: Offer & { image?: VerityDigest },
  { signal }: OperationOptions,
): Promise<PendingCommit> {
  const tree = checkIndex(commitOf(offer.pending), parseIndex(offer.content));
  const contents = new Contents(tree.table);
  const { pending, refs, abandoned } = await transact(repository, async (transaction) => {
    if (!offer.image) await checkPromisedImage({ transaction }, tree);
    const image = offer.image ?? (await transaction.addObject(encodeStoreImage(tree, repository)));
    const pending = { ...offer.pending, image, index: checksumOf(offer.content) };
    const key = keyOf(pending);
    const abandoned = listServers(repository, key).filter((server) => !isServerRunning(repository, server));
    for (const server of abandoned) await salvage(repository, pendingPath(repository, server, 'late'), signal);

    // The kernel shows a stored object without asking the server, so each is checked before the mount.
    const { refs, digests: checked } = readBatches(repository, key);
    const all = contents.select(() => true);
    const named = await contents.findStored(repository, all, { byNameOnly: true });
    const wasChecked = (content: number): boolean => checked.findMember(tree.table.digests, content) !== NONE;
    const fresh = named.filter((content) => !wasChecked(content));
    const { right, wrong } = await contents.checkStored(repository, fresh, signal);
    if (wrong.length > 0) throw contents.lie(wrong[0] as number);

    const whole = await contents.findStored(repository, Int32Array.from([...named.filter(wasChecked), ...right]));
    const kept = tree.table.digests.pack(whole);
    await addBatch(transaction, key, Buffer.concat([idBytes(image), kept]));
    transaction.setFile(join(PENDING_FOLDER, key), 'index', offer.content);
    transaction.setFile(join(PENDING_FOLDER, key), 'record', Buffer.from(`${JSON.stringify(pending)}\n`));
    return { pending, refs, abandoned };
  });
  removeBatches(repository, refs);
  for (const server of abandoned) rmSync(pendingPath(repository, server), { recursive: true, force: true });
  return pending;
}

/** Stages a file that is outside the transaction, and is known to have this digest. */
export function adoptFile(transaction: Transaction, digest: VerityDigest, path: string): void {
  const staged = transaction.newPath();
  asOwnerOf(transaction.staging.path, () => linkSync(path, staged));
  transaction.register(digest, staged, 0);
  transaction.keepOne(digest);
}

/** Stores the files that a server had fetched when it was killed. After a power cut they may be torn, so each is hashed. */
function salvage(repository: Repository, late: string, signal: AbortSignal | undefined): Promise<void> {
  const { algorithm, sealed } = repository;
  const paths = (ifPresent(() => readdirSync(late, { recursive: true })) ?? []).map((name) => join(late, String(name)));
  return transact(repository, (transaction) =>
    hashEach(
      paths.filter((path) => digestOfPath(path, algorithm)),
      {
        algorithm,
        signal,
        requestFor: (path) => ({ path }),
        onResult(path, result): void {
          if (result instanceof Error || result.digest !== digestOfPath(path, algorithm)) return;
          // Another mount may be salvaging the same folder.
          if (!sealed || isSealedAs(path, result.digest)) ifPossible(() => adoptFile(transaction, result.digest, path));
        },
      },
    ),
  );
}
