/* `history` and `rollback`. */
import { CfstoreError, damaged, ifPossible } from '../../errors.js';
import type { Checksum } from '../../formats/ids.js';
import { metadataText } from '../../formats/ostree/commit.js';
import type { OperationOptions } from '../../operation.js';
import { abbreviate, plural, quote } from '../../text.js';
import { commitEntry, loadCommit, missingFiles, readCommit, storedPart } from '../commits.js';
import { removeLinks, streamRefPath } from '../links.js';
import { withLock, withStateLock } from '../lock.js';
import type { Repository } from '../repository.js';
import { transact } from '../write/transaction.js';
import { generationRefs, listGenerations } from './generations.js';
import { readRefRecord, writeRefRecord } from './records.js';
import { commitRef, currentCommit } from './ref-names.js';
import { resolveRef } from './revisions.js';

/** Older ones are refused as downgrades anyway. */
const MAX_ROLLED_BACK = 16;

export interface HistoryEntry {
  commit: Checksum;
  state: 'rolled-back' | 'current' | 'earlier';
  /** When the ref left an earlier commit, in Unix seconds. */
  replacedAt: number | null;
  /** These are null if the commit is no longer stored. */
  timestamp: number | null;
  version: string | null;
  subject: string | null;
}

export interface History {
  name: string;
  /** Newest first. */
  entries: HistoryEntry[];
}

function describe(
  repository: Repository,
  commit: Checksum,
  state: HistoryEntry['state'],
  replacedAt: number | null = null,
): HistoryEntry {
  const details = ifPossible(() => readCommit(repository, commit));
  if (!details) return { commit, state, replacedAt, timestamp: null, version: null, subject: null };
  const version = metadataText(details, 'version') ?? null;
  return { commit, state, replacedAt, timestamp: Number(details.timestamp), version, subject: details.subject };
}

export function history(repository: Repository, ref: string, options: OperationOptions = {}): Promise<History> {
  return withLock(repository, 'shared', options, () => {
    const name = resolveRef(repository, ref);
    const current = currentCommit(repository, name);
    const rolledBack = readRefRecord(repository, name).rolledBack.filter((commit) => commit !== current);
    const entries = [
      ...rolledBack.toReversed().map((commit) => describe(repository, commit, 'rolled-back')),
      ...(current ? [describe(repository, current, 'current')] : []),
      ...listGenerations(repository, name).map(({ commit, replacedAt }) =>
        describe(repository, commit, 'earlier', Math.floor(replacedAt / 1000)),
      ),
    ];
    return { name, entries };
  });
}

export interface Rollback {
  name: string;
  commit: Checksum;
  /** What the ref had. Pulls skip it until it is named. Null if the ref was damaged. */
  from: Checksum | null;
}

/** Moves a ref to its latest earlier generation. Each call goes one further back. */
export function rollback(repository: Repository, ref: string, options: OperationOptions = {}): Promise<Rollback> {
  const work = async (): Promise<Rollback> => {
    const name = resolveRef(repository, ref);
    const [earlier] = listGenerations(repository, name);
    if (!earlier) {
      throw new CfstoreError(
        'NOT_FOUND',
        `${quote(name)} has no earlier generation`,
        'Pull an older one as REF@COMMIT, with --allow-downgrade.',
      );
    }
    const { commit } = earlier;
    const missing = await missingFiles(repository, loadCommit(repository, commit));
    if (missing > 0) throw damaged(`cannot roll back to ${abbreviate(commit)}, which lacks ${plural(missing, 'file')}`);

    const from = currentCommit(repository, name);
    const { origin, rolledBack } = readRefRecord(repository, name);
    // It is the whole commit that a source offers.
    const offered = storedPart(repository, from)?.commit ?? from;
    const rejected = [...new Set([offered ?? [], rolledBack].flat())]
      .filter((id) => id !== (storedPart(repository, commit)?.commit ?? commit))
      .slice(0, MAX_ROLLED_BACK);
    await transact(repository, (transaction) => {
      writeRefRecord(transaction, name, { origin, rolledBack: rejected });
      transaction.setRef(commitRef(name), commitEntry(commit));
    });
    // What was rolled back must not come up again as an earlier generation.
    const kept = new Set(
      listGenerations(repository, name).flatMap((generation) => (generation.commit === from ? [] : generation.ref)),
    );
    removeLinks(
      repository,
      generationRefs(repository, name)
        .filter((link) => !kept.has(link))
        .map(streamRefPath),
    );
    return { name, commit, from };
  };
  return withLock(repository, 'shared', options, () => withStateLock(repository, options, work));
}
