import { closeSync, openSync } from 'node:fs';
import { sleep } from '../concurrency.js';
import { CfstoreError, classify } from '../errors.js';
import { tryLock } from '../native/files.js';
import { notify, type OperationOptions } from '../operation.js';
import type { Repository } from './repository.js';

/** A blocking `flock` could be neither aborted nor timed out, and would hold a pool thread. */
const POLL_INTERVAL = 25;

/**
 * Runs `work` under the `flock` on the repository's directory, which `cfsctl` takes too. Everything
 * shares it but gc. Each call has a descriptor of its own, so calls in one process exclude each other
 * just as processes do; for that reason, `work` must not take the lock again.
 */
export async function withLock<T>(
  repository: Repository,
  mode: 'shared' | 'exclusive',
  options: OperationOptions,
  work: () => T | Promise<T>,
): Promise<T> {
  let fd: number | undefined;
  try {
    options.signal?.throwIfAborted();
    fd = openSync(repository.path, 'r');
    if (!tryLock(fd, mode)) await waitForLock(fd, repository, mode, options);
    return await work();
  } catch (error) {
    throw classify(error);
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
}

async function waitForLock(
  fd: number,
  { path }: Repository,
  mode: 'shared' | 'exclusive',
  options: OperationOptions,
): Promise<void> {
  const holder = mode === 'shared' ? 'a gc' : 'another command';
  const deadline = performance.now() + 1000 * (options.lockTimeout ?? Number.POSITIVE_INFINITY);
  notify(options, `waiting for the lock on ${path}, which ${holder} holds`);
  do {
    if (performance.now() >= deadline) {
      throw new CfstoreError(
        'LOCKED',
        `${holder} still holds the lock on ${path}`,
        'Try again later, or raise --lock-timeout.',
      );
    }
    await sleep(POLL_INTERVAL, options.signal);
  } while (!tryLock(fd, mode));
}
