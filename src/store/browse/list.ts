import { decodeName, toBuffer } from '../../formats/bytes.js';
import type { Checksum, VerityDigest } from '../../formats/ids.js';
import { PERMISSION_BITS } from '../../formats/inode.js';
import type { CommitTree } from '../../formats/repository/commit-tree.js';
import type { Options } from '../../options/table.js';
import { withLock } from '../lock.js';
import type { Repository } from '../repository.js';
import { childrenOf, findPath, isFile, openRevision, type Place, walk } from './paths.js';

export interface FileInfo {
  /** As the commit has it, so escape it before printing it. */
  path: string;
  type: 'file' | 'directory' | 'symlink';
  /** The permission bits. */
  mode: number;
  uid: number;
  gid: number;
  /** Zero unless it is a regular file. */
  size: number;
  target: string | null;
  xattrs: { name: string; hex: string }[];
  /** Of the file object, or of a directory's dirtree. */
  checksum: Checksum;
  /** The object that holds the content. Null for a file small enough to be inline. */
  digest: VerityDigest | null;
}

export type ListOptions = Options<'list'>;

export interface Listing {
  commit: Checksum;
  /** The path itself, then what it contains. Made on demand from memory: a commit can have millions. */
  entries: Iterable<FileInfo>;
}

export function listFiles(repository: Repository, revision: string, options: ListOptions = {}): Promise<Listing> {
  return withLock(repository, 'shared', options, () => {
    const tree = openRevision(repository, revision);
    const start = findPath(tree, options.path ?? '/', { follow: false });
    const places = options.recursive ? walk(tree, start) : [start, ...childrenOf(tree, start)];
    function* entries(): Generator<FileInfo> {
      for (const place of places) yield fileInfo(tree, place);
    }
    return { commit: tree.id, entries: { [Symbol.iterator]: entries } };
  });
}

export function fileInfo(tree: CommitTree, place: Place): FileInfo {
  const { path, object, dirmeta } = place;
  const file = isFile(place) ? tree.file(object) : null;
  const { mode, uid, gid, xattrs } = file ?? tree.attributes(dirmeta);
  return {
    path,
    type: file ? (file.target ? 'symlink' : 'file') : 'directory',
    mode: mode & PERMISSION_BITS,
    uid,
    gid,
    size: file?.size ?? 0,
    target: file?.target ? decodeName(file.target) : null,
    xattrs: xattrs.map(({ name, value }) => ({ name: decodeName(name), hex: toBuffer(value).toString('hex') })),
    checksum: tree.table.idOf(object),
    digest: file?.digest ?? null,
  };
}
