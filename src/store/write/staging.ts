/* `cfstore/staging/`: where files wait until they are on the disk. Each folder is locked by its one writer. */

import {
  closeSync,
  fstatSync,
  mkdtempSync,
  openSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { join, resolve } from 'node:path';
import { ifPresent } from '../../errors.js';
import { regularFileSize, tryLock } from '../../native/files.js';
import { asOwnerOf } from '../../native/owner.js';
import { removeMany } from '../../native/remover.js';
import type { Repository } from '../repository.js';
import { makeFolder, readStateFile, stateDirectory, statePath } from '../state.js';

const STAGING = 'staging';
const TARGETS = 'targets';

export function stagingPath(repository: Repository, name = ''): string {
  return statePath(repository.path, STAGING, name);
}

export interface StagingFolder {
  path: string;
  /** Whether a later run will look here. */
  resumable: boolean;
  release(): void;
}

/**
 * The folder for `resumeKey` with whatever an earlier run left in it; a new one if that is in use or there is no key.
 * A key may be an absolute path, for a writer that does not hold the lock and so must stay out of gc's way.
 */
export function claimStaging(repository: Repository, resumeKey?: string): StagingFolder {
  const root = stateDirectory(repository.path, STAGING);
  if (resumeKey !== undefined) {
    const path = resolve(root, resumeKey);
    makeFolder(repository.path, path);
    const fd = ifPresent(() => openSync(path, 'r'));
    if (fd !== undefined) {
      // Its last user may have removed the folder between our opening and locking it.
      if (tryLock(fd, 'exclusive') && fstatSync(fd).ino === ifPresent(() => statSync(path).ino)) {
        return { path, resumable: true, release: () => closeSync(fd) };
      }
      closeSync(fd);
    }
  }
  return {
    path: asOwnerOf(repository.path, () => mkdtempSync(join(root, 'tmp-'))),
    resumable: false,
    release: () => {},
  };
}

export async function removeStaging(path: string): Promise<void> {
  await removeMany(readdirSync(path).map((name) => join(path, name)));
  rmSync(path, { recursive: true, force: true });
}

export interface Leftover {
  path: string;
  resumable: boolean;
  bytes: number;
  /** When a file was last added, in milliseconds since the epoch. */
  modified: number;
}

/** Under the exclusive lock, every folder is one that a failed or killed command left. */
export function listStaging(repository: Repository): Leftover[] {
  const root = stagingPath(repository);
  return (ifPresent(() => readdirSync(root)) ?? []).flatMap((name) => {
    const path = join(root, name);
    const describe = (): Leftover => ({
      path,
      resumable: !name.startsWith('tmp-'),
      bytes: readdirSync(path).reduce((sum, file) => sum + (regularFileSize(join(path, file)) ?? 0), 0),
      modified: statSync(path).mtimeMs,
    });
    return ifPresent(describe) ?? [];
  });
}

export interface InterruptedPull {
  /** The refs or commits that it was pulling. */
  targets: string[];
  /** What it has fetched, and the same pull will not fetch again. */
  bytes: number;
  /** When it last got anything, in Unix seconds. */
  time: number;
}

export function recordTargets({ path }: StagingFolder, targets: readonly string[]): void {
  asOwnerOf(path, () => writeFileSync(join(path, TARGETS), targets.join('\n')));
}

/** A folder that is locked has a running pull. Trying the lock would make one that starts just then begin anew. */
export function listInterruptedPulls(repository: Repository): InterruptedPull[] {
  const locks = ifPresent(() => readFileSync('/proc/locks', 'latin1')) ?? '';
  const isLocked = (path: string): boolean =>
    new RegExp(`FLOCK .* WRITE .*:${ifPresent(() => statSync(path, { bigint: true }).ino)} `).test(locks);
  return listStaging(repository)
    .filter(({ path, resumable }) => resumable && !isLocked(path))
    .map(({ path, bytes, modified }) => ({
      targets: readStateFile(join(path, TARGETS))?.toString().split('\n') ?? [],
      bytes,
      time: Math.floor(modified / 1000),
    }));
}
