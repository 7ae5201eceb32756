/* Which stored commits a publish takes, and under which names. */

import { CfstoreError } from '../errors.js';
import { type Checksum, isChecksum } from '../formats/ids.js';
import { type Commit, refBindings } from '../formats/ostree/commit.js';
import { isRef } from '../formats/ostree/names.js';
import { partOf, refusePart } from '../formats/ostree/partial-commit.js';
import { type OperationOptions, warn } from '../operation.js';
import type { Options } from '../options/table.js';
import { bareRef } from '../pull/targets.js';
import { readCommit } from '../store/commits.js';
import { readCommitMeta } from '../store/refs/records.js';
import { commitRef, listCommitRefs, readRefCommit } from '../store/refs/ref-names.js';
import { resolveRef, resolveRevision } from '../store/refs/revisions.js';
import type { Repository } from '../store/repository.js';
import { abbreviate, quote } from '../text.js';

export type SelectionOptions = Pick<Options<'publish'>, 'all' | 'withdraw' | 'withdrawMissing'> & OperationOptions;

/** A commit that is to become a ref's head. Its tree is loaded only when its turn comes. */
export interface Release {
  id: Checksum;
  commit: Commit;
  /** The signatures that it came with. */
  commitMeta: Buffer | null;
  /** False if only `all` chose it. */
  isNamed: boolean;
  /** The ref that it was taken from, without its `REMOTE:`. Null if it was named in another way. */
  origin: string | null;
  /** The stored commit that has its tree. Null if only the destination has that. */
  stored: Checksum | null;
  /** Set if this publish has made it, of the commit `source`. */
  made?: { bytes: Buffer; source: Checksum };
}

/** By the name that each is published as. */
export function chooseReleases(
  repository: Repository,
  names: readonly string[],
  options: SelectionOptions,
): Map<string, Release> {
  const releases = new Map<string, Release>();
  const add = (revision: string, id: Checksum, ref: string, isNamed: boolean): void => {
    const commit = readCommit(repository, id);
    if (!isNamed && partOf(commit)) {
      warn(options, `leaving out ${revision}, which has only some paths of its commit`);
      return;
    }
    refusePart(id, commit);
    if ((releases.get(ref)?.id ?? id) !== id)
      throw new CfstoreError(
        'USAGE',
        `${quote(ref)} is named twice, with different commits`,
        isNamed ? undefined : `Choose one by naming it, such as ${revision}.`,
      );
    const bound = refBindings(commit);
    if (bound && !bound.includes(ref)) {
      const problem = `commit ${abbreviate(id)} is bound to ${bound.map(quote).join(', ')}, so clients would refuse it as ${quote(ref)}`;
      const own = bound[0] ?? 'REF';
      const remedy = names.includes(`${revision}=${ref}`)
        ? `Once it is published as ${own}, run "cfstore promote DEST ${own} ${ref}"; or commit it with --bind-ref ${ref}.`
        : `Publish it as ${revision}=${own}.`;
      if (isNamed) throw new CfstoreError('BINDING', problem, remedy);
      warn(options, `leaving out ${revision}: ${problem}`);
      return;
    }
    const origin = isChecksum(revision) || revision.endsWith('^') ? null : bareRef(revision);
    releases.set(ref, { id, commit, commitMeta: readCommitMeta(repository, id), isNamed, origin, stored: id });
  };

  for (const name of names) {
    const [revision = '', given] = name.split(/=(.*)/s);
    if (given === undefined && isChecksum(revision))
      throw new CfstoreError('USAGE', `commit ${abbreviate(revision)} needs a name`, 'Publish it as COMMIT=REF.');
    const ref = given ?? bareRef(resolveRef(repository, revision));
    checkPublishable(ref, options);
    add(revision, resolveRevision(repository, revision), ref, true);
  }
  const decided = new Set([...releases.keys(), ...(options.withdraw ?? [])]);
  for (const stored of options.all ? storedRefs(repository) : []) {
    const id = decided.has(bareRef(stored)) ? undefined : readRefCommit(repository, commitRef(stored));
    if (id) add(stored, id, bareRef(stored), false);
  }
  return releases;
}

export function checkPublishable(ref: string, { withdraw }: SelectionOptions): void {
  if (!isRef(ref)) throw new CfstoreError('USAGE', `${quote(ref)} is not a valid ref name`);
  if (withdraw?.includes(ref)) throw new CfstoreError('USAGE', `${quote(ref)} cannot be both published and withdrawn`);
}

/** A repository with none is more likely the wrong one than a reason to withdraw everything. */
export function storedRefs(repository: Repository): string[] {
  const refs = listCommitRefs(repository);
  if (refs.length > 0) return refs;
  throw new CfstoreError('NOT_FOUND', `${repository.path} has no refs`, 'Pull or commit first, or check --repo.');
}
