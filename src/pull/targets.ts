/* What a pull is asked for, and the refs that this comes to at its source. */

import { existsSync } from 'node:fs';
import { CfstoreError, hasCode, rethrowUnexpected } from '../errors.js';
import { keyList } from '../formats/config/keyfile.js';
import { type Checksum, isChecksum } from '../formats/ids.js';
import { isRefspec, METADATA_REF } from '../formats/ostree/names.js';
import type { Options } from '../options/table.js';
import { listRemoteNames } from '../remote/config/files.js';
import type { Remote } from '../remote/config/locate.js';
import type { Source } from '../remote/sources/source.js';
import { type Origin, readRefRecord } from '../store/refs/records.js';
import { checkRefName, listCommitRefs } from '../store/refs/ref-names.js';
import type { Repository } from '../store/repository.js';
import { quote } from '../text.js';

/** One ref or commit to pull. */
export interface Target {
  /** The ref as the source names it. */
  ref: string | null;
  /** Null for whatever the ref points at. */
  commit: Checksum | null;
  /** The ref to store it under. */
  name: string | null;
  /** How it was chosen: by the user, as one that was pulled before, or from the source's list. */
  chosen: 'named' | 'followed' | 'listed';
}

export type TargetOptions = Pick<Options<'pull'>, 'all' | 'prune' | 'as'>;

export interface Wanted {
  targets: Target[];
  patterns: string[];
  prune: boolean;
  /** The command that lists the source's refs. */
  listing: string;
}

/** A local repository's `REMOTE:REF` without the remote. */
export function bareRef(ref: string): string {
  return ref.slice(ref.indexOf(':') + 1);
}

/** `REMOTE:REF`, as cfstore prints a ref, is both a source and what to pull from it. */
export function splitRefspec(
  repository: Repository,
  location: string,
  wanted: readonly string[],
): [string, readonly string[]] {
  const [, remote = '', ref = ''] = /^([^:/]+):(?!\/)(.+)$/s.exec(location) ?? [];
  const isKnown = remote !== '' && listRemoteNames(repository).includes(remote);
  const looksLikeOne = isRefspec(location) && ref !== '' && !/^\d+(\/|$)/.test(ref);
  return (isKnown || looksLikeOne) && !existsSync(location) ? [remote, [ref, ...wanted]] : [location, wanted];
}

/** The name that a source's ref is stored under, unless another is asked for. */
export function localName(ref: string, remote: string | null): string {
  return remote ? `${remote}:${bareRef(ref)}` : ref;
}

function targetOfRef(given: string, remote: string | null, chosen: Target['chosen']): Target {
  const ref = remote && given.startsWith(`${remote}:`) ? bareRef(given) : given;
  return { ref, commit: null, name: localName(ref, remote), chosen };
}

/** `REF`, `REF@COMMIT` or `COMMIT`. */
function parseTarget(text: string, remote: string | null, chosen: Target['chosen']): Target {
  const at = text.lastIndexOf('@');
  const commit = text.slice(at + 1).toLowerCase();
  if (at < 0 && isChecksum(commit)) return { ref: null, commit, name: null, chosen };
  const given = at < 0 ? text : text.slice(0, at);
  checkRefName(given);
  const target = targetOfRef(given, remote, chosen);
  checkRefName(target.name as string);
  if (at < 0) return target;
  if (isChecksum(commit)) return { ...target, commit };
  throw new CfstoreError('USAGE', `${quote(text)} has no commit id after the "@"`, 'Give all 64 hex digits.');
}

/** The stored refs that came from a source, with their names there. One that came as `REMOTE:REF` from a disk follows that remote. */
function refsFrom(repository: Repository, { remote, location }: Origin): { name: string; ref: string }[] {
  return listCommitRefs(repository).flatMap((name) => {
    const { origin } = readRefRecord(repository, name);
    if (!origin) return [];
    if (origin.remote === remote && (remote !== null || origin.location === location)) return { name, ref: origin.ref };
    return remote && !origin.remote && origin.ref === name && name.startsWith(`${remote}:`)
      ? { name, ref: bareRef(name) }
      : [];
  });
}

/** All that was pulled from a remote, or before any pull, the branches that its configuration names. */
function followedTargets(repository: Repository, { name: remote, config }: Remote): Target[] {
  const followed = remote ? refsFrom(repository, { remote, location: '' }) : [];
  if (followed.length > 0) return followed.map((ref) => ({ ...ref, commit: null, chosen: 'followed' }));
  return keyList(config, 'branches').map((branch) => parseTarget(branch, remote, 'followed'));
}

