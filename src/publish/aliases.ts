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
/** As for symlinks in Linux. */
const MAX_CHAIN = 40;

/** The target of each alias. */
export type Aliases = Map<string, string>;

export async function readAliases(archive: Archive, { heads }: RefFiles, options: OperationOptions): Promise<Aliases> {
  const aliases: Aliases = new Map();
  for (const line of (await archive.read(NOTE))?.toString().split('\n').filter(Boolean) ?? []) {
    const [alias = '', target = '', ...commits] = line.trim().split(' ');
    if (!isRef(alias) || !isRef(target)) warn(options, `ignoring a damaged line of ${archive.nameOf(NOTE)}`);
    const [own, followed] = [heads.get(alias), heads.get(target)?.commit];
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

/** It goes before the refs, so it allows for each alias's commit both before and after. */
export async function noteAliases(archive: Archive, aliases: Aliases, before: Refs, after: Refs): Promise<void> {
  const commitsOf = (alias: string): Checksum[] => [
    ...new Set([after, before].flatMap((refs) => refs.get(alias) ?? [])),
  ];
  const lines = [...aliases].map(([alias, target]) => `${[alias, target, ...commitsOf(alias)].join(' ')}\n`).sort();
  const noted = (await archive.read(NOTE))?.toString().split(/(?<=\n)/) ?? [];
  const isNoted = lines.length === noted.length && lines.every((line, index) => noted[index]?.startsWith(line.trim()));
  if (isNoted) return;
  if (lines.length === 0) archive.remove(NOTE);
  else archive.put(NOTE, lines.join(''));
}
