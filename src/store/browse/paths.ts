/* Finding and walking paths inside a commit. Nothing here touches the host's files. */
import { CfstoreError } from '../../errors.js';
import { type ByteString, decodeUtf8, encodeUtf8 } from '../../formats/bytes.js';
import type { DirectoryEntry, TreeEntry } from '../../formats/ostree/directory.js';
import type { CommitTree } from '../../formats/repository/commit-tree.js';
import { abbreviate, quote, suggest } from '../../text.js';
import { loadCommit } from '../commits.js';
import { resolveRevision } from '../refs/revisions.js';
import type { Repository } from '../repository.js';

/** As in Linux. */
const MAX_SYMLINKS = 40;

export interface Place<Entry extends TreeEntry = TreeEntry> {
  /** Absolute, with no symlink before its last name. */
  path: string;
  entry: Entry;
}

/** Another program may have stored the commit, so its size is checked before anything expands it. */
export function openRevision(repository: Repository, revision: string): CommitTree {
  const tree = loadCommit(repository, resolveRevision(repository, revision));
  tree.dirtrees();
  return tree;
}

export function rootOf({ commit }: CommitTree): Place<DirectoryEntry> {
  return { path: '/', entry: { name: '' as ByteString, tree: commit.rootTree, meta: commit.rootMeta } };
}

/** In byte order. A file has none. */
export function childrenOf(tree: CommitTree, { path, entry }: Place): Place[] {
  if ('file' in entry) return [];
  const prefix = path === '/' ? '/' : `${path}/`;
  return tree.entries(entry.tree).map((child) => ({ path: prefix + decodeUtf8(child.name), entry: child }));
}

/** `start` and all below it, each directory before its content. */
export function* walk(tree: CommitTree, start: Place): Generator<Place> {
  const pending = [start];
  for (let place = pending.pop(); place; place = pending.pop()) {
    yield place;
    for (const child of childrenOf(tree, place).reverse()) pending.push(child);
  }
}

/** Resolves `path` as if the commit were the root directory, so no symlink or `..` leads out of it. */
export function findPath(tree: CommitTree, path: string, { follow }: { follow: boolean }): Place {
  const failure = (why: string, remedy: string): CfstoreError =>
    new CfstoreError('NOT_FOUND', `cannot find ${quote(path)} in commit ${abbreviate(tree.id)}: ${why}`, remedy);
  const trail: Place[] = [rootOf(tree)];
  const pending = encodeUtf8(path).split('/').reverse();
  let symlinks = 0;
  for (let name = pending.pop(); name !== undefined; name = pending.pop()) {
    const here = trail.at(-1) as Place;
    if ('file' in here.entry) throw failure(`${quote(here.path)} is not a directory`, 'Check the path.');
    if (name === '..' && trail.length > 1) trail.pop();
    if (name === '' || name === '.' || name === '..') continue;

    const children = childrenOf(tree, here);
    const next = children.find(({ entry }) => entry.name === name);
    if (!next) {
      const names = children.map(({ entry }) => decodeUtf8(entry.name));
      const remedy = suggest(decodeUtf8(name), names) ?? 'Run "cfstore ls" to see what is there.';
      throw failure(`${quote(here.path)} has no ${quote(decodeUtf8(name))}`, remedy);
    }
    const target = 'file' in next.entry && (follow || pending.length > 0) ? tree.file(next.entry.file).target : '';
    if (target === '') {
      trail.push(next);
      continue;
    }
    if (++symlinks > MAX_SYMLINKS) throw failure('its symlinks form a loop', 'Run "cfstore ls -l" to see them.');
    if (target.startsWith('/')) trail.length = 1;
    pending.push(...target.split('/').reverse());
  }
  return trail.at(-1) as Place;
}
