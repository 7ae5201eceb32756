/* The refs of an archive repository, as libostree finds them. */
import { lstatSync, readdirSync, readFileSync, readlinkSync, realpathSync } from 'node:fs';
import { dirname, join, relative, resolve } from 'node:path';
import { CfstoreError, ifPresent, isSystemError } from '../errors.js';
import { type Checksum, isChecksum } from '../formats/ids.js';
import { MAX_NAME } from '../formats/inode.js';
import { isRefFragment } from '../formats/ostree/names.js';
import { regularFileSize } from '../native/files.js';
import { type OperationOptions, warn } from '../operation.js';
import { quote } from '../text.js';
import type { Archive } from './archive.js';

/** As in Linux. */
const MAX_SYMLINKS = 40;

export type Refs = Map<string, Checksum>;

/** A ref of `refs/mirrors/` or `refs/remotes/`. */
export interface ForeignRef {
  name: string;
  commit: Checksum;
  /** Null unless it is known and valid. Only then does a summary list the ref. */
  collection: string | null;
}

export function isCollectionId(text: string): boolean {
  return text.length <= 255 && /^[A-Za-z_]\w*(\.[A-Za-z_]\w*)+$/.test(text);
}

/**
 * The names of the refs under a folder. Anything else there is passed over: an editor or an interrupted rsync leaves
 * files whose names, in a summary, would make libostree refuse all of it.
 */
export function listRefFiles(archive: Archive, folder: string, options: OperationOptions): string[] {
  const items = ifPresent(() => readdirSync(join(archive.path, folder), { withFileTypes: true })) ?? [];
  return items
    .flatMap((item) => {
      const path = `${folder}/${item.name}`;
      if (isRefFragment(item.name) && item.isDirectory())
        return listRefFiles(archive, path, options).map((rest) => `${item.name}/${rest}`);
      if (isRefFragment(item.name) && resolveFile(archive, path) !== null) return item.name;
      const why = isRefFragment(item.name) ? 'is neither a ref nor an alias of one' : 'is not a valid ref name';
      warn(options, `ignoring ${quote(path)}, which ${why}`);
      return [];
    })
    .sort();
}

/** The regular file that a path leads to, if any. */
function resolveFile(archive: Archive, path: string): string | null {
  try {
    const file = ifPresent(() => realpathSync.native(join(archive.path, path)));
    return file !== undefined && regularFileSize(file) !== null ? file : null;
  } catch (error) {
    if (isSystemError(error, 'ELOOP')) return null;
    throw error;
  }
}

/** Null if the file holds something else. */
export function commitInRefFile(archive: Archive, path: string): Checksum | null {
  const file = resolveFile(archive, path);
  const text = file && (regularFileSize(file) ?? 0) < 1024 ? readFileSync(file, 'latin1').trim() : '';
  return isChecksum(text) ? text : null;
}

/** Throws for a damaged one, since a prune would take it that nothing needs its commit. */
export function readRefs(archive: Archive, folder: string, names: readonly string[]): Refs {
  const read = (name: string): [string, Checksum] => {
    const commit = commitInRefFile(archive, `${folder}/${name}`);
    if (commit) return [name, commit];
    const problem = `${join(archive.path, folder, name)} does not hold a commit id`;
    throw new CfstoreError('MALFORMED', problem, 'Remove the file, or publish that ref again.');
  };
  return new Map(names.map(read));
}

/** The refs that one of `refs/heads/` leads through, nearest first. None unless it is an alias. */
export function aliasChain(archive: Archive, ref: string): string[] {
  const heads = join(archive.path, 'refs/heads');
  const chain: string[] = [];
  for (
    let path = join(heads, ref);
    chain.length < MAX_SYMLINKS && ifPresent(() => lstatSync(path))?.isSymbolicLink();
  ) {
    const next = resolve(dirname(path), readlinkSync(path));
    chain.push(relative(heads, next));
    path = next;
  }
  return chain;
}

/** Throws unless a ref's file can be written once `going` have gone. Finding that out later would leave some refs moved. */
export function checkRoomFor(archive: Archive, ref: string, going: ReadonlySet<string>): void {
  const parts = ref.split('/');
  if (parts.some((part) => Buffer.byteLength(part) > MAX_NAME))
    throw new CfstoreError('USAGE', `the ref ${quote(ref)} has a part that is longer than ${MAX_NAME} bytes`);
  for (let count = 1; count <= parts.length; count++) {
    const path = `refs/heads/${parts.slice(0, count).join('/')}`;
    const status = ifPresent(() => lstatSync(join(archive.path, path)));
    if (!status) return;
    const isOwn = count === parts.length;
    // Only a folder can hold the ref, and only a folder cannot be replaced by it.
    if (status.isDirectory() !== isOwn) continue;
    const obstacle = (isOwn ? archive.list(path) : [path]).find((file) => !going.has(relative('refs/heads', file)));
    if (obstacle === undefined) return;
    throw new CfstoreError('USAGE', `${quote(obstacle)} is in the way of the ref ${quote(ref)}`, 'Remove it.');
  }
}

/** Those of remotes come last, since in libostree they win over a mirrored ref of the same collection and name. */
export function readForeignRefs(archive: Archive, options: OperationOptions): ForeignRef[] {
  return ['refs/mirrors', 'refs/remotes'].flatMap((folder) => {
    const paths = listRefFiles(archive, folder, options).filter((path) => path.includes('/'));
    return [...readRefs(archive, folder, paths)].map(([path, commit]) => {
      const [owner = '', name = ''] = path.split(/\/(.*)/s);
      const id = folder === 'refs/mirrors' ? owner : archive.config.get(`remote "${owner}"`)?.get('collection-id');
      return { name, commit, collection: id !== undefined && isCollectionId(id) ? id : null };
    });
  });
}
