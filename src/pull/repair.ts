/* `fsck --repair`: rebuilds what is derived, and fetches again only what is damaged. */

import { CfstoreError, hasCode, problemOf } from '../errors.js';
import type { Checksum } from '../formats/ids.js';
import { ABSENT } from '../formats/repository/object-table.js';
import { warn } from '../operation.js';
import type { Options } from '../options/table.js';
import { listRemoteNames } from '../remote/config/files.js';
import { locateRemote } from '../remote/config/locate.js';
import { withSource } from '../remote/sources/open.js';
import type { Source } from '../remote/sources/source.js';
import { storedPart } from '../store/commits.js';
import { discardDamage } from '../store/fsck/discard.js';
import type { Problem } from '../store/fsck/findings.js';
import { type FsckResult, fsck } from '../store/fsck/fsck.js';
import { readCommitRecord } from '../store/refs/records.js';
import type { Repository } from '../store/repository.js';
import { abbreviate } from '../text.js';
import { completeCommit } from './complete-commit.js';
import type { FoundCommit } from './find-commit.js';
import { findCommit, findStoredCommit } from './find-commit.js';
import type { ReadOnlySession } from './session.js';
import { settingsOf, withSession } from './session.js';
import { findPart } from './subpaths.js';

export type RepairOptions = Options<'repair'>;

/** `problems` are those that remain. */
export interface RepairResult extends FsckResult {
  repaired: Problem[];
  fetchedFiles: number;
}

/** No signature is needed: a stored commit's id already fixes every byte of it. No ref moves. */
export async function repair(repository: Repository, options: RepairOptions = {}): Promise<RepairResult> {
  const before = await fsck(repository, options);
  if (before.problems.length === 0) return { ...before, repaired: [], fetchedFiles: 0 };

  const affected = before.problems.flatMap((problem) => problem.affected);
  const wrong = new Set(affected.flatMap(({ objects }) => objects));
  let fetchedFiles = 0;
  for (const commit of new Set(affected.flatMap((use) => use.commit ?? []))) {
    try {
      fetchedFiles += await repairCommit(repository, commit, wrong, options);
    } catch (error) {
      warn(options, `cannot repair commit ${abbreviate(commit)}: ${problemOf(error)}`);
    }
  }
  await discardDamage(repository, before.problems, options);

  const after = await fsck(repository, options);
  const remaining = new Set(after.problems.map(({ subject }) => subject));
  return { ...after, repaired: before.problems.filter(({ subject }) => !remaining.has(subject)), fetchedFiles };
}

/** Returns how many files were fetched. The source is not touched unless something has to come from it. */
async function repairCommit(
  repository: Repository,
  commit: Checksum,
  wrong: Set<Checksum>,
  options: RepairOptions,
): Promise<number> {
  const storeAgain = (source: Source | null): Promise<number> =>
    withSession(repository, source, [commit], settingsOf(options, { deltas: false, bags: false }), async (session) => {
      const { inventory } = session;
      const found = source ? await findAgain({ ...session, source }, commit) : await findStoredCommit(session, commit);
      if (!found) throw new CfstoreError('NOT_FOUND', 'it is not stored');
      for (const id of wrong) inventory.distrust(id);
      inventory.inheritDamaged(commit);
      const { fetched } = await completeCommit(session, { ...found, stored: null }, abbreviate(commit), {
        isCurrent: false,
      });
      await session.transaction.commit();
      // Other commits that share these files can now take them from here.
      for (const id of wrong) if (inventory.table.kindOf(inventory.table.rowOf(id)) !== ABSENT) wrong.delete(id);
      return fetched.files;
    });

  try {
    return await storeAgain(null);
  } catch (error) {
    if (!hasCode(error, 'NOT_FOUND')) throw error;
  }
  const remote = locateRemote(repository, options.from ?? originOf(repository, commit), { ...options, verify: false });
  return withSource(remote, { repository, readOnly: true }, options, storeAgain);
}

/** No source has a commit that was cut down to some paths, so if its stream is lost it is cut again. */
async function findAgain(session: ReadOnlySession, commit: Checksum): Promise<FoundCommit> {
  const part = storedPart(session.repository, commit);
  return part ? findPart(session, await findCommit(session, part.commit), part.subpaths) : findCommit(session, commit);
}

function originOf(repository: Repository, commit: Checksum): string {
  const { origin } = readCommitRecord(repository, commit);
  if (!origin) throw new CfstoreError('NOT_FOUND', 'where it came from is not recorded; name a source with --from');
  return origin.remote && listRemoteNames(repository).includes(origin.remote) ? origin.remote : origin.location;
}
