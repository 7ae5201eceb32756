/* What becomes of each ref of the destination. A ref leaves the summary only when that is asked for. */
import { CfstoreError } from '../errors.js';
import type { Checksum } from '../formats/ids.js';
import { METADATA_REF } from '../formats/ostree/names.js';
import { unknownRef } from '../remote/sources/source.js';
import { formatCount, quote } from '../text.js';
import { type Aliases, aliasChain, noteAliases, noteChangingAliases } from './aliases.js';
import type { Archive } from './archive.js';
import { checkRoomFor, damagedRef, HEADS, type RefFiles, type Refs } from './archive-refs.js';
import type { Release } from './selection.js';
import { NOTES } from './storage/storage.js';
import type { ListedRef } from './survey.js';

/** The refs whose files a publish is removing. It tells the next, if this one dies, that their absence is meant. */
const WITHDRAWAL_NOTE = `${NOTES}/withdrawing`;
const NAMES_IN_A_MESSAGE = 5;

export interface RefRequest {
  releases: ReadonlyMap<string, Release>;
  /** Those to make, or to point elsewhere. */
  aliases: Aliases;
  withdraw: readonly string[];
  /** If set, every other ref is withdrawn. */
  onlyThese: readonly string[] | null;
}

export interface RefChanges {
  before: Refs;
  after: Refs;
  aliasesBefore: Aliases;
  /** As they will be. */
  aliases: Aliases;
  withdrawn: { name: string; commit: Checksum | null; hasFile: boolean }[];
  /** The refs whose files must be written. */
  moved: Set<string>;
}

export async function planRefChanges(
  archive: Archive,
  present: RefFiles & { aliases: Aliases; listed: readonly ListedRef[] },
  request: RefRequest,
): Promise<RefChanges> {
  const { heads } = present;
  const { releases } = request;
  const going = await chooseWithdrawals(archive, present, request);
  const aliases = new Map([...present.aliases, ...request.aliases].filter(([alias]) => !going.has(alias)));
  const before: Refs = new Map();
  for (const [ref, { commit }] of heads) {
    if (going.has(ref)) continue;
    if (commit) before.set(ref, commit);
    // Publishing a ref mends its damaged file.
    else if (!releases.has(ref) && !aliases.has(ref)) throw damagedRef(archive, HEADS + ref);
  }

  const after = new Map(before);
  for (const [ref, { id }] of releases) after.set(ref, id);
  const followedBy = (alias: string): Checksum | undefined => {
    const chain = aliasChain(aliases, alias);
    if (chain.includes(alias)) throw new CfstoreError('USAGE', `the alias ${quote(alias)} would lead to itself`);
    return after.get(chain.find((link) => releases.has(link)) ?? (chain.at(-1) as string));
  };
  // An alias that is published with a commit of its own stops being one.
  for (const [ref, { id }] of releases) if (aliases.has(ref) && followedBy(ref) !== id) aliases.delete(ref);
  for (const [alias, target] of aliases) {
    if (going.has(target))
      throw new CfstoreError('USAGE', `${quote(alias)} is an alias of ${quote(target)}`, `Add --withdraw ${alias}.`);
  }
  for (const [alias, target] of aliases) {
    const commit = followedBy(alias);
    if (!commit) throw unknownRef(archive.location, target, [...after.keys()]);
    after.set(alias, commit);
  }

  const isInPlace = (ref: string, commit: Checksum): boolean => {
    const [file, target] = [heads.get(ref), aliases.get(ref)];
    if (archive.directory && target !== undefined) return file?.link === HEADS + target;
    return file?.commit === commit && !(file.link && releases.has(ref));
  };
  const moved = new Set(
    [...releases.keys(), ...aliases.keys()].filter((ref) => !isInPlace(ref, after.get(ref) as Checksum)),
  );
  checkNoClash(moved, after);
  checkRoomFor(moved, present.strays);
  const withdrawn = [...going].map((name) => ({
    name,
    commit: heads.get(name)?.commit ?? null,
    hasFile: heads.has(name),
  }));
  return { before, after, aliasesBefore: present.aliases, aliases, withdrawn, moved };
}

/** The listed refs that have no file, as when a job has fetched only a part of the repository. */
function lostRefs({ heads, foreign, listed }: RefFiles & { listed: readonly ListedRef[] }): string[] {
  const others = new Set(foreign.flatMap(({ name, collection }) => [name, `${collection} ${name}`]));
  const hasFile = ({ name, collection }: ListedRef): boolean =>
    collection === null
      ? heads.has(name) || others.has(name)
      : others.has(`${collection} ${name}`) || others.has(`null ${name}`);
  return [...new Set(listed.filter((ref) => !hasFile(ref)).map(({ name }) => name))];
}

