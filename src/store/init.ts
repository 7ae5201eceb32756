import { randomUUID } from 'node:crypto';
import { existsSync, readdirSync, rmSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { CfstoreError, isSystemError, withContext } from '../errors.js';
import type { Algorithm } from '../formats/ids.js';
import { encodeRepositoryMeta } from '../formats/repository/repository-meta.js';
import { makeDirectories, syncPath } from '../native/files.js';
import { renameIfAbsent } from '../native/mover.js';
import { foreignOwnerOf } from '../native/owner.js';
import type { Options } from '../options/table.js';
import { defaultRepositoryPath, findRepository, META_FILE, openRepository, type Repository } from './repository.js';
import { accessPath, withWritableSysroot } from './writable.js';
import { Ingest } from './write/ingest.js';

const TEMPORARY_PREFIX = `.${META_FILE}-`;

export type InitOptions = Options<'init'>;

export interface InitResult {
  repository: Repository;
  created: boolean;
}

/** Creates a repository, or opens the one that is there if it agrees with `options`. */
export async function initRepository(
  location: string = defaultRepositoryPath(),
  options: InitOptions = {},
): Promise<InitResult> {
  const path = resolve(location);
  let created = false;
  if (!findRepository(path)) {
    try {
      created = await withWritableSysroot(path, () => create(accessPath(path), options));
    } catch (error) {
      throw withContext(error, `cannot create a repository at ${path}`);
    }
  }
  const repository = openRepository(path);
  checkAgreement(repository, options);
  return { repository, created };
}

/** False if another process got there first. */
async function create(path: string, { algorithm = 'sha256', verity = 'auto' }: InitOptions): Promise<boolean> {
  makeDirectories(dirname(path));
  makeDirectories(path, 0o700);
  const foreign = readdirSync(path).filter((name) => name !== 'lost+found' && !name.startsWith(TEMPORARY_PREFIX));
  if (existsSync(join(path, META_FILE))) return false;
  // gc would take someone else's objects/ for garbage.
  if (foreign.length > 0) {
    const remedy = foreign.includes('streams')
      ? 'If it is an old composefs repository, run any cfsctl command on it once to upgrade it.'
      : 'Name a new or empty directory with --repo.';
    throw new CfstoreError('NOT_A_REPOSITORY', `the directory is not empty, and has no ${META_FILE}`, remedy);
  }

  const temporary = join(path, TEMPORARY_PREFIX + randomUUID());
  try {
    await writeMeta(temporary, algorithm, verity);
    syncPath(temporary);
    const created = renameIfAbsent(temporary, join(path, META_FILE));
    syncPath(path);
    return created;
  } finally {
    rmSync(temporary, { force: true });
  }
}

/** Whether this file is sealed is what makes the repository a sealed one. */
async function writeMeta(path: string, algorithm: Algorithm, verity: InitOptions['verity']): Promise<void> {
  const bytes = encodeRepositoryMeta(algorithm);
  const spec = {
    path,
    header: null,
    size: bytes.length,
    deflated: false,
    algorithm,
    seal: verity !== 'off',
    owner: foreignOwnerOf(dirname(path)),
  };
  try {
    await new Ingest().whole(spec, bytes);
  } catch (error) {
    if (!isSystemError(error) || error.syscall !== 'seal' || error.code === 'ENOSPC') throw error;
    if (verity === 'auto') return writeMeta(path, algorithm, 'off');
    throw new CfstoreError(
      'UNSUPPORTED',
      `its filesystem cannot enable fs-verity (${error.code})`,
      'On ext4, run "tune2fs -O verity DEVICE"; the kernel needs CONFIG_FS_VERITY. Or pass --verity auto.',
    );
  }
}

function checkAgreement({ path, algorithm, sealed }: Repository, options: InitOptions): void {
  const conflict = (fact: string): CfstoreError =>
    new CfstoreError(
      'UNSUPPORTED',
      `the repository at ${path} ${fact}, and that cannot change`,
      'Create another with --repo.',
    );
  if (options.algorithm && options.algorithm !== algorithm) throw conflict(`uses ${algorithm}`);
  if (options.verity === 'require' && !sealed) throw conflict('does not use fs-verity');
  if (options.verity === 'off' && sealed) throw conflict('uses fs-verity');
}
