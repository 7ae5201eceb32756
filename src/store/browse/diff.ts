import { byteString, compareStrings } from '../../formats/bytes.js';
import { NONE } from '../../formats/columns.js';
import type { Checksum } from '../../formats/ids.js';
import type { CommitTree } from '../../formats/repository/commit-tree.js';
import { checkTreeSize } from '../../formats/repository/commit-tree.js';
import { FILE } from '../../formats/repository/object-table.js';
import type { OperationOptions } from '../../operation.js';
import { sum } from '../../text.js';
import { withLock } from '../lock.js';
import type { Repository } from '../repository.js';
import { type FileInfo, fileInfo } from './list.js';
import { childrenOf, isFile, openRevision, type Place, rootOf, walk } from './paths.js';

export type Difference = 'type' | 'content' | 'target' | 'mode' | 'owner' | 'xattrs';

export interface Change {
  change: 'added' | 'removed' | 'modified';
  path: string;
  /** What it is now, or was if it is removed. */
  type: FileInfo['type'];
  /** Empty unless it is modified. */
  differences: Difference[];
}

export interface Diff {
  from: Checksum;
  to: Checksum;
  /** Made on demand from memory. As in `ostree diff`, a directory that goes or changes type is one change. */
  changes: Iterable<Change>;
  /** Content that `to` has and `from` has under no name, each counted once and uncompressed. */
  newContent: { files: number; bytes: number };
}

export function diff(repository: Repository, from: string, to: string, options: OperationOptions = {}): Promise<Diff> {
  return withLock(repository, 'shared', options, () => {
    const [before, after] = [openRevision(repository, from), openRevision(repository, to)];
    return {
      from: before.id,
      to: after.id,
      changes: { [Symbol.iterator]: () => compare(before, after) },
      newContent: newContentOf(before, after),
    };
  });
}

/** The same for equal bytes, whatever the owner and mode. */
function contentKey(tree: CommitTree, row: number): string {
  const { digest, inline } = tree.file(row);
  return digest ?? `=${byteString(inline as Buffer)}`;
}

/** From the two tables alone. No directory is read, and no header but of a file that may be new. */
function newContentOf(before: CommitTree, after: CommitTree): Diff['newContent'] {
  const [old, now] = [before.table, after.table];
  const sizes = new Map<string, number>();
  const inlineSizes = new Set<number>();
  now.rows(FILE).forEach((row) => {
    const digest = now.digestOf(row);
    const isKnown =
      digest === NONE
        ? now.fileSizeOf(row) === 0 || old.kindOf(old.ids.findMember(now.ids, row)) === FILE
        : old.digests.findMember(now.digests, digest) !== NONE;
    const size = isKnown ? 0 : after.file(row).size;
    if (size > 0) sizes.set(contentKey(after, row), size);
    if (size > 0 && digest === NONE) inlineSizes.add(size);
  });
  for (const row of inlineSizes.size > 0 ? old.rows(FILE) : []) {
    if (old.digestOf(row) === NONE && inlineSizes.has(old.fileSizeOf(row))) sizes.delete(contentKey(before, row));
  }
  return { files: sizes.size, bytes: sum(sizes.values(), (size) => size) };
}

type Pair = [old: Place | undefined, now: Place | undefined];

/** Never enters two directories with the same dirtree. */
function* compare(before: CommitTree, after: CommitTree): Generator<Change> {
  const change = (kind: Change['change'], tree: CommitTree, place: Place, differences: Difference[] = []): Change => ({
    change: kind,
    path: place.path,
    type: fileInfo(tree, place).type,
    differences,
  });
  const isSame = (old: number, now: number): boolean => before.table.idOf(old) === after.table.idOf(now);
  const pending: Pair[] = [[rootOf(before), rootOf(after)]];
  // Shared subtrees could otherwise make two small commits differ in more places than any commit may have.
  let visited = 0;
  for (let pair = pending.pop(); pair; pair = pending.pop()) {
    const [old, now] = pair;
    if (old && now) {
      checkTreeSize(visited++, 0);
      if (!isSame(ownObject(old), ownObject(now)))
        yield change('modified', after, now, differencesOf(before, old, after, now));
      if (isFile(old) || isFile(now) || isSame(old.object, now.object)) continue;
      for (const child of pairUp(childrenOf(before, old), childrenOf(after, now)).reverse()) pending.push(child);
    } else if (old) yield change('removed', before, old);
    else if (now) {
      for (const place of walk(after, now)) {
        checkTreeSize(visited++, 0);
        yield change('added', after, place);
      }
    }
  }
}

/** Covers all about an entry but a directory's content. */
function ownObject(place: Place): number {
  return isFile(place) ? place.object : place.dirmeta;
}

function pairUp(old: Place[], now: Place[]): Pair[] {
  const pairs = new Map<string, Pair>(old.map((place) => [place.name, [place, undefined]]));
  for (const place of now) pairs.set(place.name, [pairs.get(place.name)?.[0], place]);
  return [...pairs].sort(([a], [b]) => compareStrings(a, b)).map(([, pair]) => pair);
}

function differencesOf(before: CommitTree, old: Place, after: CommitTree, now: Place): Difference[] {
  const [a, b] = [fileInfo(before, old), fileInfo(after, now)];
  if (a.type !== b.type) return ['type'];
  const checks: [Difference, boolean][] = [
    ['content', a.type === 'file' && contentKey(before, old.object) !== contentKey(after, now.object)],
    ['target', a.target !== b.target],
    ['mode', a.mode !== b.mode],
    ['owner', a.uid !== b.uid || a.gid !== b.gid],
    ['xattrs', JSON.stringify(a.xattrs) !== JSON.stringify(b.xattrs)],
  ];
  return checks.filter(([, differs]) => differs).map(([name]) => name);
}
