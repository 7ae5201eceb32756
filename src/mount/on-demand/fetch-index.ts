/* Finds a ref's commit by the steps and the checks of a pull, and then fetches its index in place of its files. */
import { CfstoreError, hasCode, problemOf } from '../../errors.js';
import { EMPTY } from '../../formats/bytes.js';
import * as gv from '../../formats/gvariant/codecs.js';
import { MAX_METADATA_SIZE } from '../../formats/limits.js';
import { indexHeader, indexPath, indexSignatures, unpackIndex } from '../../formats/on-demand-index.js';
import type { OperationOptions } from '../../operation.js';
import { type PullOptions, type PullRequest, runRequest } from '../../pull/request.js';
import { withReadOnlySession } from '../../pull/session.js';
import type { Target } from '../../pull/targets.js';
import { type Head, verifyHead } from '../../pull/verify/heads.js';
import { policyForRef } from '../../pull/verify/trust-policy.js';
import { locateRemote } from '../../remote/config/locate.js';
import { orAbsent, readAll } from '../../remote/transport/transport.js';
import { Verifier } from '../../remote/trust/verifier.js';
import { storedPart } from '../../store/commits.js';
import { commitOf, type PendingCommit } from '../../store/pending.js';
import type { Repository } from '../../store/repository.js';
import { abbreviate } from '../../text.js';

/** An index that a trusted key has signed. It is not yet checked against its commit. */
export interface Offer {
  pending: Omit<PendingCommit, 'image' | 'index'>;
  content: Buffer;
}

/** An ordinary pull has to come first. The reason is null if that has next to nothing to fetch. */
export interface PullFirst {
  reason: string | null;
}

export interface IndexRequest {
  remote: string;
  /** `REF` or `REF@COMMIT`. */
  ref: string;
  evenIfStored: boolean;
  /** What was last mounted on demand for the ref. The ref does not have it yet, so it cannot refuse an older commit. */
  latest: PendingCommit | undefined;
  /** Called once the index is about to be fetched. */
  onFetching(): void;
}

export async function fetchIndex(
  repository: Repository,
  wanted: IndexRequest,
  options: PullOptions,
): Promise<Offer | PullFirst> {
  let outcome: Offer | PullFirst = { reason: null };
  const run = async (request: PullRequest, [target]: Target[]): Promise<[]> => {
    const head = await withReadOnlySession(repository, request.source, [], request.settings, (session) =>
      verifyHead(session, request, target as Target),
    );
    if (head.skipped || (head.found.stored && !wanted.evenIfStored)) return [];
    if (wanted.latest && !head.found.stored && !options.allowDowngrade) refuseDowngrade(head, wanted.latest);
    if (storedPart(repository, head.previous)) {
      outcome = { reason: `${head.label} has only some paths of its commit` };
      return [];
    }
    wanted.onFetching();
    // Who may sign only the summary can choose among signed commits, and must not get to choose their files.
    const { verifier } = policyForRef(repository, head.name, request.policy, options);
    const { config } = locateRemote(repository, wanted.remote, options);
    const keys = verifier.isRequired ? verifier : Verifier.for(config, 'summary', options);
    outcome = await download(request, head, keys, options);
    return [];
  };
  await runRequest(repository, wanted.remote, [wanted.ref], options, { readOnly: false, run });
  return outcome;
}

function refuseDowngrade({ found, label }: Head, latest: PendingCommit): void {
  if (found.commit.timestamp >= commitOf(latest).commit.timestamp) return;
  const problem = `commit ${abbreviate(found.id)} is older than ${abbreviate(latest.commit)}, which was last mounted for ${label}`;
  throw new CfstoreError('DOWNGRADE', problem, 'The source may be stale. Pass --allow-downgrade if you mean it.');
}

async function download(
  { source }: PullRequest,
  { found, signatures: { commitMeta, signers }, label, previous, move }: Head,
  verifier: Verifier,
  { signal }: OperationOptions,
): Promise<Offer | PullFirst> {
  try {
    const request = { path: indexPath(found.id), signal, optional: true };
    const file = await orAbsent(readAll(source.content, request, MAX_METADATA_SIZE));
    if (!file) return { reason: `${source.label} has no index of ${label}, which "cfstore publish" adds` };
    const header = indexHeader(file);
    if (verifier.isRequired)
      await verifier.verify('it', header, indexSignatures(gv.decode(gv.dictionary, commitMeta ?? EMPTY), header));
    const pending = {
      name: label,
      previous,
      origin: move?.origin as PendingCommit['origin'],
      commit: found.id,
      object: found.bytes.toString('base64'),
      commitMeta: commitMeta?.toString('base64') ?? null,
      signers,
    };
    return { pending, content: unpackIndex(file) };
  } catch (error) {
    if (!(error instanceof CfstoreError) || hasCode(error, 'NETWORK')) throw error;
    return unusableIndex(label, error);
  }
}

export function unusableIndex(name: string, error: unknown): PullFirst {
  return { reason: `cannot use the index of ${name}: ${problemOf(error)}` };
}
