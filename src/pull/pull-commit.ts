/* What happens to a commit once it is verified, whether it comes from a source or from an offline delta. */
import { notify } from '../operation.js';
import type { Origin } from '../store/refs/records.js';
import { moveRefs } from '../store/refs/refs.js';
import { completeCommit } from './complete-commit.js';
import type { Route } from './plan.js';
import type { PulledCommit } from './report.js';
import { fetchFromBags } from './routes/bags/fetch-files.js';
import { applyChain } from './routes/delta/apply-chain.js';
import { warnOrThrow } from './routes/delta/offers.js';
import { lookAhead } from './routes/objects.js';
import type { Session } from './session.js';
import { recordSignatures } from './verify/commit-checks.js';
import type { VerifiedCommit } from './verify/verified-commit.js';

/** Adds one commit to the session's transaction, whole. `origin` is where `fsck --repair` should fetch it from; null keeps the record. */
export async function pullCommit(
  session: Session,
  { found, signatures, label, previous }: VerifiedCommit,
  origin: Origin | null,
  findRoute: () => Route | Promise<Route>,
): Promise<PulledCommit> {
  const { source, transaction, inventory } = session;
  const before = source.traffic.bytes;

  const route = await findRoute();
  const { plan, chain, bags } = route;
  const tree = inventory.treeOf(found);
  const byDelta =
    fitsOnDisk(session, route) && chain
      ? await applyChain(session, chain, { label, afterPart: lookAhead(session, tree) })
      : 0;
  if (bags) await fetchFromBags(session, bags, tree, label);
  const outcome = await completeCommit(session, found, label, { isCurrent: previous === found.id });
  recordSignatures(transaction, found, origin, signatures);
  return {
    commit: found.id,
    ...outcome,
    downloadedBytes: source.traffic.bytes - before,
    byDelta: Math.min(byDelta, outcome.fetched.files),
    plan,
    signers: signatures.signers,
  };
}

/** Throws if the disk is too small. Only a delta whose figures nothing vouches for is passed over instead. */
function fitsOnDisk(session: Session, { plan, chain }: Route): boolean {
  try {
    session.transaction.space.require(plan.diskBytes ?? 0);
    return true;
  } catch (error) {
    if (!chain || chain.isVouchedFor) throw error;
    warnOrThrow(session, error, 'cannot use the delta');
    return false;
  }
}

/** Commits the transaction and moves the refs together. */
export async function moveHeads({ transaction, inventory, options }: Session, heads: VerifiedCommit[]): Promise<void> {
  options.signal?.throwIfAborted();
  await moveRefs(
    transaction,
    heads.flatMap(({ move }) => move ?? []),
    options,
    inventory.inherited.commits,
  );
  for (const { name, label } of heads) {
    if (!name) notify(options, `no ref keeps ${label} from gc; use --as, or "cfstore tag"`);
  }
}
