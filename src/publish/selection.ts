/* Which refs a publish writes, and which it withdraws. */
import { CfstoreError } from '../errors.js';
import { type Checksum, isChecksum } from '../formats/ids.js';
import { metadataText, refBindings } from '../formats/ostree/commit.js';
import { isRef, METADATA_REF } from '../formats/ostree/names.js';
import { partOf, refusePart } from '../formats/ostree/partial-commit.js';
import { type OperationOptions, warn } from '../operation.js';
import { bareRef } from '../pull/targets.js';
import { unknownRef } from '../remote/sources/source.js';
import { readCommit } from '../store/commits.js';
import { readCommitMeta } from '../store/refs/records.js';
import { commitRef, listCommitRefs, readRefCommit } from '../store/refs/ref-names.js';
import { resolveRef, resolveRevision } from '../store/refs/revisions.js';
import type { Repository } from '../store/repository.js';
import { abbreviate, quote } from '../text.js';
import type { Archive } from './archive.js';
import { aliasChain, checkRoomFor, commitInRefFile, listRefFiles, type Refs, readRefs } from './archive-refs.js';

export interface SelectionOptions extends OperationOptions {
  /** Publishes every stored ref, each without its `REMOTE:`. */
  all?: boolean | undefined;
  /** Refs to take out of the destination. Their objects stay until a prune. */
  withdraw?: readonly string[] | undefined;
  /** Also withdraws each ref of the destination that the repository does not have, as a mirror must. */
  withdrawMissing?: boolean | undefined;
}

/** A stored commit that is to be published. Its tree is loaded only when its turn comes. */
export interface Release {
  id: Checksum;
  collection: string | undefined;
  /** The refs that it may be pulled as. Undefined if any will do. */
  bindings: readonly string[] | undefined;
  /** The signatures that it came with. */
  commitMeta: Buffer | null;
}

export interface RefChanges {
  before: Refs;
  after: Refs;
  withdrawn: { name: string; commit: Checksum | null; hasFile: boolean }[];
  /** The refs whose files must be written. An alias is among them only if following would give another commit. */
  moved: Set<string>;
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
      if (isNamed) throw new CfstoreError('BINDING', problem, `Publish it as ${revision}=${bound[0] ?? 'REF'}.`);
      warn(options, `leaving out ${revision}: ${problem}`);
      return;
    }
    const collection = metadataText(commit, 'ostree.collection-binding');
    releases.set(ref, { id, collection, bindings: bound, commitMeta: readCommitMeta(repository, id) });
  };

  for (const name of names) {
    const [revision = '', given] = name.split(/=(.*)/s);
    if (given === undefined && isChecksum(revision))
      throw new CfstoreError('USAGE', `commit ${abbreviate(revision)} needs a name`, 'Publish it as COMMIT=REF.');
    const ref = given ?? bareRef(resolveRef(repository, revision));
    if (!isRef(ref)) throw new CfstoreError('USAGE', `${quote(ref)} is not a valid ref name`);
    if (options.withdraw?.includes(ref))
      throw new CfstoreError('USAGE', `${quote(ref)} cannot be both published and withdrawn`);
    add(revision, resolveRevision(repository, revision), ref, true);
  }
  const decided = new Set([...releases.keys(), ...(options.withdraw ?? [])]);
  for (const stored of options.all ? storedRefs(repository) : []) {
    const id = decided.has(bareRef(stored)) ? undefined : readRefCommit(repository, commitRef(stored));
    if (id) add(stored, id, bareRef(stored), false);
  }
  return releases;
}

/** A repository with none is more likely the wrong one than a reason to withdraw everything. */
function storedRefs(repository: Repository): string[] {
  const refs = listCommitRefs(repository);
  if (refs.length > 0) return refs;
  throw new CfstoreError('NOT_FOUND', `${repository.path} has no refs`, 'Pull or commit first, or check --repo.');
}

/** `listed` are the refs of the current summary, which may still have one that an interrupted run was withdrawing. */
export function planRefChanges(
  repository: Repository | null,
  archive: Archive,
  releases: ReadonlyMap<string, Release>,
  listed: readonly string[],
  options: SelectionOptions,
): RefChanges {
  const present = listRefFiles(archive, 'refs/heads', options);
  const unknown = options.withdraw?.find((ref) => !present.includes(ref) && !listed.includes(ref));
  if (unknown !== undefined) throw unknownRef(archive.path, unknown, present);
  const going = new Set(options.withdraw);
  if (repository && options.withdrawMissing) {
    const wanted = new Set([...storedRefs(repository).map(bareRef), ...releases.keys()]);
    if (archive.collection) wanted.add(METADATA_REF);
    for (const ref of present) if (!wanted.has(ref)) going.add(ref);
  }

  const hasFile = new Set(present);
  const commitOf = (ref: string): Checksum | null =>
    hasFile.has(ref) ? commitInRefFile(archive, `refs/heads/${ref}`) : null;
  // Publishing a ref mends its damaged file.
  const staying = present.filter((ref) => !going.has(ref) && !(releases.has(ref) && commitOf(ref) === null));
  const before = readRefs(archive, 'refs/heads', staying);
  const [after, moved]: [Refs, Set<string>] = [new Map(), new Set(releases.keys())];
  for (const [ref, commit] of before) {
    const chain = aliasChain(archive, ref);
    const stop = chain.find((link) => going.has(link) || releases.has(link));
    const followed = stop === undefined ? commit : releases.get(stop)?.id;
    if (!followed && !releases.has(ref))
      throw new CfstoreError('USAGE', `${quote(ref)} is an alias of ${quote(stop ?? '')}`, `Add --withdraw ${ref}.`);
    if (stop === undefined && !releases.has(ref)) checkHasCommit(archive, ref, commit, releases);
    after.set(ref, releases.get(ref)?.id ?? (followed as Checksum));
    if (after.get(ref) === followed) moved.delete(ref);
  }
  for (const [ref, { id }] of releases) after.set(ref, id);
  checkNoClash([...after.keys()]);
  for (const ref of moved) checkRoomFor(archive, ref, going);
  const withdrawn = [...going].map((name) => ({ name, commit: commitOf(name), hasFile: hasFile.has(name) }));
  return { before, after, withdrawn, moved };
}

/** No summary can list a ref without its commit object. */
function checkHasCommit(archive: Archive, ref: string, commit: Checksum, releases: ReadonlyMap<string, Release>): void {
  if (archive.hasCommitObject(commit)) return;
  if ([...releases.values()].some(({ id }) => id === commit)) return;
  const remedy = `Publish that ref again, or add --withdraw ${ref}.`;
  throw new CfstoreError('NOT_FOUND', `the commit of ${quote(ref)} is missing`, remedy);
}

/** Refs are files, so `a` and `a/b` cannot both exist. */
function checkNoClash(refs: string[]): void {
  const all = new Set(refs);
  for (const ref of refs) {
    const parts = ref.split('/');
    const clash = parts.map((_, count) => parts.slice(0, count).join('/')).find((prefix) => all.has(prefix));
    if (clash)
      throw new CfstoreError(
        'USAGE',
        `the refs ${quote(clash)} and ${quote(ref)} cannot both be published`,
        'Publish one as REV=REF, or withdraw the other.',
      );
  }
}
