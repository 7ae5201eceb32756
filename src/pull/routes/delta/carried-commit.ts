/* A source may keep deltas and no objects. A superblock then stands in for the commit and its detached metadata. */
import { CfstoreError } from '../../../errors.js';
import type { Checksum } from '../../../formats/ids.js';
import type { DeltaOffer } from '../../../remote/sources/source.js';
import { listCommits } from '../../../store/commits.js';
import { type FoundCommit, unstoredCommit } from '../../find-commit.js';
import type { ReadOnlySession } from '../../session.js';
import { ALLOW_DELTAS, DeltaOffers, fetchCatalog } from './offers.js';

const MAX_SUPERBLOCKS = 4;

/** Throws `absence`, the error for the commit's own object, if no delta has the commit either. `previous` is the ref's commit. */
export async function findCommitInDelta(
  session: ReadOnlySession,
  id: Checksum,
  { ref, previous }: { ref: string | null; previous: Checksum | null },
  absence: CfstoreError,
): Promise<FoundCommit> {
  const offers = new DeltaOffers(session, await fetchCatalog(session, ref));
  const listed = await offers.leadingTo(id, { useIndex: true });
  if (!session.routes.deltas)
    throw listed?.length ? new CfstoreError(absence.code, absence.problem, ALLOW_DELTAS, { cause: absence }) : absence;

  const stored = new Set(listCommits(session.repository));
  // The planner will want one that starts from a stored commit, or else from scratch.
  const rank = ({ from }: DeltaOffer): number => (from ? (stored.has(from) ? 0 : 2) : 1);
  const candidates = listed ?? [...new Set([previous, null])].map((from) => ({ from, to: id }));
  for (const offer of candidates.toSorted((a, b) => rank(a) - rank(b)).slice(0, MAX_SUPERBLOCKS)) {
    // Parsing a superblock checks its commit against the id that it leads to.
    const superblock = await offers.superblock(offer);
    if (superblock)
      return { ...unstoredCommit(id, superblock.commit), inDelta: { offers, commitMeta: superblock.commitMeta } };
  }
  throw absence;
}
