/* The order of the checks, which is the same for a pull and for an offline delta. */
import type { Checksum } from '../../formats/ids.js';
import { currentCommit } from '../../store/refs/ref-names.js';
import type { RefMove } from '../../store/refs/refs.js';
import { abbreviate } from '../../text.js';
import type { FoundCommit } from '../find-commit.js';
import type { ReadOnlySession } from '../session.js';
import { checkBindings, downgradeCheck, type SignatureResult } from './commit-checks.js';
import type { TrustPolicy } from './trust-policy.js';

/** A commit that has passed its checks. None of its content has been fetched. */
export type VerifiedCommit = Readonly<{
  found: FoundCommit;
  signatures: SignatureResult;
  /** The local ref that is to have it, if any. */
  name: string | null;
  /** What messages call it. */
  label: string;
  /** What that ref has now. */
  previous: Checksum | null;
  move: RefMove | null;
}>;

export interface VerifyRequest {
  name: string | null;
  policy: TrustPolicy;
  allowDowngrade?: boolean | undefined;
  /** The commit is copied from a disk under the name that it has there, whatever it is bound to. */
  isCopy?: boolean;
  /** A server has signatures beside the commit, and an offline delta has them inside. */
  checkSignatures(verifier: TrustPolicy['verifier']): Promise<SignatureResult>;
}

/** Checks signatures, then bindings, then age. */
export async function verifyCommit(
  session: ReadOnlySession,
  found: FoundCommit,
  { name, policy, allowDowngrade, isCopy, checkSignatures }: VerifyRequest,
): Promise<VerifiedCommit> {
  const { origin, verifier, collection } = policy;
  const signatures = await checkSignatures(verifier);
  const ref = isCopy || origin?.alias ? null : (origin?.ref ?? null);
  checkBindings(found, ref, collection ?? (isCopy ? undefined : session.source.collection));
  if (!name) return { found, signatures, name, label: abbreviate(found.id), previous: null, move: null };

  const previous = currentCommit(session.repository, name);
  const check = downgradeCheck(session, name, found, allowDowngrade);
  check(previous);
  return { found, signatures, name, label: name, previous, move: { name, commit: found.id, check, origin } };
}
