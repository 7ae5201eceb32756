import { forEachConcurrently } from '../concurrency.js';
import { addon, errnoName, type RawHashes, systemError } from './addon.js';
import { WORK_THREADS } from './threads.js';

export type Algorithm = 'sha256' | 'sha512';

/** The SHA-256 that names an OSTree object, in lower-case hex. */
export type Checksum = string & { readonly __brand: 'Checksum' };

/** The fs-verity digest that names an object in a composefs repository, in lower-case hex. */
export type VerityDigest = string & { readonly __brand: 'VerityDigest' };

/** The kernel's numbers, which composefs uses too. */
export const ALGORITHM_ID: Readonly<Record<Algorithm, number>> = { sha256: 1, sha512: 2 };
export const DIGEST_SIZE: Readonly<Record<Algorithm, number>> = { sha256: 32, sha512: 64 };

const BATCH_FILES = 64;

export interface FileHashes {
  digest: VerityDigest;
  /** Null unless an OSTree header was given. */
  checksum: Checksum | null;
  size: number;
  /** The bytes themselves, for a file that was ingested without a path. */
  content: Buffer | null;
}

export function toHashes([digest, checksum, size, content]: RawHashes): FileHashes {
  return { digest: digest as VerityDigest, checksum: checksum as Checksum | null, size, content };
}

export function verityDigest(bytes: Uint8Array, algorithm: Algorithm): VerityDigest {
  return verityDigestOfChunks([bytes], algorithm);
}

export function verityDigestOfChunks(chunks: Iterable<Uint8Array>, algorithm: Algorithm): VerityDigest {
  const iterator = chunks[Symbol.iterator]();
  return addon().verityDigest(() => iterator.next().value, ALGORITHM_ID[algorithm]) as VerityDigest;
}

/** The digest that the kernel enforces on an open file, or null if it has no fs-verity. */
export function measureVerity(fd: number, path: string): VerityDigest | null {
  const result = addon().measureVerity(fd);
  if (typeof result === 'string') return result as VerityDigest;
  if (['ENODATA', 'ENOTTY', 'ENOTSUP'].includes(errnoName(result))) return null;
  throw systemError(result, 'measure fs-verity of', path);
}

export interface HashRequest {
  path: string | Buffer;
  /** What OSTree hashes before the content. */
  header?: Uint8Array;
}

export type HashResult = FileHashes | NodeJS.ErrnoException;

export interface HashJob<Item> {
  algorithm: Algorithm;
  signal?: AbortSignal | undefined;
  requestFor(item: Item): HashRequest;
  /** A file that cannot be read gets its error. Throwing ends the job. */
  onResult(item: Item, result: HashResult): void;
}

/** Reads and hashes a file for each item, on all cores. Only a few requests and results exist at a time. */
export function hashEach<Item>(
  items: ArrayLike<Item>,
  { algorithm, signal, requestFor, onResult }: HashJob<Item>,
): Promise<void> {
  const hashBatch = async (first: number): Promise<void> => {
    const length = Math.min(BATCH_FILES, items.length - first);
    const requests = Array.from({ length }, (_, index) => requestFor(items[first + index] as Item));
    const paths = requests.map(({ path }) => path);
    const headers = requests.map(({ header }) => header ?? null);
    (await addon().hashFiles(paths, headers, ALGORITHM_ID[algorithm])).forEach((raw, index) => {
      const result = typeof raw === 'number' ? systemError(raw, 'read', String(paths[index])) : toHashes(raw);
      onResult(items[first + index] as Item, result);
    });
  };
  const firsts = Array.from({ length: Math.ceil(items.length / BATCH_FILES) }, (_, batch) => batch * BATCH_FILES);
  return forEachConcurrently(firsts, WORK_THREADS, hashBatch, signal);
}

/** The same for requests that are at hand. The results are in their order. */
export async function hashFiles(
  requests: readonly HashRequest[],
  algorithm: Algorithm,
  signal?: AbortSignal,
): Promise<HashResult[]> {
  const results: HashResult[] = new Array(requests.length);
  await hashEach([...requests.keys()], {
    algorithm,
    signal,
    requestFor: (index) => requests[index] as HashRequest,
    onResult(index: number, result: HashResult): void {
      results[index] = result;
    },
  });
  return results;
}
