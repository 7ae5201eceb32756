/* `mount --on-demand`: mounts a remote's commit from its index or, where that cannot be, pulls it and mounts it. */

import { closeSync, openSync, realpathSync } from 'node:fs';
import { release } from 'node:os';
import { dirname, join } from 'node:path';
import { CfstoreError, hasCode, ifPossible, problemOf, withContext } from '../../errors.js';
import { INDEX_ALGORITHM } from '../../formats/on-demand-index.js';
import { withDescriptor } from '../../native/files.js';
import { MemoryBudget } from '../../native/memory-budget.js';
import { notify, warn } from '../../operation.js';
import { pull } from '../../pull/pull.js';
import { parseWanted, splitRefspec, type Target } from '../../pull/targets.js';
import { listRemoteNames, unknownRemote } from '../../remote/config/files.js';
import { locateRemote } from '../../remote/config/locate.js';
import { commandLine } from '../../store/command-line.js';
import { identityOf, readMountRecord } from '../../store/in-use/records.js';
import { withLock } from '../../store/lock.js';
import { ObjectFile } from '../../store/objects.js';
import {
  isAbandoned,
  keyOf,
  listPending,
  newServerName,
  PENDING_FOLDER,
  type PendingCommit,
  readPending,
} from '../../store/pending.js';
import { currentCommit } from '../../store/refs/ref-names.js';
import { checkWritable, type Repository } from '../../store/repository.js';
import { defaultReserve } from '../../store/write/space.js';
import { abbreviate, quote } from '../../text.js';
import { isKernelAtLeast } from '../kernel.js';
import type { MountOptions, MountResult } from '../mount.js';
import { imagesMountedAt } from '../placement.js';
import type { OpenImage } from '../prepare.js';
import { existingDirectory } from '../settings.js';
import { mayMount } from '../unmount.js';
import { fetchIndex, type Offer, type PullFirst, unusableIndex } from './fetch-index.js';
import { ServerProcess } from './launch.js';
import { reopenPending, storePending } from './prepare.js';

/** With something stored to mount, the source gets only this many seconds to come back. */
const SHORT_RETRY_TIME = 2;

type Result = MountResult<MountResult['commit'] | null>;

/** The two ways to finish, with the caller's flags. */
export interface Mounter {
  stored(revision: string, options: MountOptions): Promise<Result>;
  /** The caller holds the lock. It closes the image. */
  opened(image: OpenImage, options: MountOptions): Promise<Result>;
}

interface Job {
  repository: Repository;
  remote: string;
  /** As it was typed, perhaps with `@COMMIT`. */
  ref: string;
  /** The local ref, and the commit if one was named. */
  name: string;
  commit: Target['commit'];
  target: string;
  options: MountOptions;
  mounter: Mounter;
}

export async function mountOnDemand(
  repository: Repository,
  source: string,
  directory: string,
  given: MountOptions,
  mounter: Mounter,
): Promise<Result> {
  const wanted = parseSource(repository, source, given);
  const target = existingDirectory(directory);
  const abandoned = abandonedAt(repository, target, wanted);
  const options = { ...given, replace: given.replace || abandoned !== undefined };
  const job = { ...wanted, repository, target, options, mounter };
  const obstacle = findObstacle(job);
  try {
    const outcome = obstacle
      ? { reason: obstacle }
      : await withLock(repository, 'shared', options, () => mountLazily(job, given.replace ? undefined : abandoned));
    if (!('reason' in outcome)) return outcome;
    if (outcome.reason) warn(options, `${outcome.reason}; pulling it first`);
    if (options.record) warn(options, `nothing is recorded in ${options.record}`);
    await pull(repository, job.remote, [job.ref], options);
  } catch (error) {
    if (!hasCode(error, 'NETWORK') || !hasStored(job)) throw error;
    warn(options, `${problemOf(error)}; mounting what ${job.name} has`);
  }
  return mounter.stored(job.name, options);
}

/** It asks no server. */
export function parseSource(
  repository: Repository,
  source: string,
  options: MountOptions,
): Pick<Job, 'remote' | 'ref' | 'name' | 'commit'> {
  const [remote, [ref]] = splitRefspec(repository, source, []);
  if (ref === undefined) {
    const remedy = 'Add its remote with "cfstore remote add", and write it like origin:os/base.';
    throw new CfstoreError('USAGE', '--on-demand takes REMOTE:REF', remedy);
  }
  if (!listRemoteNames(repository).includes(remote)) throw unknownRemote(repository, remote);
  const listing = commandLine(repository, ['remote', 'refs', remote]);
  const [target] = parseWanted(repository, locateRemote(repository, remote, options), [ref], {}, listing).targets;
  if (!target?.name)
    throw new CfstoreError('USAGE', `${quote(source)} names no ref`, 'Name one, as REF or REF@COMMIT.');
  return { remote, ref, name: target.name, commit: target.commit };
}