/** Reads the refs and patterns that were given. It needs no source, so a mistake costs no request. */
export function parseWanted(
  repository: Repository,
  remote: Remote,
  texts: readonly string[],
  { all, prune = false, as }: TargetOptions,
  listing: string,
): Wanted {
  // The errors for a wrong ref quote it, and a URL may hold a password.
  if (texts.some((text) => text.includes(':/')))
    throw new CfstoreError('USAGE', 'a URL is given in the place of a ref', 'Name one source, and then its refs.');
  const isPattern = (text: string): boolean => /[*?]/.test(text);
  const patterns = [...(all ? ['*'] : []), ...texts.filter(isPattern)];
  const named = [...new Set(texts)]
    .filter((text) => !isPattern(text))
    .map((text) => parseTarget(text, remote.name, 'named'));
  const targets = patterns.length + named.length > 0 ? named : followedTargets(repository, remote);
  if (targets.length + patterns.length === 0) {
    const remedy = `Name a ref, or pass --all; "${listing}" lists them.`;
    throw new CfstoreError('USAGE', 'there is nothing to pull', remedy);
  }
  if (prune && patterns.length === 0) throw new CfstoreError('USAGE', '--prune needs --all, or a pattern');
  if (as === undefined) return { targets, patterns, prune, listing };
  if (targets.length > 1 || patterns.length > 0)
    throw new CfstoreError('USAGE', '--as names one ref, but there are several to pull');
  checkRefName(as);
  return { targets: targets.map((target) => ({ ...target, name: as })), patterns, prune, listing };
}

/** `*` is any text, slashes too, and `?` one character. The time is at most the product of the lengths. */
export function matchesPattern(pattern: string, text: string): boolean {
  let [at, star, resume] = [0, -1, 0];
  for (let position = 0; position < text.length; ) {
    if (pattern[at] === '*') [star, resume] = [++at, position];
    else if (pattern[at] === '?' || pattern[at] === text[position]) [at, position] = [at + 1, position + 1];
    else if (star < 0) return false;
    else [at, position] = [star, ++resume];
  }
  return /^\**$/.test(pattern.slice(at));
}

export interface Selection {
  /** The refs of each group move together, or not at all. */
  groups: Target[][];
  /** With `prune`: the stored refs that a pattern covers, and that the source no longer has. */
  gone: string[];
}

export async function selectTargets(
  repository: Repository,
  source: Source,
  origin: Origin,
  { targets, patterns, prune, listing }: Wanted,
): Promise<Selection> {
  const offered = patterns.length > 0 ? (await source.listNames()).filter((ref) => ref !== METADATA_REF) : [];
  const covers = (pattern: string, ref: string): boolean =>
    [ref, bareRef(ref), ...(origin.remote ? [`${origin.remote}:${ref}`] : [])].some((name) =>
      matchesPattern(pattern, name),
    );
  const isCovered = (ref: string): boolean => patterns.some((pattern) => covers(pattern, ref));
  // An empty or a wrong source must not be taken for one that has withdrawn everything.
  const idle = patterns.find((pattern) => !offered.some((ref) => covers(pattern, ref)));
  if (idle !== undefined) {
    const problem = `${source.label} has no ref${idle === '*' ? 's' : ` that matches ${quote(idle)}`}`;
    throw new CfstoreError('NOT_FOUND', problem, `Run "${listing}" to see what it has.`);
  }

  const taken = new Set(targets.map(({ name }) => name));
  const listed = offered.filter(isCovered).flatMap((ref) => {
    const target = targetOfRef(ref, origin.remote, 'listed');
    return taken.size < taken.add(target.name).size ? target : [];
  });
  const named = await withoutRepeats(
    source,
    targets.filter(({ chosen }) => chosen === 'named'),
  );
  const others = [...targets.filter(({ chosen }) => chosen !== 'named'), ...listed];
  const present = new Set(offered);
  const gone: string[] = [];
  for (const { name, ref } of prune ? refsFrom(repository, origin) : []) {
    if (isCovered(ref) && !present.has(ref) && !taken.has(name) && (await isWithdrawn(source, ref))) gone.push(name);
  }
  return { groups: [...(named.length > 0 ? [named] : []), ...others.map((target) => [target])], gone };
}

/** A source may have a ref that it does not list by that name, as a disk has `REF` for its `REMOTE:REF`. */
async function isWithdrawn(source: Source, ref: string): Promise<boolean> {
  try {
    await source.resolveRef(ref);
    return false;
  } catch (error) {
    rethrowUnexpected(error);
    return hasCode(error, 'NOT_FOUND');
  }
}

/** A ref may be named both alone and with its commit, if that is the one that it has. */
async function withoutRepeats(source: Source, targets: Target[]): Promise<Target[]> {
  const commitOf = async ({ ref, commit }: Target): Promise<Checksum> => commit ?? source.resolveRef(ref as string);
  const unique: Target[] = [];
  for (const target of targets) {
    const twin = unique.find(({ name }) => name !== null && name === target.name);
    if (!twin) unique.push(target);
    else if ((await commitOf(twin)) === (await commitOf(target))) twin.commit ??= target.commit;
    else throw new CfstoreError('USAGE', `${quote(target.name as string)} is named twice, with different commits`);
  }
  return unique;
}
