/* `publish` and `promote`: their options, and taking a turn at the destination. */

import { setMaxListeners } from 'node:events';
import { CfstoreError, withContext } from '../errors.js';
import type { DeltaName } from '../formats/delta/names.js';
import type { Checksum } from '../formats/ids.js';
import { notify } from '../operation.js';
import type { Options } from '../options/table.js';
import { bareRef } from '../pull/targets.js';
import { withLock } from '../store/lock.js';
import type { Repository } from '../store/repository.js';
import { quote } from '../text.js';
import { Archive, checkDestination } from './archive.js';
import { type MadeDelta, parseStrategies } from './deltas.js';
import { readPathList } from './on-demand/prefetch.js';
import type { Pruned } from './prune.js';
import { checkPublishable, chooseReleases, storedRefs } from './selection.js';
import { Signers } from './signing.js';
import { openStorage } from './storage/open.js';
import { type Storage, type Turn, wasOvertaken } from './storage/storage.js';
import { checkMetadataOptions } from './summary/metadata.js';
import { type Job, Update } from './update.js';

/** How often a job starts over when another has taken it for dead. */
const MAX_RESTARTS = 3;

export type DestinationOptions = Options<'destination'> & Pick<Options<'publish'>, 'deltas'>;

export type PublishOptions = Options<'publish'>;

export type PromoteOptions = Options<'promote'>;

export interface PublishResult {
  destination: string;
  /** If set, nothing was changed, and the rest says what would have been. */
  dryRun: boolean;
  /** The refs that were named, or with none named, all. `source` is the commit that this run made `commit` of. */
  refs: { name: string; commit: Checksum; previous: Checksum | null; newObjects: number; source?: Checksum }[];
  /** Those that were asked for, or have moved with their refs. */
  aliases: { name: string; target: string; commit: Checksum }[];
  /** The commit is null for a ref whose file was damaged or already gone. */
  withdrawn: { name: string; commit: Checksum | null }[];
  /** Those that this run compiled. */
  deltas: MadeDelta[];
  /** Those that a promotion made of others' parts. */
  reusedDeltas: DeltaName[];
  newBags: number;
  written: { files: number; bytes: number };
  summaryChanged: boolean;
  pruned: Pruned | null;
}

/**
 * Writes stored refs, each `NAME` or `REV=REF`, into an archive repository: a folder, or `s3://BUCKET/PREFIX`. With no
 * names, and without `all`, it works on the refs that are there. `repository` may then be null, unless `withdrawMissing`
 * is set.
 */
export async function publish(
  repository: Repository | null,
  destination: string,
  names: readonly string[] = [],
  options: PublishOptions = {},
): Promise<PublishResult> {
  const aliases = checkOptions(options);
  const prefetch = options.prefetch === undefined ? undefined : readPathList(options.prefetch);
  const readsStore = names.length > 0 || options.all || options.withdrawMissing;
  if (readsStore && !repository) throw new CfstoreError('USAGE', 'there is no repository to publish from');
  return withDestination(destination, options, (storage, signers, signal) => {
    const job: Job = { repository, releases: new Map(), promotion: null, aliases, onlyThese: null, signers, prefetch };
    if (!repository || !readsStore) return run(storage, job, { ...options, signal });
    if (storage.directory === repository.path)
      throw new CfstoreError('USAGE', 'the destination is the repository itself');
    return withLock(repository, 'shared', options, () => {
      const releases = chooseReleases(repository, names, options);
      const both = [...aliases.keys()].find((alias) => releases.get(alias)?.isNamed);
      if (both) throw new CfstoreError('USAGE', `${quote(both)} cannot be both published and made an alias`);
      for (const alias of aliases.keys()) releases.delete(alias);
      const onlyThese = options.withdrawMissing ? storedRefs(repository).map(bareRef) : null;
      return run(storage, { ...job, releases, onlyThese }, { ...options, signal });
    });
  });
}

/**
 * Makes what the destination has as `from` the head of its ref `to`: a new commit of the same tree, bound to `to`, whose
 * parent is the last head. `from` is a ref, `REF@COMMIT` to insist that the ref is at that commit, or a whole commit id.
 * It needs no repository, and moves no file's content unless `deltas` asks for some to be compiled.
 */
export async function promote(
  destination: string,
  from: string,
  to: string,
  options: PromoteOptions = {},
): Promise<PublishResult> {
  const { bindRef = [], deltas = ['none'] } = options;
  for (const ref of [to, ...bindRef]) checkPublishable(ref, {});
  if (from.split('@')[0] === to) throw new CfstoreError('USAGE', `${quote(to)} cannot be promoted to itself`);
  const [{ enginesOf, withOptions }, { Verifier }] = await Promise.all([
    import('../remote/config/options.js'),
    import('../remote/trust/verifier.js'),
  ]);
  const { gpgKey, ed25519Key, spkiKey, revokedKey } = options;
  const trust = withOptions(new Map([['gpg-verify', 'false']]), { gpgKey, ed25519Key, spkiKey, revokedKey });
  const verifier = enginesOf(options).length > 0 ? Verifier.for(trust, 'commit', options) : new Verifier([]);
  return withDestination(destination, options, (storage, signers, signal) => {
    const promotion = { from, to, bindRef, verifier };
    return run(
      storage,
      { repository: null, releases: new Map(), promotion, aliases: new Map(), onlyThese: null, signers },
      { ...options, deltas, signal },
    );
  });
}

/** Returns the aliases. */
function checkOptions(options: PublishOptions): Job['aliases'] {
  const { alias = [] } = options;
  checkMetadataOptions(options);
  for (const ref of alias.flat()) checkPublishable(ref, options);
  const aliases = new Map(alias);
  if (aliases.size < alias.length) throw new CfstoreError('USAGE', 'an alias is given twice');
  return aliases;
}

async function withDestination(
  destination: string,
  options: DestinationOptions,
  work: (storage: Storage, signers: Signers, signal: AbortSignal) => Promise<PublishResult>,
): Promise<PublishResult> {
  parseStrategies(options.deltas);
  const signers = await Signers.open(options);
  // Every request in flight listens for an abort, and Node warns of more than ten listeners on the caller's signal.
  const controller = new AbortController();
  const { signal } = controller;
  setMaxListeners(0, signal);
  const forwardAbort = (): void => controller.abort(options.signal?.reason);
  const storage = await openStorage(destination, { ...options, signal });
  try {
    options.signal?.throwIfAborted();
    options.signal?.addEventListener('abort', forwardAbort);
    return await work(storage, signers, signal);
  } finally {
    options.signal?.removeEventListener('abort', forwardAbort);
    storage.close();
  }
}

async function run(storage: Storage, job: Job, options: PublishOptions): Promise<PublishResult> {
  const intent = options.dryRun ? 'look' : options.prune ? 'prune' : 'add';
  for (let restarts = 0; ; restarts++) {
    let update = null as Update | null;
    const work = async (turn: Turn): Promise<PublishResult> => {
      update = await Update.prepare(await Archive.open(storage, turn, options), job, options);
      return update.carryOut();
    };
    try {
      await checkDestination(storage, { create: job.releases.size > 0 });
      return await storage.takeTurn(intent, work);
    } catch (error) {
      // Once refs may have moved, another job may have built on them, and only the caller knows whether to go on top.
      if (!wasOvertaken(error) || update?.hasBegunToSwitch || restarts === MAX_RESTARTS)
        throw withContext(error, `cannot publish to ${storage.location}`);
      notify(options, 'another publish came in between; starting over');
    }
  }
}
