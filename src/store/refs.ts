import type { Checksum } from '../formats/ids.js';
import type { OperationOptions } from '../operation.js';
import { commitEntry, readCommitStream } from './commits.js';
import { removeLinks, streamRefPath } from './links.js';
import { withLock } from './lock.js';
import { checkRefName, commitRef, listCommitRefs, readRefCommit } from './ref-names.js';
import { checkWritable, type Repository } from './repository.js';
import { resolveRef, resolveRevision } from './revisions.js';
import { type Transaction, transact } from './transaction.js';

export interface Ref {
  name: string;
  commit: Checksum;
}

export function listRefs(repository: Repository, options: OperationOptions = {}): Promise<Ref[]> {
  return withLock(repository, 'shared', options, () => readRefs(repository));
}

export function readRefs(repository: Repository): Ref[] {
  return listCommitRefs(repository).flatMap((name) => {
    const commit = readRefCommit(repository, commitRef(name));
    return commit ? { name, commit } : [];
  });
}

export function moveRef(transaction: Transaction, name: string, commit: Checksum): void {
  transaction.setRef(commitRef(name), commitEntry(commit));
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
    await transact(repository, (transaction) => moveRef(transaction, name, commit));
    return { name, commit };
  });
}

/** Removes a ref, even a damaged one, and returns its full name. Its files stay until gc. */
export function untag(repository: Repository, name: string, options: OperationOptions = {}): Promise<string> {
  return withLock(repository, 'shared', options, () => {
    checkWritable(repository);
    const ref = resolveRef(repository, name);
    removeLinks(repository, [streamRefPath(commitRef(ref))]);
    return ref;
  });
}
