import { CfstoreError, malformed, withContext } from '../errors.js';
import { parseSuperblock, type Superblock } from '../formats/delta/superblock.js';
import { checksumOf } from '../formats/ids.js';
import { MAX_SIGNED_SIZE, tooLarge } from '../formats/limits.js';
import type { CommitObject } from '../formats/ostree/commit.js';
import type { Options } from '../options/table.js';
import { readRemoteConfig } from '../remote/config/files.js';
import { withOptions } from '../remote/config/options.js';
import { directorySource } from '../remote/sources/local.js';
import { directoryTransport } from '../remote/transport/directory.js';
import { checkAgainstSystemKeys, type Verifier } from '../remote/trust/verifier.js';
import { endOfLifeOf, recordedPull } from '../store/refs/end-of-life.js';
import { checkRefName } from '../store/refs/ref-names.js';
import type { Repository } from '../store/repository.js';
import { plural } from '../text.js';
import { findStoredCommit, unstoredCommit } from './find-commit.js';
import { routeOfChain, STORED_ROUTE } from './plan.js';
import { moveHeads, pullCommit } from './pull-commit.js';
import type { PulledCommit, PullResult, TargetReport } from './report.js';
import { reportOnPull, reportOnTarget } from './report.js';
import { DeltaBase } from './routes/delta/base.js';
import { withOfflineDelta } from './routes/delta/offline.js';
import { priceChain } from './routes/delta/pricing.js';
import { type DeltaChain, isKnownTo } from './routes/delta/search.js';
import { type DeltasOnly, type Session, settingsOf, withSession } from './session.js';
import { bareRef } from './targets.js';
import { checkDetachedSignatures, type SignatureResult } from './verify/commit-checks.js';
import { currentOrigin, originOf, ownerOf, policyForRef, policyOf, type TrustPolicy } from './verify/trust-policy.js';
import { verifyCommit } from './verify/verified-commit.js';

export type ApplyDeltaOptions = Options<'applyDelta'>;

const DELTA_GIVEN: DeltasOnly = {
  remedy: 'Copy the delta again.',
  missing: { problem: 'neither the delta nor the repository has it', remedy: 'Run "cfstore fsck".' },
};

/** Applies a static delta from a file or a folder, with no network. */
export async function applyDelta(
  repository: Repository,
  location: string,
  options: ApplyDeltaOptions = {},
): Promise<PullResult> {
  const started = performance.now();
  const { as: name } = options;
  if (name !== undefined) checkRefName(name);
  const policy = policyForRef(repository, name ?? null, offeredPolicy(repository, options), options);
  const settings = settingsOf(options, { deltas: true, bags: false, deltasOnly: DELTA_GIVEN });

  return withOfflineDelta(location, async (superblock, folder) => {
    const traffic = { requests: 0, bytes: 0 };
    const source = directorySource(folder, directoryTransport(folder, traffic), traffic);
    const apply = (session: Session): Promise<TargetReport<PulledCommit>> =>
      applySuperblock(session, superblock, policy, options);
    const target = await withSession(repository, source, [name ?? superblock.to], settings, apply).catch((error) =>
      Promise.reject(withContext(error, `cannot apply ${location}`)),
    );
    return reportOnPull(location, traffic, [target], started);
  });
}

/** A file has no configuration, so it borrows that of the remote that was chosen, or that the ref belongs to. */
function offeredPolicy(repository: Repository, options: ApplyDeltaOptions): TrustPolicy {
  const { as: name, remote: chosen } = options;
  const owner = name ? ownerOf(repository, name) : null;
  const remote = chosen ? { name: chosen, config: readRemoteConfig(repository, chosen) } : owner?.remote;
  const config = withOptions(remote?.config ?? new Map([['gpg-verify', 'false']]), options);
  const policy = policyOf({ name: remote?.name ?? null, config }, options);
  if (!name) return policy;
  const earlier = currentOrigin(repository, name) ?? undefined;
  if (!remote) return { ...policy, origin: earlier };
  const kept = earlier?.remote === remote.name ? earlier : {};
  return { ...policy, origin: { ...kept, ...originOf(remote), ref: owner?.ref ?? bareRef(name) } };
}

