import { CfstoreError, malformed, withContext } from '../errors.js';
import { parseSuperblock, type Superblock } from '../formats/delta/superblock.js';
import { checksumOf } from '../formats/ids.js';
import type { CommitTree } from '../formats/repository/commit-tree.js';
import { notify } from '../operation.js';
import { readRemoteConfig } from '../remote/config/files.js';
import { type TrustOptions, withOptions } from '../remote/config/options.js';
import { directorySource } from '../remote/sources/local.js';
import { directoryTransport } from '../remote/transport/directory.js';
import type { Verifier } from '../remote/trust/verifier.js';
import { readRefRecord } from '../store/refs/records.js';
import { checkRefName, currentCommit } from '../store/refs/ref-names.js';
import { moveRefs, type RefMove } from '../store/refs/refs.js';
import type { Repository } from '../store/repository.js';
import { abbreviate, plural } from '../text.js';
import { planChain, STORED_PLAN } from './plan.js';
import type { PulledCommit, PullResult, TargetReport } from './pull.js';
import { completeCommit, findStoredCommit, unstoredCommit } from './pull-commit.js';
import { applyChain } from './routes/delta/apply-chain.js';
import { DeltaBase } from './routes/delta/base.js';
import { withOfflineDelta } from './routes/delta/offline.js';
import { priceChain } from './routes/delta/pricing.js';
import { type DeltaChain, isKnownTo } from './routes/delta/search.js';
import { withoutObjects } from './routes/objects.js';
import { type Session, type SessionOptions, withSession } from './session.js';
import { bareRef } from './targets.js';
import {
  checkBindings,
  downgradeCheck,
  recordSignatures,
  type SignatureResult,
  verifyCommit,
} from './verify/commit-checks.js';
import { originOf, ownerOf, policyOf, refuseIfSigned, type TrustPolicy } from './verify/trust-policy.js';

export interface ApplyDeltaOptions extends SessionOptions, TrustOptions {
  /** The ref to point at the commit. */
  as?: string | undefined;
  /** Checks the commit as a pull from this remote would. By default, the remote that `as` belongs to. */
  remote?: string | undefined;
  allowDowngrade?: boolean | undefined;
}

/** Applies a static delta from a file or a folder, with no network. */
export async function applyDelta(
  repository: Repository,
  location: string,
  options: ApplyDeltaOptions = {},
): Promise<PullResult> {
  const started = performance.now();
  const { as: name } = options;
  if (name !== undefined) checkRefName(name);
  const { policy, origin } = offlinePolicy(repository, options);

  return withOfflineDelta(location, async (superblock, folder) => {
    const traffic = { requests: 0, bytes: 0 };
    const source = directorySource(folder, directoryTransport(folder, traffic), traffic);
    const apply = (session: Session): Promise<TargetReport<PulledCommit>> =>
      applySuperblock(session, superblock, policy, origin, options);
    const target = await withSession(repository, source, [name ?? superblock.to], options, apply).catch((error) =>
      Promise.reject(withContext(error, `cannot apply ${location}`)),
    );
    return {
      source: location,
      targets: [target],
      changed: target.changed,
      traffic,
      seconds: (performance.now() - started) / 1000,
    };
  });
}

/** A ref that belongs to a remote is held to its keys, and to being that ref. */
function offlinePolicy(
  repository: Repository,
  options: ApplyDeltaOptions,
): { policy: TrustPolicy; origin: RefMove['origin'] } {
  const { as: name, remote: chosen } = options;
  const owner = name ? ownerOf(repository, name) : null;
  const remote = chosen ? { name: chosen, config: readRemoteConfig(repository, chosen) } : owner?.remote;
  const policy = policyOf({
    name: remote?.name ?? null,
    config: withOptions(remote?.config ?? new Map([['gpg-verify', 'false']]), options),
  });
  if (!name) return { policy, origin: undefined };
  if (remote) return { policy, origin: { ...originOf(remote), ref: owner?.ref ?? bareRef(name) } };
  if (!policy.verifier.isRequired && options.verify !== false) refuseIfSigned(repository, name);
  return { policy, origin: (currentCommit(repository, name) && readRefRecord(repository, name).origin) || undefined };
}

