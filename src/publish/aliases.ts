/*
 * Refs that follow others. In a folder an alias is a symlink. A bucket has none, so there it is a file like any ref's,
 * and a note says what it follows. The note also brings back the symlinks of a repository that has been through a bucket.
 */
import type { Checksum } from '../formats/ids.js';
import { isRef } from '../formats/ostree/names.js';
import { type OperationOptions, warn } from '../operation.js';
import type { Archive } from './archive.js';
import { HEADS, type RefFiles, type Refs } from './archive-refs.js';
import { NOTES } from './storage/storage.js';

/** A line has an alias, its target, and each commit that the alias's file may hold. */
const NOTE = `${NOTES}/aliases`;
/** Starts a line that counts only once the alias's file holds its commit. It then overrides an earlier line. */
const PENDING = '? ';
/** As for symlinks in Linux. */
const MAX_CHAIN = 40;

/** The target of each alias. */
export type Aliases = Map<string, string>;

export async function readAliases(archive: Archive, { heads }: RefFiles, options: OperationOptions): Promise<Aliases> {
  const aliases: Aliases = new Map();
  for (const line of (await archive.read(NOTE))?.toString().split('\n').filter(Boolean) ?? []) {
    const isPending = line.startsWith(PENDING);
    const [alias = '', target = '', ...commits] = (isPending ? line.slice(PENDING.length) : line).trim().split(' ');
    if (!isRef(alias) || !isRef(target)) warn(options, `ignoring a damaged line of ${archive.nameOf(NOTE)}`);
    const [own, followed] = [heads.get(alias), heads.get(target)?.commit];
    if (isPending && !commits.includes(own?.commit ?? '')) continue;
    // Another program may have given it a commit of its own since. And some tools leave symlinks out of an upload.
    const isUntouched = own ? own.commit === followed || commits.includes(own.commit ?? '') : !archive.directory;
    if (isRef(alias) && heads.has(target) && isUntouched && !own?.link) aliases.set(alias, target);
  }
  for (const [name, { link }] of heads)
    if (link?.startsWith(HEADS) && heads.has(link.slice(HEADS.length))) aliases.set(name, link.slice(HEADS.length));
  for (const alias of [...aliases.keys()]) if (aliasChain(aliases, alias).includes(alias)) aliases.delete(alias);
  return aliases;
}

/** The refs that one leads through, nearest first. None unless it is an alias. */
export function aliasChain(aliases: Aliases, ref: string): string[] {
  const chain: string[] = [];
  for (let next = aliases.get(ref); next !== undefined && chain.length < MAX_CHAIN; next = aliases.get(next))
    chain.push(next);
  return chain;
}

/** Each line allows for its alias's commit in any of `states`. */
function linesOf(aliases: Iterable<[string, string]>, ...states: Refs[]): string[] {
  const commitsOf = (alias: string): Set<Checksum> => new Set(states.flatMap((refs) => refs.get(alias) ?? []));
  return [...aliases].map(([alias, target]) => [alias, target, ...commitsOf(alias)].join(' '));
}

async function stageNote(archive: Archive, lines: string[]): Promise<void> {
  const noted = (await archive.read(NOTE))?.toString().split(/(?<=\n)/) ?? [];
  const isNoted = (line: string, index: number): boolean => `${noted[index]?.trim()} `.startsWith(`${line} `);
  if (lines.length === noted.length && lines.every(isNoted)) return;
  if (lines.length === 0) archive.remove(NOTE);
  else archive.put(NOTE, lines.map((line) => `${line}\n`).join(''));
}

interface AliasChanges {
  before: Refs;
  after: Refs;
  aliasesBefore: Aliases;
  aliases: Aliases;
  moved: ReadonlySet<string>;
}

/** The note for while the refs are written. If the job dies, each alias is what its own file has come to be. */
export function noteChangingAliases(archive: Archive, changes: AliasChanges): Promise<void> {
  const { before, after, aliasesBefore, aliases, moved } = changes;
  const stays = ([alias]: [string, string]): boolean => aliasesBefore.get(alias) === aliases.get(alias);
  const [staying, ending] = [[...aliasesBefore].filter(stays), [...aliasesBefore].filter((one) => !stays(one))];
  // In a folder the new symlink speaks for itself.
  const coming = archive.directory ? [] : [...aliases].filter((one) => !stays(one) && moved.has(one[0]));
  return stageNote(archive, [
    ...[...linesOf(staying, after, before), ...linesOf(ending, before)].sort(),
    ...linesOf(coming, after).map((line) => PENDING + line),
  ]);
}

/** For when the refs have been written. */
export function noteAliases(archive: Archive, { before, after, aliases }: AliasChanges): Promise<void> {
  return stageNote(archive, linesOf(aliases, after, before).sort());
}