async function chooseWithdrawals(
  archive: Archive,
  present: RefFiles & { aliases: Aliases; listed: readonly ListedRef[] },
  { releases, aliases, withdraw, onlyThese }: RefRequest,
): Promise<Set<string>> {
  const lost = lostRefs(present);
  const known = [...present.heads.keys(), ...lost];
  const unknown = withdraw.find((ref) => !known.includes(ref));
  if (unknown !== undefined) throw unknownRef(archive.location, unknown, known);
  const going = new Set(withdraw);
  const isWritten = (ref: string): boolean => releases.has(ref) || aliases.has(ref);
  if (onlyThese) {
    const wanted = new Set([...onlyThese, ...(archive.collection ? [METADATA_REF] : [])]);
    for (const ref of known) if (!wanted.has(ref) && !isWritten(ref)) going.add(ref);
  }

  const unexplained = (): string[] => lost.filter((ref) => !going.has(ref) && !isWritten(ref));
  if (unexplained().length === 0) return going;
  const begun = new Set((await archive.read(WITHDRAWAL_NOTE))?.toString().split('\n'));
  for (const ref of unexplained()) if (begun.has(ref)) going.add(ref);
  const missing = unexplained().filter((ref) => !present.aliases.has(ref));
  if (missing.length === 0) return going;
  const more =
    missing.length > NAMES_IN_A_MESSAGE ? ` and ${formatCount(missing.length - NAMES_IN_A_MESSAGE)} more` : '';
  const names = missing.slice(0, NAMES_IN_A_MESSAGE).map(quote).join(', ') + more;
  throw new CfstoreError(
    'NOT_FOUND',
    `the summary lists ${names}, but refs/ does not`,
    `Put back what refs/ has lost, or if that is meant, add --withdraw ${missing[0]}${missing.length > 1 ? ' and the like' : ''}.`,
  );
}

/** Refs are files, so `a` and `a/b` cannot both exist. */
function checkNoClash(moved: ReadonlySet<string>, after: Refs): void {
  if (moved.size === 0) return;
  for (const ref of after.keys()) {
    for (let end = ref.indexOf('/'); end >= 0; end = ref.indexOf('/', end + 1)) {
      if (!after.has(ref.slice(0, end))) continue;
      throw new CfstoreError(
        'USAGE',
        `the refs ${quote(ref.slice(0, end))} and ${quote(ref)} cannot both be published`,
        'Publish one as REV=REF, or withdraw the other.',
      );
    }
  }
}

/** A step for each depth of alias, with the ordinary refs first. */
function byDepth(refs: Iterable<string>, aliases: Aliases): string[][] {
  const steps: string[][] = [];
  for (const ref of refs) {
    const depth = aliasChain(aliases, ref).length;
    if (!steps[depth]?.push(ref)) steps[depth] = [ref];
  }
  return steps.filter(Boolean);
}

/** Removals come first, since a new ref may need their place. A target comes before its aliases, and goes after them. */
export async function stageRefChanges(archive: Archive, changes: RefChanges): Promise<void> {
  const { after, aliasesBefore, aliases, withdrawn, moved } = changes;
  if (withdrawn.length > 0) archive.put(WITHDRAWAL_NOTE, withdrawn.map(({ name }) => `${name}\n`).join(''));
  await noteChangingAliases(archive, changes);
  archive.endStep();
  const removed = withdrawn.flatMap(({ name, hasFile }) => (hasFile ? name : []));
  for (const step of byDepth(removed, aliasesBefore).reverse()) {
    for (const ref of step) archive.remove(HEADS + ref);
    archive.endStep();
  }
  for (const step of byDepth(moved, aliases)) {
    for (const ref of step)
      archive.put(HEADS + ref, `${after.get(ref)}\n`, aliases.has(ref) ? HEADS + aliases.get(ref) : undefined);
    archive.endStep();
  }
  await noteAliases(archive, changes);
}

/** For when the summary is in place. */
export async function endWithdrawals(archive: Archive, { withdrawn }: RefChanges): Promise<void> {
  if (withdrawn.length > 0 || archive.followsFailure) await archive.removeIfPresent(WITHDRAWAL_NOTE);
}