async function applySuperblock(
  session: Session,
  superblock: Superblock,
  { verifier, collection }: TrustPolicy,
  origin: RefMove['origin'],
  options: ApplyDeltaOptions,
): Promise<TargetReport<PulledCommit>> {
  const { repository, transaction, source } = session;
  const { to: commit } = superblock;
  const { as: name = null } = options;
  if (checksumOf(superblock.commit) !== commit) throw malformed('it changed while it was read');
  const found = (await findStoredCommit(repository, commit)) ?? unstoredCommit(commit, superblock.commit);
  const signatures = await checkOfflineSignatures(verifier, superblock, found.tree);
  checkBindings(found.tree, origin?.ref ?? null, collection);
  const previous = name ? currentCommit(repository, name) : null;
  const check = downgradeCheck(repository, name ?? '', found.tree, options.allowDowngrade);
  check(previous);

  const label = name ?? abbreviate(commit);
  const chain = found.stored ? null : prepare(session, superblock);
  if (chain) {
    transaction.space.require(chain.estimate.diskBytes);
    await applyChain(session, chain, {
      label,
      requireDeltas: true,
      remedy: 'Copy the delta again.',
      directoryOf: () => '',
    });
  }
  const nothingElse = withoutObjects(source, 'neither the delta nor the repository has it', 'Run "cfstore fsck".');
  const outcome = await completeCommit({ ...session, source: nothingElse }, found, label);
  recordSignatures(transaction, found.tree, null, signatures);
  options.signal?.throwIfAborted();
  if (name) await moveRefs(transaction, [{ name, commit, check, origin }], options);
  else notify(options, `no ref keeps ${abbreviate(commit)} from gc; use --as, or "cfstore tag"`);

  const plan = chain ? planChain(chain, 'it was given') : STORED_PLAN;
  const changed = name ? previous !== commit : chain !== null;
  const { signers } = signatures;
  return {
    ref: name,
    previous,
    changed,
    skipped: null,
    commit,
    ...outcome,
    downloadedBytes: source.traffic.bytes,
    byDelta: outcome.fetched.files,
    plan,
    signers,
    parents: [],
  };
}

/** A signed superblock holds the commit, so its signature stands in for the commit's own by the same engine. */
async function checkOfflineSignatures(
  verifier: Verifier,
  { signed, commit, commitMeta }: Superblock,
  tree: CommitTree,
): Promise<SignatureResult> {
  const [forSuperblock, forCommit] = verifier.splitBy(signed?.signatures ?? []);
  const signatures = await verifyCommit(forCommit, tree, commitMeta);
  if (!signed || !forSuperblock.isRequired) return signatures;
  // A private copy, so that the bytes that are verified are those that hold the commit.
  const bytes = Buffer.from(signed.bytes);
  if (!parseSuperblock(bytes).commit.equals(commit)) throw malformed('it changed while it was read');
  return {
    commitMeta,
    signers: [...(await forSuperblock.verify('its superblock', bytes, signed.signatures)), ...signatures.signers],
  };
}

/** Names what only a pull could provide, before any work is done. */
function prepare({ repository, inventory }: Session, superblock: Superblock): DeltaChain {
  const { from } = superblock;
  const base = from && DeltaBase.open(repository, from);
  if (from && !base)
    throw new CfstoreError('NOT_FOUND', `its source commit ${from} is not stored`, 'Pull or apply that commit first.');
  const chain = priceChain([superblock], { isKnown: isKnownTo(inventory), allowSingles: false, missingSourceShare: 0 });
  const absent = chain.steps.flatMap(({ fallbacks }) => fallbacks.map(({ id }) => id));
  if (absent.length === 0) return { ...chain, base, listed: false };
  const names = absent.slice(0, 5).join(', ') + (absent.length > 5 ? ', …' : '');
  const remedy = 'Generate it with --min-fallback-size=0, or pull the commit.';
  throw new CfstoreError(
    'NOT_FOUND',
    `it leaves out ${plural(absent.length, 'fallback object')} that the repository lacks: ${names}`,
    remedy,
  );
}
