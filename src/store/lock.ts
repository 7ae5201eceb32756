import { closeSync, constants, existsSync, openSync } from 'node:fs';
import { sleep } from '../concurrency.js';
import { CfstoreError, classify, isSystemError } from '../errors.js';
import { tryLock, tryRecordLock } from '../native/files.js';
import { notify, type OperationOptions } from '../operation.js';
import { checkWritable, type Repository } from './repository.js';
import { stateDirectory, statePath } from './state.js';
import { withWritableSysroot } from './writable.js';

/** A blocking `flock` could be neither aborted nor timed out, and would hold a pool thread. */
const POLL_INTERVAL = 25;
/** The state lock is held for moments, so a wait this short is not worth a message. */
const QUIET_WAIT = 2000;

type LockMode = 'shared' | 'exclusive';

/**
 * Runs `work` under the `flock` on the repository's directory, which `cfsctl` takes too. Everything
 * shares it but gc. Each call has a descriptor of its own, so calls in one process exclude each other
 * just as processes do; for that reason, `work` must not take the lock again.
 */
export function withLock<T>(
  repository: Repository,
  mode: LockMode,
  options: OperationOptions,
  work: () => T | Promise<T>,
): Promise<T> {
  const holder = mode === 'shared' ? 'a gc' : 'another command';
  return holding(repository.path, mode, options, () => withWritableSysroot(repository.path, work), { holder });
}

/**
 * Serialises the short steps that read a ref or a remote's configuration and then replace it.
 * The caller holds the repository's lock.
 */
export async function withStateLock<T>(
  repository: Repository,
  options: OperationOptions,
  work: () => T | Promise<T>,
): Promise<T> {
  checkWritable(repository);
  // With no folder for it on a full disk, there is also nobody who could be holding it.
  const folder = existsSync(statePath(repository.path)) ? statePath(repository.path) : tryToCreateState(repository);
  return folder
    ? holding(folder, 'exclusive', options, work, { holder: 'another command', quietFor: QUIET_WAIT })
    : work();
}

function tryToCreateState({ path }: Repository): string | null {
  try {
    return stateDirectory(path);
  } catch (error) {
    if (isSystemError(error, 'ENOSPC', 'EDQUOT')) return null;
    throw error;
  }
}

interface LockDetails {
  /** Who is said to hold it. */
  holder: string;
  quietFor?: number;
  /** A record lock on a file, which is created, in place of a `flock` on a directory. */
  records?: boolean;
}

/** Runs `work` under a lock on any path. */
export async function holding<T>(
  path: string,
  mode: LockMode,
  options: OperationOptions,
  work: () => T | Promise<T>,
  { holder, quietFor = 0, records = false }: LockDetails,
): Promise<T> {
  let fd: number | undefined;
  try {
    options.signal?.throwIfAborted();
    fd = openSync(path, records ? constants.O_RDWR | constants.O_CREAT : 'r', 0o660);
    const take = records ? tryRecordLock : tryLock;
    const since = performance.now() + quietFor;
    for (let announced = false; !take(fd, mode); await sleep(POLL_INTERVAL, options.signal)) {
      const waited = performance.now() - since;
      if (waited >= 0 && !announced) notify(options, `waiting for the lock on ${path}, which ${holder} holds`);
      announced ||= waited >= 0;
      if (waited >= 1000 * (options.lockTimeout ?? Number.POSITIVE_INFINITY)) {
        throw new CfstoreError(
          'LOCKED',
          `${holder} still holds the lock on ${path}`,
          'Try again later, or raise --lock-timeout.',
        );
      }
    }
    return await work();
  } catch (error) {
    throw classify(error);
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
}
