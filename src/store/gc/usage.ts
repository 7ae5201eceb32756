/* `du` and `why`: who uses what. */
import { CfstoreError, problemOf } from '../../errors.js';
import { IdSet } from '../../formats/byte-sets.js';
import { NONE } from '../../formats/columns.js';
import { type Checksum, DIGEST_SIZE, isChecksum, isDigest } from '../../formats/ids.js';
import { type OperationOptions, warn } from '../../operation.js';
import { quote, sum } from '../../text.js';
import { CACHE_REF, isCacheEntry } from '../cache/manifest.js';
import { imagesIn } from '../commit-images.js';
import {
  commitEntry,
  commitOfEntry,
  commitStreamDigest,
  listCommits,
  OBJECT_MAP_REF,
  openCommit,
  readCommitStream,
} from '../commits.js';
import { mountDetector, releasedPins } from '../in-use/pins.js';
import { readRef, streamRefPath } from '../links.js';
import { withLock } from '../lock.js';
import { listObjects, objectSize } from '../objects.js';
import { generationRefs, listGenerations } from '../refs/generations.js';
import { commitRef, displayRef, listCommitRefs } from '../refs/ref-names.js';
import type { Repository } from '../repository.js';
import { type Entry, listEntries, listRoots, Reachability, type Root, rootPath } from './reachability.js';

const MAX_PATHS = 10_000;

/** In bytes of objects, each counted once. A ref's earlier generations count with it. */
export interface RefUsage {
  name: string;
  generations: number;
  total: number;
  /** What another ref or a mount also needs. */
  shared: number;
  /** What removing the ref would let gc free. */
  exclusive: number;
}

export interface DiskUsage {
  refs: RefUsage[];
  /** What else holds space: mounts, boot images, and other programs' refs, by their paths in the repository. */
  others: Omit<RefUsage, 'generations'>[];
  /** Of all objects, the cache and garbage included. */
  total: number;
}

function reach(repository: Repository, entries: Entry[], roots: Root[]): IdSet {
  const reachability = new Reachability(repository, entries);
  for (const root of roots) reachability.addRoot(root);
  return reachability.live;
}

function entriesOutsideCache(repository: Repository): Entry[] {
  return listEntries(repository, (name) => !isCacheEntry(name));
}

export function diskUsage(repository: Repository, options: OperationOptions = {}): Promise<DiskUsage> {
  return withLock(repository, 'shared', options, () => {
    const entries = entriesOutsideCache(repository);
    const { owned, others } = groupRoots(repository);
    const liveOf = (roots: Root[]): IdSet => reach(repository, entries, roots);

    const objects = new IdSet(DIGEST_SIZE[repository.algorithm]);
    const sizes: number[] = [];
    for (const { digests } of listObjects(repository))
      for (const digest of digests) sizes[objects.addHex(digest)] = objectSize(repository, digest) ?? 0;
    const storedOf = (live: IdSet): Int32Array =>
      Int32Array.from({ length: live.size }, (_, member) => objects.findMember(live, member)).filter(
        (at) => at !== NONE,
      );

    // Two passes, so that only one ref's objects are in memory at a time.
    const users = new Int32Array(objects.size);
    const countUser = (live: IdSet): void => {
      for (const object of storedOf(live)) (users[object] as number)++;
    };
    for (const roots of [...owned.values(), ...others.values()]) countUser(liveOf(roots));

    const measure = (roots: Root[]): Pick<RefUsage, 'total' | 'shared' | 'exclusive'> => {
      const live = storedOf(liveOf(roots));
      const total = sum(live, (object) => sizes[object] as number);
      const exclusive = sum(live, (object) => (users[object] === 1 ? (sizes[object] as number) : 0));
      return { total, shared: total - exclusive, exclusive };
    };
    return {
      refs: [...owned].map(([name, roots]) => ({
        name,
        generations: listGenerations(repository, name).length,
        ...measure(roots),
      })),
      others: [...others].map(([name, roots]) => ({ name, ...measure(roots) })),
      total: sum(sizes, (size) => size),
    };
  });
}

