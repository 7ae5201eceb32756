import { byteString, compareStrings } from '../../formats/bytes.js';
import type { Checksum } from '../../formats/ids.js';
import type { TreeEntry } from '../../formats/ostree/directory.js';
import type { CommitTree } from '../../formats/repository/commit-tree.js';
import type { OperationOptions } from '../../operation.js';
import { sum } from '../../text.js';
import { withLock } from '../lock.js';
import type { Repository } from '../repository.js';
import { type FileInfo, fileInfo } from './list.js';
import { childrenOf, openRevision, type Place, rootOf, walk } from './paths.js';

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
    const sizes = contentSizes(after);
    for (const content of contentSizes(before).keys()) sizes.delete(content);
    return {
      from: before.id,
      to: after.id,
      changes: { [Symbol.iterator]: () => compare(before, after) },
      newContent: { files: sizes.size, bytes: sum(sizes.values(), (size) => size) },
    };
  });
}

/** The same for equal bytes, whatever the owner and mode. */
function contentKey(tree: CommitTree, id: Checksum): string {
  const { digest, inline } = tree.file(id);
  return digest ?? `=${byteString(inline as Buffer)}`;
}

function contentSizes(tree: CommitTree): Map<string, number> {
  const sizes = new Map<string, number>();
  for (const id of tree.files().keys()) {
    const { size } = tree.file(id);
    if (size > 0) sizes.set(contentKey(tree, id), size);
  }
  return sizes;
}

type Pair = [old: Place | undefined, now: Place | undefined];

function* compare(before: CommitTree, after: CommitTree): Generator<Change> {
  const change = (kind: Change['change'], tree: CommitTree, place: Place, differences: Difference[] = []): Change => ({
    change: kind,
    path: place.path,
    type: fileInfo(tree, place).type,
    differences,
  });
  const pending: Pair[] = [[rootOf(before), rootOf(after)]];
  for (let pair = pending.pop(); pair; pair = pending.pop()) {
    const [old, now] = pair;
    if (old && now) {
      if (ownId(old.entry) !== ownId(now.entry))
        yield change('modified', after, now, differencesOf(before, old, after, now));
      if ('file' in old.entry || 'file' in now.entry || old.entry.tree === now.entry.tree) continue;
      for (const child of pairUp(childrenOf(before, old), childrenOf(after, now)).reverse()) pending.push(child);
    } else if (old) yield change('removed', before, old);
    else if (now) for (const place of walk(after, now)) yield change('added', after, place);
  }
}

/** Covers all about an entry but a directory's content. */
function ownId(entry: TreeEntry): Checksum {
  return 'file' in entry ? entry.file : entry.meta;
}

function pairUp(old: Place[], now: Place[]): Pair[] {
  const pairs = new Map<string, Pair>(old.map((place) => [place.entry.name, [place, undefined]]));
  for (const place of now) pairs.set(place.entry.name, [pairs.get(place.entry.name)?.[0], place]);
  return [...pairs].sort(([a], [b]) => compareStrings(a, b)).map(([, pair]) => pair);
}

function differencesOf(before: CommitTree, old: Place, after: CommitTree, now: Place): Difference[] {
  const [a, b] = [fileInfo(before, old), fileInfo(after, now)];
  if (a.type !== b.type) return ['type'];
  const checks: [Difference, boolean][] = [
    ['content', a.type === 'file' && contentKey(before, a.checksum) !== contentKey(after, b.checksum)],
    ['target', a.target !== b.target],
    ['mode', a.mode !== b.mode],
    ['owner', a.uid !== b.uid || a.gid !== b.gid],
    ['xattrs', JSON.stringify(a.xattrs) !== JSON.stringify(b.xattrs)],
  ];
  return checks.filter(([, differs]) => differs).map(([name]) => name);
}
