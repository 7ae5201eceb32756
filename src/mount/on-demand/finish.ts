/* The end of an on-demand mount's work: the commit is stored by a pull's own last steps, and what was pending goes. */

import { hasCode, ifPossible } from '../../errors.js';
import { completeCommit } from '../../pull/complete-commit.js';
import { findStoredCommit } from '../../pull/find-commit.js';
import { settingsOf, withSession } from '../../pull/session.js';
import { downgradeCheck, recordSignatures } from '../../pull/verify/commit-checks.js';
import type { VerifiedCommit } from '../../pull/verify/verified-commit.js';
import { commitEntry } from '../../store/commits.js';
import { removeObjects } from '../../store/gc/gc.js';
import { pinOf } from '../../store/in-use/pins.js';
import { withLock } from '../../store/lock.js';
import {
  commitOf,
  isServed,
  keyOf,
  type PendingCommit,
  readBatches,
  removeBatches,
  sweepPending,
} from '../../store/pending.js';
import { readRefRecord } from '../../store/refs/records.js';
import { currentCommit } from '../../store/refs/ref-names.js';
import { moveRefs } from '../../store/refs/refs.js';
import type { Repository } from '../../store/repository.js';
import type { Arrivals } from './arrivals.js';
import type { ServerRequest } from './launch.js';

/** Seconds. If the lock is not free by then, the next gc tidies up. */
const TIDY_TIMEOUT = 5;

export function verifiedCommitOf(pending: PendingCommit): VerifiedCommit {
  const { name, previous, signers, commitMeta } = pending;
  const signatures = { signers, commitMeta: commitMeta === null ? null : Buffer.from(commitMeta, 'base64') };
  return { found: { ...commitOf(pending), stored: null }, signatures, name, label: name, previous, move: null };
}

/**
 * Stores the commit and moves its ref, unless that has a newer commit by now. Returns false if a file has gone again.
 * Every row of the index has been checked against its content by then, so the cache learns nothing on the index's word.
 */
export async function finishCommit(
  { repository, pending, network: { memory } }: ServerRequest,
  arrivals: Arrivals,
): Promise<boolean> {
  const { name, commit, previous, origin, image } = pending;
  const { found, signatures } = verifiedCommitOf(pending);
  await arrivals.flush();
  const settings = settingsOf({ memory }, { deltas: false, bags: false });
  return withSession(repository, null, [name], settings, async (session) => {
    const { transaction, inventory } = session;
    await arrivals.recount();
    if (!arrivals.isComplete) return false;
    inventory.table.merge(arrivals.contents.table, () => false);
    await completeCommit(session, (await findStoredCommit(session, commit)) ?? found, name, { isCurrent: true });
    recordSignatures(transaction, found, { remote: origin.remote, location: origin.location }, signatures);
    transaction.setRef(pinOf(image), commitEntry(commit));

    const refuseDowngrade = downgradeCheck(session, name, found);
    const check = (current: string | null): void => {
      if (current !== previous) refuseDowngrade(current as typeof previous);
    };
    const wasRolledBack = previous === commit || readRefRecord(repository, name).rolledBack.includes(commit);
    const isOvertaken = wasRolledBack && currentCommit(repository, name) !== previous;
    await moveRefs(transaction, isOvertaken ? [] : [{ name, commit, origin, check }], {}).catch((error) => {
      if (!hasCode(error, 'DOWNGRADE')) throw error;
    });
    return true;
  });
}

/** Call it after `finishCommit`, once this server's folder has gone. Another mount's server may still need the rest. */
export function dropPending(repository: Repository, pending: PendingCommit): Promise<void> {
  const key = keyOf(pending);
  return ifPossible(() =>
    withLock(repository, 'exclusive', { lockTimeout: TIDY_TIMEOUT }, async () => {
      if (isServed(repository, key)) return;
      await removeObjects(repository, removeBatches(repository, readBatches(repository, key).refs), {});
      sweepPending(repository);
    }),
  );
}
