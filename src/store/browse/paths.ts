/* Finding and walking paths inside a commit. Nothing here touches the host's files. */
import { CfstoreError } from '../../errors.js';
import { type ByteString, decodeUtf8, encodeUtf8 } from '../../formats/bytes.js';
import { NONE } from '../../formats/columns.js';
import type { CommitTree } from '../../formats/repository/commit-tree.js';
import { abbreviate, quote, suggest } from '../../text.js';
import { loadCommit } from '../commits.js';
import { resolveRevision } from '../refs/revisions.js';
import type { Repository } from '../repository.js';

/** As in Linux. */
const MAX_SYMLINKS = 40;

/** A name in a commit. */
export interface Place {
  /** Absolute, with no symlink before its last name. */
  path: string;
  name: ByteString;
  /** The row of the file, or of the directory's dirtree. */
  object: number;
  /** NONE for a file. */
  dirmeta: number;
}

export function isFile({ dirmeta }: Place): boolean {
  return dirmeta === NONE;
}

export function openRevision(repository: Repository, revision: string): CommitTree {
  return loadCommit(repository, resolveRevision(repository, revision));
}

export function rootOf({ rootTree, rootMeta }: CommitTree): Place {
  return { path: '/', name: '' as ByteString, object: rootTree, dirmeta: rootMeta };
}

/** In byte order. A file has none. */
export function childrenOf(tree: CommitTree, place: Place): Place[] {
  if (isFile(place)) return [];
  const { entries } = tree.table;
  const prefix = place.path === '/' ? '/' : `${place.path}/`;
  const children: Place[] = [];
  for (let entry = tree.open(place.object); entry < entries.endOf(place.object); entry++) {
    const name = entries.nameOf(place.object, entry);
    children.push({
      path: prefix + decodeUtf8(name),
      name,
      object: entries.objectOf(entry),
      dirmeta: entries.dirmetaOf(entry),
    });
  }
  return children;
}

/**
 * `start` and all below it, each directory before its content. Another program may have stored the commit, so the size
 * is checked first, when this is called.
 */
export function walk(tree: CommitTree, start: Place): Iterable<Place> {
  if (!isFile(start)) tree.checkSize(start.object);
  return {
    *[Symbol.iterator](): Generator<Place> {
      const pending = [start];
      for (let place = pending.pop(); place; place = pending.pop()) {
        yield place;
        for (const child of childrenOf(tree, place).reverse()) pending.push(child);
      }
    },
  };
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
    if (isFile(here)) throw failure(`${quote(here.path)} is not a directory`, 'Check the path.');
    if (name === '..' && trail.length > 1) trail.pop();
    if (name === '' || name === '.' || name === '..') continue;

    const children = childrenOf(tree, here);
    const next = children.find((child) => child.name === name);
    if (!next) {
      const names = children.map((child) => decodeUtf8(child.name));
      const remedy = suggest(decodeUtf8(name), names) ?? 'Run "cfstore ls" to see what is there.';
      throw failure(`${quote(here.path)} has no ${quote(decodeUtf8(name))}`, remedy);
    }
    const target = isFile(next) && (follow || pending.length > 0) ? tree.file(next.object).target : '';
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
