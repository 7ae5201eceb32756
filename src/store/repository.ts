import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import { CfstoreError, ifPresent, withContext } from '../errors.js';
import { DIGEST_SIZE } from '../formats/ids.js';
import { MiB } from '../formats/limits.js';
import { parseRepositoryMeta, type RepositoryMeta } from '../formats/repository/repository-meta.js';
import { readWhole, withDescriptor } from '../native/files.js';
import { measureVerity } from '../native/hashing.js';
import { checkStateVersion } from './state.js';

export const META_FILE = 'meta.json';

/** Plain data: it holds no descriptor and no lock, so it may be kept for any time and needs no closing. */
export interface Repository extends Readonly<RepositoryMeta> {
  /** Absolute. */
  readonly path: string;
  /** Whether every object has fs-verity enabled, so that the kernel checks each read. */
  readonly sealed: boolean;
}

/** `$CFSTORE_REPO`, or else where `cfsctl` looks. */
export function defaultRepositoryPath(): string {
  if (process.env.CFSTORE_REPO) return process.env.CFSTORE_REPO;
  if (process.geteuid?.() === 0 && existsSync('/sysroot')) return '/sysroot/composefs';
  return join(homedir(), '.var/lib/composefs');
}

export function openRepository(location: string = defaultRepositoryPath()): Repository {
  const repository = findRepository(location);
  if (repository) return repository;
  throw new CfstoreError(
    'NOT_A_REPOSITORY',
    `there is no repository at ${resolve(location)}`,
    'Name one with --repo, or create one with "cfstore init" or "cfstore pull".',
  );
}

/** Stands in for a repository that a dry run must not create. */
export function absentRepository(location: string = defaultRepositoryPath()): Repository {
  return { path: resolve(location), algorithm: 'sha256', imageVersion: 1, unknownFeatures: [], sealed: false };
}

export function findRepository(location: string = defaultRepositoryPath()): Repository | undefined {
  const path = resolve(location);
  const metaPath = join(path, META_FILE);
  const read = (fd: number): Repository => {
    const meta = parseRepositoryMeta(readWhole(fd, MiB));
    const measured = measureVerity(fd, metaPath);
    if (measured && measured.length !== 2 * DIGEST_SIZE[meta.algorithm]) {
      throw new CfstoreError('DAMAGED', 'it is sealed with another algorithm than it names');
    }
    checkStateVersion(path);
    return { path, ...meta, sealed: measured !== null };
  };
  try {
    return ifPresent(() => withDescriptor(metaPath, 'r', read));
  } catch (error) {
    throw withContext(error, `cannot open the repository of ${metaPath}`);
  }
}

export function checkWritable({ path, unknownFeatures }: Repository): void {
  if (unknownFeatures.length === 0) return;
  throw new CfstoreError(
    'UNSUPPORTED',
    `${path} is read-only to programs that do not know the feature ${unknownFeatures.join(', ')}`,
    'Use a newer cfstore.',
  );
}
