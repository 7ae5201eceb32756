import { CfstoreError } from '../errors.js';
import { keyList } from '../formats/config/keyfile.js';
import { type Checksum, isChecksum } from '../formats/ids.js';
import type { Remote } from '../remote/config/locate.js';
import { readRefRecord } from '../store/refs/records.js';
import { checkRefName, listCommitRefs } from '../store/refs/ref-names.js';
import type { Repository } from '../store/repository.js';
import { quote } from '../text.js';

/** One argument of a pull: `REF`, `REF@COMMIT` or `COMMIT`. */
export interface Target {
  /** The ref as the source names it. */
  ref: string | null;
  /** Null for whatever the ref points at. */
  commit: Checksum | null;
  /** The ref to store it under. */
  name: string | null;
}

/** A local repository's `REMOTE:REF` without the remote. */
export function bareRef(ref: string): string {
  return ref.slice(ref.indexOf(':') + 1);
}

function parseTarget(text: string, remote: string | null): Target {
  const at = text.lastIndexOf('@');
  const commit = text.slice(at + 1).toLowerCase();
  if (at < 0 && isChecksum(commit)) return { ref: null, commit, name: null };
  const given = at < 0 ? text : text.slice(0, at);
  checkRefName(given);
  const ref = remote && given.startsWith(`${remote}:`) ? bareRef(given) : given;
  const name = remote ? `${remote}:${bareRef(ref)}` : ref;
  checkRefName(name);
  if (at < 0) return { ref, commit: null, name };
  if (isChecksum(commit)) return { ref, commit, name };
  throw new CfstoreError('USAGE', `${quote(text)} has no commit id after the "@"`, 'Give all 64 hex digits.');
}

/** All that was pulled from a remote, or before any pull, the branches that its configuration names. */
function followedTargets(repository: Repository, { name: remote, config }: Remote): Target[] {
  const followed = listCommitRefs(repository).flatMap((name) => {
    const { origin } = readRefRecord(repository, name);
    return remote && origin?.remote === remote ? { ref: origin.ref, commit: null, name } : [];
  });
  return followed.length > 0 ? followed : keyList(config, 'branches').map((branch) => parseTarget(branch, remote));
}

export function parseTargets(
  repository: Repository,
  remote: Remote,
  texts: readonly string[],
  as: string | undefined,
): Target[] {
  const targets =
    texts.length > 0
      ? [...new Set(texts)].map((text) => parseTarget(text, remote.name))
      : followedTargets(repository, remote);
  if (targets.length === 0)
    throw new CfstoreError('USAGE', 'there is nothing to pull', 'Name a ref; "cfstore remote refs SOURCE" lists them.');
  if (as !== undefined) {
    if (targets.length > 1) throw new CfstoreError('USAGE', '--as names one ref, but there are several to pull');
    checkRefName(as);
    return targets.map((target) => ({ ...target, name: as }));
  }
  const names = new Set<string | null>();
  for (const { name } of targets) {
    if (name && names.has(name))
      throw new CfstoreError('USAGE', `${quote(name)} is named twice, with different commits`);
    names.add(name);
  }
  return targets;
}
