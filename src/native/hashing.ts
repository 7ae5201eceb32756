import { inGroups } from '../concurrency.js';
import { addon, errnoName, type RawHashes, systemError } from './addon.js';
import { runBatches } from './threads.js';

export type Algorithm = 'sha256' | 'sha512';

/** The SHA-256 that names an OSTree object, in lower-case hex. */
export type Checksum = string & { readonly __brand: 'Checksum' };

/** The fs-verity digest that names an object in a composefs repository, in lower-case hex. */
export type VerityDigest = string & { readonly __brand: 'VerityDigest' };

/** The kernel's numbers, which composefs uses too. */
export const ALGORITHM_ID: Readonly<Record<Algorithm, number>> = { sha256: 1, sha512: 2 };
export const DIGEST_SIZE: Readonly<Record<Algorithm, number>> = { sha256: 32, sha512: 64 };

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
  return addon().verityDigest(bytes, ALGORITHM_ID[algorithm]) as VerityDigest;
}

/** The digest that the kernel enforces on an open file, or null if it has no fs-verity. */
export function measureVerity(fd: number, path: string): VerityDigest | null {
  const result = addon().measureVerity(fd);
  if (typeof result === 'string') return result as VerityDigest;
  if (['ENODATA', 'ENOTTY', 'ENOTSUP'].includes(errnoName(result))) return null;
  throw systemError(result, 'measure fs-verity of', path);
}

export interface HashRequest {
  path: string;
  /** What OSTree hashes before the content. */
  header?: Uint8Array;
}

/** Reads and hashes files on all cores. A file that cannot be read gets its error in place of a result. */
export function hashFiles(
  requests: readonly HashRequest[],
  algorithm: Algorithm,
  signal?: AbortSignal,
): Promise<(FileHashes | NodeJS.ErrnoException)[]> {
  const hashGroup = async (group: HashRequest[]): Promise<(FileHashes | NodeJS.ErrnoException)[]> => {
    const paths = group.map(({ path }) => path);
    const headers = group.map(({ header }) => header ?? null);
    const results = await addon().hashFiles(paths, headers, ALGORITHM_ID[algorithm]);
    return results.map((raw, index) =>
      typeof raw === 'number' ? systemError(raw, 'read', paths[index]) : toHashes(raw),
    );
  };
  return runBatches(inGroups(requests, 64), hashGroup, signal);
}
