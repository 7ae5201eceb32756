import { CfstoreError } from '../errors.js';
import { type Checksum, isChecksum } from '../formats/ids.js';
import { checkRefName } from '../store/ref-names.js';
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

function parseTarget(text: string): Target {
  const at = text.lastIndexOf('@');
  const commit = text.slice(at + 1).toLowerCase();
  if (at < 0 && isChecksum(commit)) return { ref: null, commit, name: null };
  const ref = at < 0 ? text : text.slice(0, at);
  checkRefName(ref);
  if (at < 0) return { ref, commit: null, name: ref };
  if (isChecksum(commit)) return { ref, commit, name: ref };
  throw new CfstoreError('USAGE', `${quote(text)} has no commit id after the "@"`, 'Give all 64 hex digits.');
}

export function parseTargets(texts: readonly string[], as: string | undefined): Target[] {
  const targets = [...new Set(texts)].map(parseTarget);
  if (targets.length === 0) throw new CfstoreError('USAGE', 'there is nothing to pull', 'Name a ref or a commit.');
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
