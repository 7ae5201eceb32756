/* Which of a commit's objects an archive lacks. In a bucket, asking for each would cost a request for each. */
import type { Checksum } from '../formats/ids.js';
import type { CommitTree } from '../formats/repository/commit-tree.js';
import type { Archive } from './archive.js';
import { objectsInPathOrder, type Placed, servedPath } from './readers.js';
import { damageOf } from './storage/storage.js';

const FOLDERS = 256;
/** With fewer objects to ask for in each folder, no listing is tried. */
const MIN_QUESTIONS_PER_FOLDER = 4;
/** How many entries of a listing cost as much as asking for one object. */
const ENTRIES_PER_QUESTION = 50;

/** In path order. What a whole commit among `bases` has is taken to be there, except in a folder, where looking is cheap. */
export async function findMissing(archive: Archive, tree: CommitTree, bases: readonly Checksum[]): Promise<Placed[]> {
  const trees = archive.directory ? [] : await readBases(archive, bases);
  const doubtful = objectsInPathOrder(tree, (id) => !trees.some(({ table }) => table.ids.hasHex(id)));
  const present =
    (!archive.directory && (await findByListing(archive, doubtful))) || (await findByAsking(archive, doubtful));
  return doubtful.filter((object) => !present.has(object));
}

async function readBases(archive: Archive, bases: readonly Checksum[]): Promise<CommitTree[]> {
  const trees: CommitTree[] = [];
  for (const id of new Set(bases)) {
    try {
      if (await archive.objects.hasCommit(id)) trees.push(await archive.objects.tree(id));
    } catch (error) {
      // A damaged commit vouches for nothing.
      damageOf(error);
    }
  }
  return trees;
}

async function findByAsking(archive: Archive, objects: Placed[]): Promise<Set<Placed>> {
  const present = new Set<Placed>();
  await archive.inParallel(
    objects,
    async (object) => (await archive.exists(servedPath(object))) && present.add(object),
  );
  return present;
}

/** Null where asking is cheaper. Ids are spread evenly, so the first folder tells how large all are. */
async function findByListing(archive: Archive, objects: Placed[]): Promise<Set<Placed> | null> {
  const questions = objects.length / FOLDERS;
  if (questions < MIN_QUESTIONS_PER_FOLDER) return null;
  const byPath = new Map(objects.map((object) => [servedPath(object), object]));
  const present = new Set<Placed>();
  const search = async (folder: number): Promise<number> => {
    const entries = await archive.list(`objects/${folder.toString(16).padStart(2, '0')}`);
    const found = entries.filter(({ path }) => byPath.has(path));
    archive.remember(found);
    for (const { path } of found) present.add(byPath.get(path) as Placed);
    return entries.length;
  };
  if ((await search(0)) > ENTRIES_PER_QUESTION * questions) return null;
  await archive.inParallel(
    Array.from({ length: FOLDERS - 1 }, (_, index) => index + 1),
    search,
  );
  return present;
}
