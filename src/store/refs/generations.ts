/*
 * A ref's earlier commits: `streams/refs/cfstore/history/NAME/TIME`, where TIME is when the ref left that
 * commit, in milliseconds. They are refs so that `cfsctl gc` keeps them too.
 */
import { basename } from 'node:path';
import { ifPossible } from '../../errors.js';
import type { Checksum } from '../../formats/ids.js';
import { commitEntry, commitOfEntry, readCommitStream } from '../commits.js';
import { listRefNames, readRef } from '../links.js';
import type { Repository } from '../repository.js';
import type { Transaction } from '../write/transaction.js';
import { currentCommit, flattenName, generationOwner, HISTORY_FOLDER, listCommitRefs } from './ref-names.js';

/** How many of each ref gc keeps. */
export const DEFAULT_GENERATIONS = 1;

export interface Generation {
  /** Under `streams/refs/`. */
  ref: string;
  commit: Checksum;
  replacedAt: number;
}

/** Every link in a ref's history, newest first. */
export function generationRefs(repository: Repository, name: string): string[] {
  return listRefNames(repository, 'streams', `${HISTORY_FOLDER}/${flattenName(name)}`).reverse();
}

/** Newest first, each commit once, and without the one that the ref has now. A crash can leave such repeats. */
export function listGenerations(repository: Repository, name: string): Generation[] {
  const seen = new Set([currentCommit(repository, name), null]);
  return generationRefs(repository, name).flatMap((ref) => {
    const commit = commitOfEntry(readRef(repository, 'streams', ref) ?? '');
    if (!commit || seen.has(commit)) return [];
    seen.add(commit);
    return { ref, commit, replacedAt: Number(basename(ref)) };
  });
}

/** The caller holds the state lock. */
export function addGeneration(transaction: Transaction, name: string, commit: Checksum, isReadable = false): void {
  const { repository } = transaction;
  // A commit that cannot be read is no generation: nobody could roll back to it, and as a root it would stop gc.
  if (!isReadable && !ifPossible(() => readCommitStream(repository, commit))) return;
  // The order must hold even if the clock is set back.
  const time = Math.max(Date.now(), 1 + (Number(basename(generationRefs(repository, name)[0] ?? '')) || 0));
  transaction.setRef(`${HISTORY_FOLDER}/${flattenName(name)}/${String(time).padStart(15, '0')}`, commitEntry(commit));
}

/** All but the newest `keep` of each ref, and all of a ref that is gone. */
export function expiredGenerations(repository: Repository, keep: number): string[] {
  const all = listRefNames(repository, 'streams', HISTORY_FOLDER);
  const owners = new Set(all.map(generationOwner));
  const names = listCommitRefs(repository).filter((name) => owners.has(name));
  const kept = new Set(names.flatMap((name) => listGenerations(repository, name).slice(0, keep)).map(({ ref }) => ref));
  return all.filter((ref) => !kept.has(ref));
}
