/* The checks that come before any of a commit's content is fetched. They apply to a stored commit too. */
import { CfstoreError, hasCode, ifPossible, problemOf } from '../../errors.js';
import type { Checksum } from '../../formats/ids.js';
import { MAX_METADATA_SIZE } from '../../formats/limits.js';
import type { CommitObject } from '../../formats/ostree/commit.js';
import { metadataText, refBindings } from '../../formats/ostree/commit.js';
import { ostreeObjectPath } from '../../formats/ostree/names.js';
import type { Signer } from '../../formats/ostree/signatures.js';
import { warn } from '../../operation.js';
import { orAbsent, readAll } from '../../remote/transport/transport.js';
import { isRefusal } from '../../remote/trust/verdicts.js';
import type { Verifier } from '../../remote/trust/verifier.js';
import { type Origin, readCommitMeta, readCommitRecord, writeCommitRecord } from '../../store/refs/records.js';
import type { Transaction } from '../../store/write/transaction.js';
import { abbreviate, formatTime, quote } from '../../text.js';
import type { FoundCommit } from '../find-commit.js';
import type { ReadOnlySession } from '../session.js';
import { bareRef } from '../targets.js';

export interface SignatureResult {
  commitMeta: Buffer | null;
  signers: Signer[];
}

export async function checkDetachedSignatures(
  verifier: Verifier,
  { id, bytes }: CommitObject,
  commitMeta: Buffer | null,
): Promise<SignatureResult> {
  return { commitMeta, signers: await verifier.verifyFile(`commit ${abbreviate(id)}`, bytes, commitMeta) };
}

/** Detached metadata is fetched on every pull, since a signature may have been added or replaced. */
export async function checkServedSignatures(
  { repository, source, options }: ReadOnlySession,
  verifier: Verifier,
  object: FoundCommit,
): Promise<SignatureResult> {
  const attempt = async (fresh: boolean): Promise<SignatureResult> => {
    const request = {
      path: ostreeObjectPath(object.id, 'commitmeta'),
      signal: options.signal,
      fresh,
      optional: !verifier.isRequired,
    };
    const served = await orAbsent(readAll(source.main, request, MAX_METADATA_SIZE));
    return checkDetachedSignatures(
      verifier,
      object,
      served ?? object.inDelta?.commitMeta ?? readCommitMeta(repository, object.id),
    );
  };
  try {
    return await attempt(false);
  } catch (error) {
    if (!verifier.isRequired && hasCode(error, 'MALFORMED', 'LIMIT')) {
      warn(options, `ignoring the detached metadata: ${problemOf(error)}`);
      return { commitMeta: null, signers: [] };
    }
    // A cache on the way may have the file from before the commit was signed.
    if (!isRefusal(error) || source.isLocal) throw error;
    return attempt(true);
  }
}

/** A pull that checked nothing does not erase what an earlier one found. */
export function recordSignatures(
  transaction: Transaction,
  { id, commit }: CommitObject,
  origin: Origin | null,
  { commitMeta, signers }: SignatureResult,
): void {
  const earlier = readCommitRecord(transaction.repository, id);
  const keepEarlier = signers.length === 0 && earlier.signers.length > 0;
  const record = {
    origin: origin ?? earlier.origin,
    signers: keepEarlier ? earlier.signers : signers,
    timestamp: Number(commit.timestamp),
  };
  writeCommitRecord(transaction, id, record, keepEarlier ? null : commitMeta);
}

/** `ref` is null for a commit that is pulled by its id, or as a parent. */
export function checkBindings({ id, commit }: CommitObject, ref: string | null, collection: string | undefined): void {
  const refuse = (problem: string, otherwise = ''): CfstoreError =>
    new CfstoreError(
      'BINDING',
      `commit ${abbreviate(id)} ${problem}`,
      `The source may be passing off one product's commit as another's.${otherwise}`,
    );
  const refs = refBindings(commit);
  if (ref && refs && !refs.includes(bareRef(ref))) {
    throw refuse(
      `is bound to ${refs.slice(0, 3).map(quote).join(', ') || 'no ref'}, not to ${quote(bareRef(ref))}`,
      ' If that ref is an alias, pull it with --allow-alias.',
    );
  }
  if (!collection) return;
  const bound = metadataText(commit, 'ostree.collection-binding');
  if (bound !== collection)
    throw refuse(
      `is bound to ${bound ? `the collection ${quote(bound)}` : 'no collection'}, not to ${quote(collection)}`,
    );
  if (!refs) throw refuse('is bound to no ref, which a remote with a collection id demands');
}

/** Returns the check that a ref may move from a given commit to this one. An equal time passes. */
export function downgradeCheck(
  session: ReadOnlySession<null> | ReadOnlySession,
  name: string,
  { id, commit }: CommitObject,
  allowed = false,
): (current: Checksum | null) => void {
  const passed = new Set([null, id]);
  return (current) => {
    if (allowed || passed.has(current)) return;
    const time = timestampOf(session, current as Checksum);
    passed.add(current);
    if (commit.timestamp >= time) return;
    const problem = `commit ${abbreviate(id)} of ${formatTime(Number(commit.timestamp))} is older than the one that ${name} has, of ${formatTime(Number(time))}`;
    throw new CfstoreError('DOWNGRADE', problem, 'The source may be stale. Pass --allow-downgrade if you mean it.');
  };
}

function timestampOf({ repository, inventory }: ReadOnlySession<null> | ReadOnlySession, id: Checksum): bigint {
  return (
    ifPossible(() => inventory.storedCommit(id).commit.timestamp) ??
    BigInt(Math.trunc(readCommitRecord(repository, id).timestamp) || 0)
  );
}