/** The roots that gc would keep, by whom they belong to. */
function groupRoots(repository: Repository): Record<'owned' | 'others', Map<string, Root[]>> {
  const rootsOf = (name: string): Root[] =>
    [commitRef(name), ...generationRefs(repository, name)].map((ref) => ({ kind: 'streams', ref }));
  const owned = new Map(listCommitRefs(repository).map((name) => [name, rootsOf(name)]));
  const ignored = new Set([
    streamRefPath(CACHE_REF),
    ...releasedPins(repository, mountDetector(repository)),
    ...[...owned.values()].flat().map(rootPath),
  ]);
  const others = new Map<string, Root[]>();
  for (const root of listRoots(repository).filter((candidate) => !ignored.has(rootPath(candidate)))) {
    const name = displayRef(root.ref) === root.ref ? rootPath(root) : displayRef(root.ref);
    others.set(name, [...(others.get(name) ?? []), root]);
  }
  return { owned, others };
}

export interface ObjectUse {
  /** Null where the user is not an OSTree commit, such as a container image. */
  commit: Checksum | null;
  refs: string[];
  role: 'content' | 'commit' | 'image' | 'object-map' | 'stream' | 'other';
  /** For content: up to 10,000 paths of files or directories. */
  paths: string[];
}

/** What uses an object, given by its fs-verity digest, its path under `objects/`, or its OSTree checksum. */
export async function why(
  repository: Repository,
  object: string,
  options: OperationOptions = {},
): Promise<ObjectUse[]> {
  const id = object.toLowerCase().replace(/^(.*\/)?([0-9a-f]{2})\/([0-9a-f]+)(\.\w+)?$/, '$2$3');
  if (!isChecksum(id) && !isDigest(id, repository.algorithm)) {
    throw new CfstoreError(
      'USAGE',
      `${quote(object)} is neither an fs-verity digest nor an OSTree checksum`,
      'Give all of its hex digits.',
    );
  }
  return withLock(repository, 'shared', options, () => {
    const roots = listRoots(repository).map((root) => ({
      ...root,
      entry: readRef(repository, root.kind, root.ref) ?? '',
    }));
    const tolerating = (find: () => ObjectUse[]): ObjectUse[] => {
      try {
        return find();
      } catch (error) {
        warn(options, `the list may be incomplete: ${problemOf(error)}`);
        return [];
      }
    };
    const inCommits = listCommits(repository).flatMap((commit) => {
      const refs = roots.filter(({ entry }) => entry === commitEntry(commit)).map(({ ref }) => displayRef(ref));
      return tolerating(() => rolesIn(repository, commit, id).map((role) => ({ commit, refs, ...role })));
    });
    const elsewhere = roots
      .filter(({ entry }) => !commitOfEntry(entry))
      .flatMap((root) =>
        tolerating(() => {
          const isUsed = reach(repository, entriesOutsideCache(repository), [root]).hasHex(id);
          return isUsed ? [{ commit: null, refs: [rootPath(root)], role: 'other', paths: [] }] : [];
        }),
      );
    return [...inCommits, ...elsewhere];
  });
}

function rolesIn(repository: Repository, commit: Checksum, id: string): Pick<ObjectUse, 'role' | 'paths'>[] {
  const stream = readCommitStream(repository, commit);
  const parts: [ObjectUse['role'], string | undefined][] = [
    ['commit', commit],
    ['stream', commitStreamDigest(repository, commit)],
    ...imagesIn(stream.namedRefs).map((image): [ObjectUse['role'], string] => ['image', image]),
    ['object-map', stream.namedRefs.get(OBJECT_MAP_REF)],
  ];
  const role = parts.find(([, name]) => name === id)?.[0];
  if (role) return [{ role, paths: [] }];

  const tree = openCommit(commit, stream, repository.algorithm);
  const { table } = tree;
  const [object, digest] = [table.ids.findHex(id), table.digests.findHex(id)];
  const wanted = new Set(
    table.rows().filter((row) => row === object || (digest !== NONE && table.digestOf(row) === digest)),
  );
  return wanted.size === 0
    ? []
    : [{ role: 'content', paths: [...tree.locate(wanted, MAX_PATHS).values()].flat().sort() }];
}
