/*
 * Keeps the cache in step with the stored commits. Updates take no lock against each other: each writes a
 * whole new cache and swaps the ref, the last one wins, and the next indexes whatever that one missed.
 */

import { setImmediate } from 'node:timers/promises';
import { hasCode, ifPossible, problemOf } from '../../errors.js';
import type { Checksum, VerityDigest } from '../../formats/ids.js';
import type { MemoryBudget } from '../../native/memory-budget.js';
import { type OperationOptions, warn } from '../../operation.js';
import type { StoredCommit } from '../commits.js';
import { commitStreamDigest, listCommits } from '../commits.js';
import { removeLinks, streamRefPath } from '../links.js';
import { objectFault } from '../objects.js';
import { checkWritable, type Repository } from '../repository.js';
import { Transaction } from '../write/transaction.js';
import { CacheBuilder } from './builder.js';
import { CACHE_REF, cacheObjects, MAP_KINDS, readManifest, type StoredManifest, writeManifest } from './manifest.js';

export interface CacheChange {
  /** How many commits were read to make the new cache. Zero if it needed no change. */
  indexed: number;
  manifest: StoredManifest | null;
}

type CommitStreams = Map<VerityDigest, Checksum>;

export function listCommitStreams(repository: Repository): CommitStreams {
  const streams: CommitStreams = new Map();
  for (const id of listCommits(repository)) {
    ifPossible(() => {
      const digest = commitStreamDigest(repository, id);
      if (digest) streams.set(digest, id);
    });
  }
  return streams;
}

/** The commits that lookups will not find, for a caller that must not update the cache. */
export function unindexedCommits(repository: Repository): Checksum[] {
  const streams = listCommitStreams(repository);
  for (const digest of ifPossible(() => readManifest(repository))?.streams ?? []) streams.delete(digest);
  return [...streams.values()];
}

function warnOfDamage(options: OperationOptions, damage: string): void {
  warn(options, `rebuilding the cache, which is damaged: ${damage}`);
}

export interface IndexHints {
  /** What is known to be wrong with the cache, which is then rebuilt. */
  damage?: string | null;
  justStored?: StoredCommit | undefined;
  /** By default, what is free. */
  memory?: MemoryBudget | undefined;
}

/** Indexes the commits that the cache does not cover yet. */
export async function indexNewCommits(
  repository: Repository,
  options: OperationOptions,
  { damage = null, ...hints }: IndexHints = {},
): Promise<CacheChange> {
  const streams = listCommitStreams(repository);
  let manifest: StoredManifest | null = null;
  let problem = damage;
  try {
    manifest = readManifest(repository);
  } catch (error) {
    problem ??= problemOf(error);
  }
  if (problem === null) {
    const fresh = new Map(streams);
    for (const digest of manifest?.streams ?? []) fresh.delete(digest);
    try {
      return fresh.size === 0
        ? { indexed: 0, manifest }
        : await writeCache(repository, fresh, manifest, options, hints);
    } catch (error) {
      if (!hasCode(error, 'DAMAGED', 'MALFORMED')) throw error;
      problem = error.problem;
    }
  }
  warnOfDamage(options, problem);
  return writeCache(repository, streams, null, options, hints);
}

/** Why the cache cannot be trusted, or null. Reads all of it. */
export function findCacheDamage(repository: Repository): string | null {
  try {
    const manifest = readManifest(repository);
    for (const digest of manifest ? cacheObjects(manifest) : []) {
      const fault = objectFault(repository, digest);
      if (fault) return fault;
    }
    return null;
  } catch (error) {
    return problemOf(error);
  }
}

/** Whether the cache is one map of each kind over exactly these streams. */
export function isCompact(manifest: StoredManifest | null, streams: ReadonlyMap<VerityDigest, unknown>): boolean {
  if (!manifest) return streams.size === 0;
  const sameStreams =
    manifest.streams.length === streams.size && manifest.streams.every((digest) => streams.has(digest));
  return sameStreams && MAP_KINDS.every((kind) => manifest.maps[kind].length === 1);
}

/** One map of each kind, a fresh filter, and nothing from commits that are gone. Adds nothing before `ready`. */
export async function compact(
  repository: Repository,
  options: OperationOptions,
  ready?: Promise<void>,
): Promise<CacheChange> {
  const streams = listCommitStreams(repository);
  const damage = findCacheDamage(repository);
  if (damage !== null) warnOfDamage(options, damage);
  const manifest = damage === null ? readManifest(repository) : null;
  if (damage === null && isCompact(manifest, streams)) return { indexed: 0, manifest };
  return writeCache(repository, streams, null, options, { ready });
}

async function writeCache(
  repository: Repository,
  streams: CommitStreams,
  base: StoredManifest | null,
  options: OperationOptions,
  { ready, justStored, memory }: IndexHints & { ready?: Promise<void> | undefined },
): Promise<CacheChange> {
  checkWritable(repository);
  let transaction: Transaction | undefined;
  const begin = async (): Promise<Transaction> => {
    await ready;
    transaction ??= new Transaction(repository, undefined, 0, memory);
    return transaction;
  };

  const builder = new CacheBuilder(repository, base, begin);
  let indexed = 0;
  let manifest = base;
  try {
    for (const [digest, id] of streams) {
      if (await addOrSkip(() => builder.addCommit(id, digest, justStored), options)) indexed++;
    }
    if (!builder.isEmpty) {
      const built = await builder.build();
      manifest = await writeManifest(await begin(), built);
    }
    await transaction?.commit();
  } finally {
    builder.close();
    await transaction?.close({ keepStaging: false });
  }
  if (!manifest) removeLinks(repository, [streamRefPath(CACHE_REF)]);
  return { indexed, manifest };
}

async function addOrSkip(add: () => Promise<void>, options: OperationOptions): Promise<boolean> {
  // Lets signals in, and mappings that are closed go.
  await setImmediate();
  options.signal?.throwIfAborted();
  try {
    await add();
    return true;
  } catch (error) {
    if (!hasCode(error, 'DAMAGED', 'MALFORMED', 'LIMIT')) throw error;
    warn(options, `the cache leaves out a commit: ${error.message}`);
    return false;
  }
}

/** For commands whose real work is done or does not need the cache: its failure must not fail them. */
export async function tryCacheChange(
  options: OperationOptions,
  change: () => Promise<CacheChange>,
): Promise<CacheChange | null> {
  try {
    return await change();
  } catch (error) {
    warn(options, `cannot update the cache, so later pulls may download more: ${problemOf(error)}`);
    return null;
  }
}