async function applySuperblock(
  session: Session,
  superblock: Superblock,
  policy: TrustPolicy,
  options: ApplyDeltaOptions,
): Promise<TargetReport<PulledCommit>> {
  const { as: name, allowDowngrade } = options;
  const { to: id } = superblock;
  if (checksumOf(superblock.commit) !== id) throw malformed('it changed while it was read');
  const found = (await findStoredCommit(session, id)) ?? unstoredCommit(id, superblock.commit);
  const verified = await verifyCommit(session, found, {
    name: name ?? null,
    policy,
    allowDowngrade,
    checkSignatures: (verifier) => checkOfflineSignatures(verifier, superblock, found, options),
  });
  const outcome = await pullCommit(session, verified, null, () =>
    found.stored ? STORED_ROUTE : routeOfChain(chainOf(session, superblock), 'it was given'),
  );
  await moveHeads(session, [verified]);
  const earlier = recordedPull({ origin: policy.origin ?? null, signers: outcome.signers }, found.commit);
  return reportOnTarget(verified, outcome, { endOfLife: endOfLifeOf(session.repository, found.commit, earlier) });
}

/** A signed superblock holds the commit, so its signature stands in for the commit's own by the same engine. */
async function checkOfflineSignatures(
  verifier: Verifier,
  { signed, commit, commitMeta }: Superblock,
  found: CommitObject,
  { verify, onEvent }: ApplyDeltaOptions,
): Promise<SignatureResult> {
  const [forSuperblock, forCommit] = verifier.splitBy(signed?.signatures ?? []);
  const signatures = await checkDetachedSignatures(forCommit, found, commitMeta);
  if (!signed || verify === false) return signatures;
  if (signed.bytes.length > MAX_SIGNED_SIZE) throw tooLarge('its signed superblock', MAX_SIGNED_SIZE);
  if (!forSuperblock.isRequired) {
    const demandTrusted = !verifier.isRequired;
    checkAgainstSystemKeys('its superblock', signed.bytes, signed.signatures, { demandTrusted, onEvent });
    return signatures;
  }
  // A private copy, so that the bytes that are verified are those that hold the commit.
  const bytes = Buffer.from(signed.bytes);
  if (!parseSuperblock(bytes).commit.equals(commit)) throw malformed('it changed while it was read');
  return {
    commitMeta,
    signers: [...(await forSuperblock.verify('its superblock', bytes, signed.signatures)), ...signatures.signers],
  };
}

/** Names what only a pull could provide, before any work is done. */
function chainOf(session: Session, superblock: Superblock): DeltaChain {
  const { from } = superblock;
  const base = from && DeltaBase.open(session, from);
  if (from && !base)
    throw new CfstoreError('NOT_FOUND', `its source commit ${from} is not stored`, 'Pull or apply that commit first.');
  if (from) session.inventory.inherit(from);
  const chain = priceChain([superblock], {
    isKnown: isKnownTo(session.inventory),
    allowSingles: false,
    missingSourceShare: 0,
  });
  const absent = chain.steps.flatMap(({ fallbacks }) => fallbacks.map(({ id }) => id));
  if (absent.length === 0) return { ...chain, base, isVouchedFor: true, directoryOf: () => '' };
  const names = absent.slice(0, 5).join(', ') + (absent.length > 5 ? ', …' : '');
  const remedy = 'Generate it with --min-fallback-size=0, or pull the commit.';
  throw new CfstoreError(
    'NOT_FOUND',
    `it leaves out ${plural(absent.length, 'fallback object')} that the repository lacks: ${names}`,
    remedy,
  );
}
