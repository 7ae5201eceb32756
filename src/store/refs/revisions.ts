import { CfstoreError, ifPossible } from '../../errors.js';
import type { VerityDigest } from '../../formats/ids.js';
import { type Checksum, isChecksum, isDigest } from '../../formats/ids.js';
import type { OperationOptions } from '../../operation.js';
import { abbreviate, quote, suggest } from '../../text.js';
import { imagesIn } from '../commit-images.js';
import { commitStreamDigest, listCommits, readCommit, readCommitStream } from '../commits.js';
import { listEntryNames, listRefNames, readRef } from '../links.js';
import { withLock } from '../lock.js';
import type { Repository } from '../repository.js';
import { BOOT_FOLDER, commitRef, currentCommit, listCommitRefs, PIN_FOLDER, readRefCommit } from './ref-names.js';

/** Shorter prefixes are more likely to be a mistyped ref than a commit. */
const MIN_PREFIX = 4;

/** Either `commit` or `image` may be null, not both. `image` is set only if the revision names the image itself. */
export type Resolved = { ref: string | null } & (
  | { commit: Checksum; image: null }
  | { commit: Checksum | null; image: VerityDigest }
);

/**
 * The commit that a ref, a commit id, an image's digest or a unique prefix of either names, with a `^` for each step to
 * a parent.
 */
export function revParse(repository: Repository, revision: string, options: OperationOptions = {}): Promise<Checksum> {
  return withLock(repository, 'shared', options, () => resolveRevision(repository, revision));
}

export function resolveImageOrRevision(repository: Repository, revision: string): Resolved {
  if (!revision.endsWith('^')) return resolveName(repository, revision);
  return { ref: null, commit: resolveRevision(repository, revision), image: null };
}

export function resolveRevision(repository: Repository, revision: string): Checksum {
  let base = revision;
  while (base.endsWith('^')) base = base.slice(0, -1);
  const { commit } = resolveName(repository, base);
  if (!commit)
    throw new CfstoreError(
      'NOT_FOUND',
      `${quote(base)} is an image that no commit has`,
      'Use "cfstore mount" or "cfstore dump" on it.',
    );
  let id = commit;
  for (let steps = revision.length - base.length; steps > 0; steps--) {
    const { parent } = readCommit(repository, id);
    if (!parent)
      throw new CfstoreError('NOT_FOUND', `cannot resolve ${quote(revision)}: commit ${abbreviate(id)} has no parent`);
    if (!commitStreamDigest(repository, parent)) {
      const problem = `cannot resolve ${quote(revision)}: the parent ${parent} is not stored`;
      throw new CfstoreError('NOT_FOUND', problem, 'Pull it by its id, or pull the ref with --depth.');
    }
    id = parent;
  }
  return id;
}

function resolveName(repository: Repository, name: string): Resolved {
  const ref = isChecksum(name) ? undefined : matchRef(repository, name);
  const id = ref && readRefCommit(repository, commitRef(ref));
  if (id) return { ref, commit: id, image: null };

  // An id may be written as cfstore, findmnt or cfsctl print it.
  const prefix = name.toLowerCase().replace(/^(composefs|sha256|sha512):|…$/g, '');
  const isPrefix = prefix.length >= MIN_PREFIX && /^[0-9a-f]+$/.test(prefix);
  const commit = isPrefix ? onlyMatch(listCommits(repository), prefix, 'commits') : undefined;
  if (commit) return { ref: null, commit, image: null };

  const images = listEntryNames(repository, 'images').filter((entry) => isDigest(entry, repository.algorithm));
  const imageRef = name.replace(/^(images\/)?refs\//, '');
  const named = listRefNames(repository, 'images').includes(imageRef)
    ? readRef(repository, 'images', imageRef)
    : undefined;
  const image = images.find((entry) => entry === named) ?? (isPrefix ? onlyMatch(images, prefix, 'images') : undefined);
  if (!image) throw unknownName(repository, 'ref or commit', name);
  return { ref: null, commit: commitOfImage(repository, image), image };
}

function onlyMatch<Id extends string>(ids: Id[], prefix: string, kind: string): Id | undefined {
  const matches = ids.filter((id) => id.startsWith(prefix));
  if (matches.length <= 1) return matches[0];
  throw new CfstoreError('AMBIGUOUS', `${matches.length} ${kind} start with ${prefix}`, 'Give more digits.');
}

/** Commits with equal trees share an image. The one that was mounted or prepared for booting comes first, then those of refs. */
export function commitOfImage(repository: Repository, image: VerityDigest): Checksum | null {
  const pinned = [PIN_FOLDER, BOOT_FOLDER]
    .map((folder) => readRefCommit(repository, `${folder}/${image}`))
    .find(Boolean);
  if (pinned) return pinned;
  const current = listCommitRefs(repository).flatMap((name) => currentCommit(repository, name) ?? []);
  const hasImage = (commit: Checksum): boolean => {
    return ifPossible(() => imagesIn(readCommitStream(repository, commit).namedRefs).includes(image)) ?? false;
  };
  return [...new Set([...current, ...listCommits(repository)])].find(hasImage) ?? null;
}

/** The ref with this name, or else the only `REMOTE:name`. */
function matchRef(repository: Repository, name: string): string | undefined {
  const refs = listCommitRefs(repository);
  if (refs.includes(name)) return name;
  const matches = refs.filter((ref) => ref.slice(ref.indexOf(':') + 1) === name);
  if (matches.length <= 1) return matches[0];
  throw new CfstoreError(
    'AMBIGUOUS',
    `several remotes have ${quote(name)}`,
    `Name one of ${matches.map(quote).join(', ')}.`,
  );
}

export function resolveRef(repository: Repository, name: string): string {
  const ref = matchRef(repository, name);
  if (!ref) throw unknownName(repository, 'ref', name);
  return ref;
}

function unknownName(repository: Repository, kind: string, name: string): CfstoreError {
  const remedy = suggest(name, listCommitRefs(repository)) ?? 'Run "cfstore refs" to see what is stored.';
  return new CfstoreError('NOT_FOUND', `there is no ${kind} ${quote(name)} in ${repository.path}`, remedy);
}
