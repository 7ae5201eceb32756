/* `publish --prefetch`: bags of the files that a workload opens, in that order, for an on-demand mount to fetch at once. */
import { ifPossible, malformed, withContext } from '../../errors.js';
import {
  BAG_SIZE,
  bagPath,
  encodeBag,
  encodeBagList,
  type ListedBag,
  MAX_BAG_SIZE,
  parseBagList,
  usedBits,
} from '../../formats/bags.js';
import { type Checksum, checksumOf } from '../../formats/ids.js';
import { MiB } from '../../formats/limits.js';
import {
  INDEX_ALGORITHM,
  indexPath,
  parseIndex,
  prefetchListPath,
  unpackIndex,
} from '../../formats/on-demand-index.js';
import { CommitTree } from '../../formats/repository/commit-tree.js';
import { isInlineSize } from '../../formats/repository/stored-object.js';
import { readFileUpTo } from '../../native/files.js';
import { type OperationOptions, warn } from '../../operation.js';
import { findPath, isFile, type Place, rootOf, walk } from '../../store/browse/paths.js';
import { plural, quote } from '../../text.js';
import type { Archive } from '../archive.js';
import { damageOf, type Entry } from '../storage/storage.js';
import type { Visit } from '../write-commits.js';

const MAX_LIST_SIZE = 16 * MiB;
/** A larger file is fetched when it is opened. */
const MAX_OBJECT_SIZE = MAX_BAG_SIZE / 2;

/** A file with an absolute path on each line. Empty lines and `#` comments are passed over. */
export function readPathList(path: string): string[] {
  try {
    const lines = readFileUpTo(path, MAX_LIST_SIZE).toString().split(/\r?\n/);
    const bad = lines.findIndex((line) => !/^(\/|#|\s*$)/.test(line));
    if (bad >= 0) throw malformed(`line ${bad + 1} is not an absolute path`);
    return [...new Set(lines.filter((line) => line.startsWith('/')))];
  } catch (error) {
    throw withContext(error, `cannot read the list ${path}`, 'Make one with "cfstore mount --on-demand --record".');
  }
}

/** The files at these paths that an image does not hold itself. */
function findFiles(tree: CommitTree, paths: string[], name: string, options: OperationOptions): Checksum[] {
  const places = new Map<string, Place | undefined>(paths.map((path) => [path, undefined]));
  for (const place of walk(tree, rootOf(tree))) if (places.has(place.path)) places.set(place.path, place);
  const rows = new Set<number>();
  const absent: string[] = [];
  for (const [path, exact] of places) {
    const isPlain = exact && isFile(exact) && tree.file(exact.object).target === '';
    const place = isPlain ? exact : ifPossible(() => findPath(tree, path, { follow: true }));
    if (!place || !isFile(place)) absent.push(path);
    else if (!isInlineSize(tree.table.fileSizeOf(place.object), INDEX_ALGORITHM)) rows.add(place.object);
  }
  if (absent.length > 0)
    warn(options, `${name} lacks ${plural(absent.length, 'file')} of the list, such as ${quote(absent[0] as string)}`);
  return [...rows].map((row) => tree.table.idOf(row));
}

/** Replaces the list of each of these heads that has an index. With no file to fetch, the head has none. */
export async function makePrefetchLists(
  archive: Archive,
  visits: Visit[],
  paths: string[],
  options: OperationOptions,
): Promise<void> {
  const { objects } = archive;
  for (const { name, commit } of new Map(visits.map((visit) => [visit.commit, visit])).values()) {
    const index = await archive.read(indexPath(commit));
    if (!index) continue;
    const tree = new CommitTree(await objects.commit(commit), parseIndex(unpackIndex(index)));
    const bags: ListedBag[] = [];
    let [batch, size]: [Parameters<typeof encodeBag>[0][number][], number] = [[], 0];
    const finish = async (): Promise<void> => {
      const [bytes, count] = [encodeBag(batch), batch.length];
      const id = checksumOf(bytes);
      await archive.stage(bagPath(id), bytes);
      bags.push({ id, kind: 'files', size: bytes.length, count, used: usedBits(batch.map(() => true)) });
      [batch, size] = [[], 0];
    };
    for (const id of findFiles(tree, paths, name, options)) {
      options.signal?.throwIfAborted();
      if ((await objects.servedSize(id)) > MAX_OBJECT_SIZE) continue;
      const { served, content } = await objects.fileObject(id);
      batch.push({ id, bytes: served, contentSize: content.length });
      size += served.length;
      if (size >= BAG_SIZE) await finish();
    }
    if (batch.length > 0) await finish();
    archive.endStep();
    if (bags.length > 0) await archive.stage(prefetchListPath(commit), encodeBagList(bags));
    else await archive.removeIfPresent(prefetchListPath(commit));
  }
}

/** The bags that the lists among these files name, which a prune must keep. */
export async function prefetchBags(archive: Archive, files: Entry[]): Promise<Checksum[]> {
  const bags: Checksum[] = [];
  const lists = files.filter(({ path }) => path.endsWith('.list'));
  await archive.inParallel(lists, async ({ path }) => {
    try {
      const bytes = await archive.read(path);
      for (const { id } of bytes ? parseBagList(bytes) : []) bags.push(id);
    } catch (error) {
      // A list that is damaged keeps nothing, but one that cannot be reached stops the prune.
      damageOf(error);
    }
  });
  return bags;
}
