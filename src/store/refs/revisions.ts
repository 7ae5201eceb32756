import { CfstoreError } from '../../errors.js';
import { type Checksum, isChecksum } from '../../formats/ids.js';
import type { OperationOptions } from '../../operation.js';
import { abbreviate, quote, suggest } from '../../text.js';
import { commitStreamDigest, listCommits, loadCommit } from '../commits.js';
import { withLock } from '../lock.js';
import type { Repository } from '../repository.js';
import { commitRef, listCommitRefs, readRefCommit } from './ref-names.js';

/** Shorter prefixes are more likely to be a mistyped ref than a commit. */
const MIN_PREFIX = 4;

/** The commit that a ref, a commit id or a unique prefix of one names, with a `^` for each step to a parent. */
export function revParse(repository: Repository, revision: string, options: OperationOptions = {}): Promise<Checksum> {
  return withLock(repository, 'shared', options, () => resolveRevision(repository, revision));
}

export function resolveRevision(repository: Repository, revision: string): Checksum {
  let base = revision;
  while (base.endsWith('^')) base = base.slice(0, -1);
  let id = resolveName(repository, base);
  for (let steps = revision.length - base.length; steps > 0; steps--) {
    const { parent } = loadCommit(repository, id).commit;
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

function resolveName(repository: Repository, name: string): Checksum {
  const ref = isChecksum(name) ? undefined : matchRef(repository, name);
  const id = ref && readRefCommit(repository, commitRef(ref));
  if (id) return id;

  const prefix = name.toLowerCase();
  const isPrefix = prefix.length >= MIN_PREFIX && /^[0-9a-f]+$/.test(prefix);
  const [first, ...others] = isPrefix ? listCommits(repository).filter((commit) => commit.startsWith(prefix)) : [];
  if (!first) throw unknownName(repository, 'ref or commit', name);
  if (others.length === 0) return first;
  throw new CfstoreError('AMBIGUOUS', `${others.length + 1} commits start with ${name}`, 'Give more digits.');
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