function findObstacle({ repository, target, options }: Job): string | undefined {
  if (!mayMount()) return 'only root can mount on demand';
  if (options.fuse) return 'a mount through FUSE cannot be on demand';
  if (!isKernelAtLeast(6, 5)) return `mounting on demand needs Linux 6.5, and this is ${release()}`;
  if (!ifPossible(() => withDescriptor('/dev/fuse', 'r+', () => true))) return 'mounting on demand needs /dev/fuse';
  if (repository.algorithm !== INDEX_ALGORITHM) return `mounting on demand needs a ${INDEX_ALGORITHM} repository`;
  const covers = (path: string): boolean => `${realpathSync(path)}/`.startsWith(join(target, '/'));
  if (covers(repository.path) || covers(process.execPath))
    return `a mount on ${target} would cover what its own server needs`;
  return undefined;
}

/** The commit of an on-demand mount of this ref, if that is what is at `target` and its server has gone. */
function abandonedAt(
  repository: Repository,
  target: string,
  { name, commit }: Pick<Job, 'name' | 'commit'>,
): PendingCommit | undefined {
  const [top] = imagesMountedAt(target);
  const record = top && readMountRecord(top);
  if (record?.repository !== identityOf(repository.path) || record.ref !== name) return undefined;
  const isWanted = isAbandoned(repository, record) && (commit ?? record.commit) === record.commit;
  return isWanted ? readPending(repository, dirname(record.server as string)) : undefined;
}

function hasStored({ repository, name, commit }: Job): boolean {
  const current = currentCommit(repository, name);
  return current !== null && (commit ?? current) === current;
}

/** What was last mounted on demand for this ref, unless the ref has moved since. */
function findEarlier({ repository, name, commit }: Job): PendingCommit | undefined {
  const current = currentCommit(repository, name);
  return listPending(repository).find(
    (pending) => pending.name === name && pending.previous === current && (commit ?? pending.commit) === pending.commit,
  );
}

async function mountLazily(job: Job, abandoned: PendingCommit | undefined): Promise<Result | PullFirst> {
  const { repository, remote, ref, name, target, options } = job;
  checkWritable(repository);
  const recordFd = options.record === undefined ? undefined : openRecord(options.record);
  let server: ServerProcess | undefined;
  const launch = (): ServerProcess => {
    server ??= new ServerProcess(target, recordFd);
    return server;
  };
  try {
    // Programs that still have the abandoned mount get their files from objects/, so its own commit is the one to go on with.
    let offer: Offer | PullFirst | null = abandoned ? reopenPending(repository, abandoned) : null;
    if (offer) notify(options, `the server of ${target} had gone; starting it again`);
    const earlier = findEarlier(job);
    const retryTime = options.retryTime ?? (earlier || hasStored(job) ? SHORT_RETRY_TIME : undefined);
    try {
      const request = {
        remote,
        ref,
        evenIfStored: recordFd !== undefined,
        latest: findEarlier({ ...job, commit: null }),
        onFetching: launch,
      };
      offer ??= await fetchIndex(repository, request, { ...options, retryTime });
    } catch (error) {
      if (!hasCode(error, 'NETWORK')) throw error;
      offer = earlier ? reopenPending(repository, earlier) : null;
      if (!offer) throw error;
      warn(options, `${problemOf(error)}; going on with ${abbreviate(offer.pending.commit)}, which was mounted last`);
    }
    if ('reason' in offer) return offer;
    launch();
    const pending = await storePending(repository, offer, options).catch((error) =>
      hasCode(error, 'MALFORMED', 'LIMIT') ? unusableIndex(name, error) : Promise.reject(error),
    );
    return 'reason' in pending ? pending : await serveAndMount(job, pending, launch());
  } finally {
    server?.close();
    if (recordFd !== undefined) closeSync(recordFd);
  }
}

function openRecord(path: string): number {
  try {
    return openSync(path, 'w');
  } catch (error) {
    throw withContext(error, 'cannot record');
  }
}

async function serveAndMount(job: Job, pending: PendingCommit, process: ServerProcess): Promise<Result> {
  const { repository, options, mounter } = job;
  const { concurrency, timeout, limitRate, fetchTimeout = null, background = true } = options;
  const { name, config } = locateRemote(repository, job.remote, options);
  const { bytes: memory } = new MemoryBudget(options.memory);
  const [server, isRecording] = [newServerName(keyOf(pending)), options.record !== undefined];
  const progress = await process.start({
    repository,
    pending,
    server,
    remote: { name, config: [...config] },
    // JSON has no Infinity. The server's budget is fixed now, so that no open fails for what others use later.
    network: Object.fromEntries(
      Object.entries({ concurrency, timeout, limitRate, memory }).filter(([, value]) => Number.isFinite(value)),
    ),
    reserve: options.reserve ?? defaultReserve(),
    background,
    fetchTimeout,
    isRecording,
  });
  // Not `pendingPath`: a layer has to be on an attached mount, which the way into a read-only /sysroot is not.
  const late = join(repository.path, 'cfstore', PENDING_FOLDER, server, 'late');
  const lazy = { triggerFd: process.triggerFd, late, hearsAll: isRecording, server };
  const { commit, image } = pending;
  const opened = { ref: job.name, commit, image, fd: ObjectFile.checked(repository, image).fd, lazy };
  return { ...(await mounter.opened(opened, { ...options, fuse: false })), onDemand: progress };
}
