/* Cuts a commit down to some of its paths. Only the directories on the way to those are fetched for it. */
import { CfstoreError } from '../errors.js';
import { decodeUtf8 } from '../formats/bytes.js';
import * as gv from '../formats/gvariant/codecs.js';
import { type Checksum, checksumOf } from '../formats/ids.js';
import type { CommitObject } from '../formats/ostree/commit.js';
import { dirtreeCodec } from '../formats/ostree/directory.js';
import { encodePartialCommit, normalizeSubpaths } from '../formats/ostree/partial-commit.js';
import { METADATA } from '../formats/repository/object-table.js';
import { warn } from '../operation.js';
import { fetchMetadata } from '../remote/sources/source.js';
import { storedPart } from '../store/commits.js';
import type { Repository } from '../store/repository.js';
import { quote, suggest } from '../text.js';
import { type FoundCommit, findStoredCommit, unstoredCommit } from './find-commit.js';
import { fetchFailure } from './routes/objects.js';
import type { ReadOnlySession } from './session.js';
import type { Head } from './verify/heads.js';
import type { VerifiedCommit } from './verify/verified-commit.js';

/** The subpaths that a ref's commit has, and those that are asked for besides. Empty for the whole commit. */
export function wantedSubpaths(repository: Repository, previous: Checksum | null, given: readonly string[]): string[] {
  const part = storedPart(repository, previous);
  return previous && !part ? [] : normalizeSubpaths([...(part?.subpaths ?? []), ...given]);
}

/** Like `wantedSubpaths`, with a word for those that cannot be had. */
export function subpathsFor({ repository, options }: ReadOnlySession, head: Head, given: readonly string[]): string[] {
  const { previous, label, ref, skipped } = head;
  const part = storedPart(repository, previous);
  if (previous && !part && normalizeSubpaths(given).length > 0)
    warn(options, `${label} is whole, and stays so; to have only a part, untag it first or pull it with --as`);
  const subpaths = wantedSubpaths(repository, previous, given);
  if (skipped && part && !isPart(part, part.commit, subpaths)) {
    const remedy = `Name it as ${ref}@${part.commit}.`;
    throw new CfstoreError('USAGE', `${label} was rolled back, so adding paths needs its commit`, remedy);
  }
  return subpaths;
}

/** Whether a stored part is just these paths of this commit. */
export function isPart(part: ReturnType<typeof storedPart>, commit: Checksum, subpaths: string[]): boolean {
  return part?.commit === commit && part.subpaths.join('\0') === subpaths.join('\0');
}

/** The commit cut down to `subpaths`. Its signatures were of the whole commit, so only their signers are kept. */
export async function narrow(
  session: ReadOnlySession,
  whole: VerifiedCommit,
  subpaths: string[],
): Promise<VerifiedCommit> {
  if (subpaths.length === 0) return whole;
  const { repository } = session;
  const { previous, move, signatures } = whole;
  const isSame = previous && isPart(storedPart(repository, previous), whole.found.id, subpaths);
  const current = isSame ? await findStoredCommit(session, previous) : null;
  const found = current?.stored ? current : await findPart(session, whole.found, subpaths);
  return {
    ...whole,
    found,
    move: move && { ...move, commit: found.id },
    signatures: { ...signatures, commitMeta: null },
  };
}

export async function findPart(
  session: ReadOnlySession,
  whole: CommitObject,
  subpaths: string[],
): Promise<FoundCommit> {
  const absences: CfstoreError[] = [];
  const wanted = subpaths.map((path) => path.split('/').slice(1));
  const rootTree = await prune(session, whole.commit.rootTree, wanted, 0, absences);
  if (!rootTree) throw absences[0];
  // An absent path is only a warning, since a later version may have it, as with a language that is not translated yet.
  for (const { problem } of absences) warn(session.options, problem);
  const bytes = encodePartialCommit(whole, subpaths, rootTree);
  const id = checksumOf(bytes);
  return (await findStoredCommit(session, id)) ?? unstoredCommit(id, bytes);
}

/** A dirtree with only what the paths lead to, from their names at `depth` on. Null if that is nothing. */
async function prune(
  session: ReadOnlySession,
  id: Checksum,
  paths: string[][],
  depth: number,
  absences: CfstoreError[],
): Promise<Checksum | null> {
  const { files, directories } = await readDirectory(session, id, `/${paths[0]?.slice(0, depth).join('/')}`);
  const through = ({ name }: { name: string }): string[][] => paths.filter((path) => path[depth] === decodeUtf8(name));
  const isWanted = (entry: { name: string }): boolean => through(entry).some((path) => path.length === depth + 1);
  const kept: { files: typeof files; directories: typeof directories } = {
    files: files.filter(isWanted),
    directories: [],
  };
  for (const entry of directories.filter((directory) => through(directory).length > 0)) {
    const tree = isWanted(entry) ? entry.tree : await prune(session, entry.tree, through(entry), depth + 1, absences);
    if (tree) kept.directories.push({ ...entry, tree });
  }

  const reached = new Set([...kept.files, ...directories].flatMap(through));
  for (const path of paths.filter((candidate) => !reached.has(candidate))) {
    const [name, names] = [path[depth] as string, [...files, ...directories].map((entry) => decodeUtf8(entry.name))];
    const why = names.includes(name) ? `, as ${quote(name)} is a file or a symlink` : '';
    const remedy = why ? 'Name the path that it leads to.' : (suggest(name, names) ?? 'Check the path.');
    absences.push(new CfstoreError('NOT_FOUND', `the commit has no ${quote(`/${path.join('/')}`)}${why}`, remedy));
  }
  if (kept.files.length + kept.directories.length === 0) return null;
  const data = gv.encode(dirtreeCodec, kept);
  session.inventory.addRecovered(checksumOf(data), METADATA, { data, digest: null });
  return checksumOf(data);
}

async function readDirectory(
  { source, inventory, options }: ReadOnlySession,
  id: Checksum,
  path: string,
): Promise<ReturnType<typeof dirtreeCodec.read>> {
  try {
    const data = inventory.findMetadata(id) ?? (await fetchMetadata(source, id, 'dirtree', options.signal));
    return gv.decode(dirtreeCodec, data);
  } catch (error) {
    throw fetchFailure(error, `cannot fetch ${path}`);
  }
}
