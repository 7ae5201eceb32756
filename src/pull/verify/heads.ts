/* From a target to the commit that its ref is to have, checked, with the parents that were asked for. */
import { CfstoreError, hasCode, withContext } from '../../errors.js';
import type { Checksum } from '../../formats/ids.js';
import { refusePart } from '../../formats/ostree/partial-commit.js';
import { notify, warn } from '../../operation.js';
import { commandLine } from '../../store/command-line.js';
import { type EndOfLife, endOfLifeOf, type PullWords, subpathFlags } from '../../store/refs/end-of-life.js';
import { describeEndOfLife } from '../../store/refs/end-of-life-text.js';
import { readRefRecord } from '../../store/refs/records.js';
import { checkRefName, currentCommit } from '../../store/refs/ref-names.js';
import { abbreviate } from '../../text.js';
import { type FoundCommit, findCommit } from '../find-commit.js';
import { pullWords } from '../invocation.js';
import type { PullRequest } from '../request.js';
import { findCommitInDelta } from '../routes/delta/carried-commit.js';
import type { ReadOnlySession } from '../session.js';
import { wantedSubpaths } from '../subpaths.js';
import type { Target } from '../targets.js';
import { checkServedSignatures } from './commit-checks.js';
import { currentOrigin, policyForListedRef, policyForRef, type TrustPolicy } from './trust-policy.js';
import { type VerifiedCommit, type VerifyRequest, verifyCommit } from './verified-commit.js';

/** A commit that was asked for, as against its parents. */
export interface Head extends VerifiedCommit {
  /** As the source names it. */
  ref: string | null;
  /** The source's commit, if the ref stays at its own because that one was rolled back. */
  skipped: Checksum | null;
  /** Newest first. */
  parents: VerifiedCommit[];
  endOfLife: EndOfLife | null;
  /** How to ask for it again. */
  words: PullWords;
}

/** What the caller allows a head, and how many of its parents are wanted. */
export interface HeadRules {
  depth: number;
  allowAlias: boolean | undefined;
  allowDowngrade: boolean | undefined;
}

export async function verifyHead(session: ReadOnlySession, request: PullRequest, target: Target): Promise<Head> {
  const { repository, source, options } = session;
  const { depth, allowAlias, allowDowngrade } = request.rules;
  const { name, ref } = target;
  if (name) checkRefName(name);
  const commit = target.commit ?? (await resolve(session, target));
  const kept = target.commit ? null : await skipIfRolledBack(session, target, commit);
  const words = pullWords(request, target);
  const endOf = ({ found, previous }: VerifiedCommit): EndOfLife | null => {
    const subpaths = wantedSubpaths(repository, previous, request.subpaths);
    return endOfLifeOf(repository, found.commit, {
      ...words,
      targetFlags: [...words.targetFlags, ...subpathFlags(subpaths)],
    });
  };
  if (kept) return { ...kept, ref, skipped: commit, parents: [], endOfLife: endOf(kept), words };

  const offered = { ...request.policy, origin: ref ? { ...request.origin, ref } : undefined };
  const policy =
    name && target.chosen === 'listed'
      ? policyForListedRef(repository, name, offered, source.isLocal, options)
      : policyForRef(repository, name, offered, options);
  const earlier = name ? currentOrigin(repository, name) : null;
  const isAlias =
    allowAlias || (earlier?.alias && earlier.ref === policy.origin?.ref && earlier.remote === policy.origin.remote);
  const origin = policy.origin && isAlias ? { ...policy.origin, alias: true } : policy.origin;
  // A binding is worth only as much as the signature on it. Without one, a disk's own list of its refs is as good.
  const isCopy = target.chosen === 'listed' && source.isLocal && !policy.verifier.isRequired;
  const found = await findCommit(session, commit).catch((error) => {
    if (!hasCode(error, 'NOT_FOUND')) throw error;
    return findCommitInDelta(session, commit, { ref, previous: name ? currentCommit(repository, name) : null }, error);
  });
  try {
    if (name) refusePart(found.id, found.commit);
    // Where the ref's owner decides, the keys that were given still count.
    if (policy !== offered && offered.verifier.isRequired)
      await checkServedSignatures(session, offered.verifier, found);
    const checks = { name, policy: { ...policy, origin }, allowDowngrade, isCopy };
    const head = await verifyServed(session, found, checks);
    const endOfLife = endOf(head);
    if (endOfLife) warn(options, `${head.label} is at its end of life: ${describeEndOfLife(endOfLife)}`);
    const parents = await verifyParents(session, found, depth, {
      name: null,
      policy: { ...policy, origin: undefined },
      isCopy,
    });
    return { ...head, ref, skipped: null, parents, endOfLife, words };
  } catch (error) {
    throw withContext(error, name ?? abbreviate(commit));
  }
}

/** The commit that the ref stays at, if the source offers one that was rolled back. */
async function skipIfRolledBack(
  session: ReadOnlySession,
  { name, ref }: Target,
  offered: Checksum,
): Promise<VerifiedCommit | null> {
  const { repository, options } = session;
  const previous = name && currentCommit(repository, name);
  if (!previous || previous === offered || !readRefRecord(repository, name).rolledBack.includes(offered)) return null;
  notify(
    options,
    `${name}: skipping ${abbreviate(offered)}, which was rolled back; name it as ${ref}@${offered} to take it`,
  );
  const signatures = { commitMeta: null, signers: [] };
  return { found: await findCommit(session, previous), signatures, name, label: name, previous, move: null };
}

async function resolve({ repository, source }: ReadOnlySession, { ref, name, chosen }: Target): Promise<Checksum> {
  try {
    return await source.resolveRef(ref as string);
  } catch (error) {
    if (chosen !== 'followed' || !hasCode(error, 'NOT_FOUND')) throw error;
    throw new CfstoreError(
      error.code,
      error.problem,
      `If it is gone for good, run "${commandLine(repository, ['untag', name as string])}".`,
      {
        cause: error,
      },
    );
  }
}

type Checks = Omit<VerifyRequest, 'checkSignatures'>;

function verifyServed(session: ReadOnlySession, found: FoundCommit, checks: Checks): Promise<VerifiedCommit> {
  return verifyCommit(session, found, {
    ...checks,
    checkSignatures: (verifier: TrustPolicy['verifier']) => checkServedSignatures(session, verifier, found),
  });
}

/** A parent need not be bound to the ref. */
async function verifyParents(
  session: ReadOnlySession,
  head: FoundCommit,
  depth: number,
  checks: Checks,
): Promise<VerifiedCommit[]> {
  const parents: VerifiedCommit[] = [];
  while (parents.length !== depth) {
    const parent = await findParent(session, parents.at(-1)?.found ?? head);
    if (!parent) break;
    parents.push(await verifyServed(session, parent, checks));
  }
  return parents;
}

/** Servers prune their history, so it may end anywhere. */
async function findParent(session: ReadOnlySession, { commit }: FoundCommit): Promise<FoundCommit | null> {
  try {
    return commit.parent && (await findCommit(session, commit.parent));
  } catch (error) {
    if (hasCode(error, 'NOT_FOUND')) return null;
    throw error;
  }
}
