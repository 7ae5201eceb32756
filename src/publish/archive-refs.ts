/* The refs of an archive repository, as libostree finds them. Only a file that the catalog does not know is read. */

import { CfstoreError } from '../errors.js';
import { type Checksum, isChecksum } from '../formats/ids.js';
import { MAX_NAME } from '../formats/inode.js';
import { isCollectionId, isRef, isRefFragment } from '../formats/ostree/names.js';
import { type OperationOptions, warn } from '../operation.js';
import { quote } from '../text.js';
import type { Archive } from './archive.js';
import type { Entry } from './storage/storage.js';

export const HEADS = 'refs/heads/';
const REF_FILE_SIZE = 65;
const MAX_REF_FILE = 1023;

export type Refs = Map<string, Checksum>;

export interface RefFile {
  /** Null if the file holds something else. */
  commit: Checksum | null;
  version: string | null;
  /** The path that it names, if it is a symlink. */
  link?: string | undefined;
}

type KnownRefs = ReadonlyMap<string, RefFile>;
type RefEntry = Omit<Entry, 'age'>;

/** A ref of `refs/mirrors/` or `refs/remotes/`. */
export interface ForeignRef {
  path: string;
  name: string;
  commit: Checksum;
  /** Null unless it is known and valid. Only then does a summary list the ref. */
  collection: string | null;
}

export interface RefFiles {
  /** Every ref's file, by its path. */
  files: Map<string, RefFile>;
  /** Those of `refs/heads/`, by name. */
  heads: Map<string, RefFile>;
  /** Those of remotes come last, since in libostree they win over a mirrored ref of the same collection and name. */
  foreign: ForeignRef[];
  /** The paths of the files that are no refs. */
  strays: string[];
}

/** A prune would take it that nothing needs the commit of such a ref. */
export function damagedRef(archive: Archive, path: string): CfstoreError {
  const problem = `${archive.nameOf(path)} does not hold a commit id`;
  return new CfstoreError('MALFORMED', problem, 'Publish that ref again, or withdraw it.');
}

/** The name and the collection of a ref that is not under `refs/heads/`. Null for any other path. */
export function placeOfForeignRef(archive: Archive, path: string): Pick<ForeignRef, 'name' | 'collection'> | null {
  const [, folder, owner = '', name] = /^refs\/(mirrors|remotes)\/([^/]+)\/(.+)$/s.exec(path) ?? [];
  if (name === undefined) return null;
  const id = folder === 'mirrors' ? owner : archive.config.get(`remote "${owner}"`)?.get('collection-id');
  return { name, collection: id !== undefined && isCollectionId(id) ? id : null };
}

/** In place of a listing of `refs/`: the known files, of which only those of the `named` refs are looked at. */
export async function assumeRefFiles(
  archive: Archive,
  known: KnownRefs,
  named: readonly string[],
): Promise<RefEntry[]> {
  const paths = new Set(named.filter(isRef).map((ref) => HEADS + ref));
  const entries: RefEntry[] = [];
  known.forEach(({ version }, path) => void (paths.has(path) || entries.push({ path, version, size: REF_FILE_SIZE })));
  await archive.inParallel([...paths], async (path) => {
    const entry = await archive.stat(path);
    if (entry) entries.push(entry);
  });
  return entries;
}

/**
 * Anything that is no ref is passed over: an editor or an interrupted rsync leaves files whose names, in a summary, would
 * make libostree refuse all of it.
 */
export async function readRefFiles(
  archive: Archive,
  entries: RefEntry[],
  known: KnownRefs,
  options: OperationOptions,
): Promise<RefFiles> {
  const found: RefFiles = { files: new Map(), heads: new Map(), foreign: [], strays: [] };
  const unread: [string, RefFile][] = [];
  const warnings = new Set<string>();
  for (const { path, size, version, link } of entries.sort((a, b) => (a.path < b.path ? -1 : 1))) {
    const isHead = path.startsWith(HEADS);
    if (!isHead && !placeOfForeignRef(archive, path)) continue;
    const isValid = isRef(path);
    if (!isValid || size === null) {
      const parts = path.split('/');
      const invalid = parts.slice(0, parts.findIndex((part) => !isRefFragment(part)) + 1).join('/');
      warnings.add(
        isValid
          ? `${quote(path)}, which is neither a ref nor an alias of one`
          : `${quote(invalid)}, which is not a valid ref name`,
      );
      found.strays.push(path);
      continue;
    }
    const cached = version === null ? undefined : known.get(path);
    const file = { commit: cached?.version === version ? cached.commit : null, version, link };
    if (!file.commit && size <= MAX_REF_FILE) unread.push([path, file]);
    found.files.set(path, file);
    if (isHead) found.heads.set(path.slice(HEADS.length), file);
  }
  for (const warning of warnings) warn(options, `ignoring ${warning}`);

  await archive.inParallel(unread, async ([path, file]) => {
    const text = (await archive.readStart(path, MAX_REF_FILE))?.toString('latin1').trim() ?? '';
    file.commit = isChecksum(text) ? text : null;
  });
  for (const [path, { commit }] of found.files) {
    const place = path.startsWith(HEADS) ? null : placeOfForeignRef(archive, path);
    if (place && !commit) throw new CfstoreError('MALFORMED', damagedRef(archive, path).problem, 'Remove the file.');
    if (place && commit) found.foreign.push({ ...place, path, commit });
  }
  return found;
}

/** Throws unless the files of these refs can be written. Finding that out later would leave some refs moved. */
export function checkRoomFor(refs: Iterable<string>, strays: readonly string[]): void {
  for (const ref of refs) {
    if (ref.split('/').some((part) => Buffer.byteLength(part) > MAX_NAME))
      throw new CfstoreError('USAGE', `the ref ${quote(ref)} has a part that is longer than ${MAX_NAME} bytes`);
    const path = HEADS + ref;
    const obstacle = strays.find((stray) => stray.startsWith(`${path}/`) || path.startsWith(`${stray}/`));
    if (obstacle !== undefined)
      throw new CfstoreError('USAGE', `${quote(obstacle)} is in the way of the ref ${quote(ref)}`, 'Remove it.');
  }
}
