import { rmSync } from 'node:fs';
import { problemOf } from '../../errors.js';
import type { Checksum } from '../../formats/ids.js';
import { type OperationOptions, warn } from '../../operation.js';
import { commitEntry, readCommitStream, storedPart } from '../commits.js';
import { removeLinks, streamRefPath } from '../links.js';
import { withLock, withStateLock } from '../lock.js';
import type { Repository } from '../repository.js';
import { type Transaction, transact } from '../write/transaction.js';
import { addGeneration, generationRefs } from './generations.js';
import { type RefRecord, readRefRecord, refRecordPath, writeRefRecord } from './records.js';
import { checkRefName, commitRef, currentCommit, listCommitRefs, readRefCommit } from './ref-names.js';
import { resolveRef, resolveRevision } from './revisions.js';

export interface Ref {
  name: string;
  commit: Checksum;
}

/** A damaged ref is left out, with a warning. */
export function listRefs(repository: Repository, options: OperationOptions = {}): Promise<Ref[]> {
  return withLock(repository, 'shared', options, () =>
    listCommitRefs(repository).flatMap((name) => {
      try {
        const commit = readRefCommit(repository, commitRef(name));
        return commit ? { name, commit } : [];
      } catch (error) {
        warn(options, problemOf(error));
        return [];
      }
    }),
  );
}

export interface RefMove extends Ref {
  /** Where later pulls get it from. Undefined leaves that as it is. */
  origin?: RefRecord['origin'] | undefined;
  /** Throws to refuse the move, given what the ref has at the last moment. */
  check?(current: Checksum | null): void;
}

/**
 * Commits the transaction, then moves refs: all or, if a check refuses, none. Returns what each had before.
 * `readable` are commits that the caller has just read, which spares reading them again.
 */
export async function moveRefs(
  transaction: Transaction,
  moves: readonly RefMove[],
  options: OperationOptions,
  readable: readonly Checksum[] = [],
): Promise<(Checksum | null)[]> {
  const { repository } = transaction;
  await transaction.commit();
  return withStateLock(repository, options, async () => {
    const before = moves.map(({ name, commit, origin, check }) => {
      const current = currentCommit(repository, name);
      check?.(current);
      if (current && current !== commit) addGeneration(transaction, name, current, readable.includes(current));
      // With no ref, any record and history are what a removed one of this name left.
      const exists = current !== null || listCommitRefs(repository).includes(name);
      const record = exists ? readRefRecord(repository, name) : { origin: null, rolledBack: [] };
      writeRefRecord(transaction, name, {
        origin: origin === undefined ? record.origin : origin,
        rolledBack: record.rolledBack.filter((id) => id !== commit && id !== storedPart(repository, commit)?.commit),
      });
      if (!exists) removeLinks(repository, generationRefs(repository, name).map(streamRefPath));
      transaction.setRef(commitRef(name), commitEntry(commit));
      return current;
    });
    await transaction.commit();
    return before;
  });
}

/** Points `name` at a stored commit, whether or not it exists already. */
export async function tag(
  repository: Repository,
  revision: string,
  name: string,
  options: OperationOptions = {},
): Promise<Ref> {
  checkRefName(name);
  return withLock(repository, 'shared', options, async () => {
    const commit = resolveRevision(repository, revision);
    // A ref to a stream that cannot be read would stop every gc.
    readCommitStream(repository, commit);
    await transact(repository, (transaction) => moveRefs(transaction, [{ name, commit }], options));
    return { name, commit };
  });
}

/** Removes a ref, even a damaged one, with its generations, and returns its full name. Its files stay until gc. */
export function untag(repository: Repository, name: string, options: OperationOptions = {}): Promise<string> {
  return withLock(repository, 'shared', options, () =>
    withStateLock(repository, options, () => {
      const ref = resolveRef(repository, name);
      removeLinks(repository, [commitRef(ref), ...generationRefs(repository, ref)].map(streamRefPath));
      rmSync(refRecordPath(repository, ref), { force: true });
      return ref;
    }),
  );
}
