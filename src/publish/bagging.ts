/* Which commits a publish covers with bags, and whose bags it reads for that. */
import { bagListPath, bagPath, parseBagList } from '../formats/bags.js';
import type { Checksum } from '../formats/ids.js';
import type { OperationOptions } from '../operation.js';
import type { Archive } from './archive.js';
import type { Refs } from './archive-refs.js';
import { BagPacker } from './bags.js';
import type { Pruning } from './prune.js';
import { damageOf } from './storage/storage.js';
import type { StoredTrees } from './stored-trees.js';
import { BAGGED, type Heads } from './summary/heads.js';
import { versionsOf } from './versions.js';
import type { Visit } from './write-commits.js';

/** How many other refs' bags are searched for the objects that a commit shares with them. */
const MAX_NEIGHBOURS = 8;

export interface Bagging {
  visits: Visit[];
  /** How many earlier versions of each ref. */
  keep: number;
  /** With a prune, every kept commit is covered, and bags that are mostly dead are packed again. */
  pruning: Pruning | null;
  heads: Heads;
  /** All refs. */
  others: Refs;
  trees: StoredTrees;
}

export interface Bagged {
  made: number;
  /** The commits that this run has seen to have a list. */
  covered: Set<Checksum>;
  /** The bags in the lists that it has worked out. */
  inUse: Set<Checksum>;
}

export async function makeBags(archive: Archive, bagging: Bagging, options: OperationOptions): Promise<Bagged> {
  const { pruning, keep, trees } = bagging;
  const { objects } = archive;
  const [covered, inUse] = [new Set<Checksum>(), new Set<Checksum>()];
  const visits = new Map<Checksum, Visit>();
  for (const visit of bagging.visits) {
    const source = visit.release?.stored === null && visit.release.made?.source;
    if (!source) visits.set(visit.commit, visit);
    else if (await copyList(archive, source, visit.commit)) covered.add(visit.commit);
  }

  const versions: Checksum[] = [];
  for (const { name, commit } of pruning ? [] : visits.values())
    versions.push(...(await versionsOf(archive, name, commit, Math.max(1, keep))).reverse());
  const commits = await oldestFirst(archive, pruning?.commits ?? versions);
  const packer = new BagPacker(archive, options);
  // Reading every bag whole finds one that has rotted, but costs a bucket a download of it all.
  const isCheck =
    pruning !== null || [...visits.values()].some(({ release, newObjects }) => release?.isNamed && newObjects === 0);
  await packer.load(commits, { verify: isCheck && archive.directory !== null });
  if (pruning) packer.dropMostlyDead((id) => pruning.live.ids.hasHex(id));

  const neighbours = pruning ? [] : newestBagged(bagging);
  // From a bucket, the files of an earlier version would have to be downloaded, which a release does not wait for.
  const coversEarlier = keep > 0 && (archive.directory !== null || bagging.visits.some(({ release }) => !release));
  for (const commit of commits) {
    options.signal?.throwIfAborted();
    const visit = visits.get(commit);
    const isDue = pruning || visit || (coversEarlier && !(await hasWholeList(archive, commit)));
    if (!isDue || !(await objects.hasCommit(commit))) continue;
    trees.lend(visit?.release);
    for (const bag of await packer.cover(commit, { newObjects: visit?.newObjects ?? 0, neighbours })) inUse.add(bag);
    covered.add(commit);
    archive.endStep();
  }
  await archive.flush();
  return { made: packer.made, covered, inUse };
}

/** Whether `makeBags` would find nothing lost. It reads no tree and no bag. */
export async function isBagged(archive: Archive, { name, commit, release }: Visit, keep: number): Promise<boolean> {
  for (const version of await versionsOf(archive, name, commit, archive.directory || !release ? keep : 0))
    if (!(await hasWholeList(archive, version))) return false;
  return true;
}

/** Whether a commit has a list, and each bag in that is there. */
async function hasWholeList(archive: Archive, commit: Checksum): Promise<boolean> {
  try {
    const list = await archive.read(bagListPath(commit));
    for (const { id, size } of list ? parseBagList(list) : [])
      if ((await archive.size(bagPath(id))) !== size) return false;
    return list !== undefined;
  } catch (error) {
    // The packer warns of it as it makes another.
    damageOf(error);
    return false;
  }
}

/** A promoted commit has the tree of its source, and so the same list. Returns whether the source has one. */
async function copyList(archive: Archive, source: Checksum, commit: Checksum): Promise<boolean> {
  const list = await archive.read(bagListPath(source));
  if (list) await archive.stage(bagListPath(commit), list);
  return list !== undefined;
}

/** So that each version's bags hold just what it adds. */
async function oldestFirst(archive: Archive, commits: Checksum[]): Promise<Checksum[]> {
  const times = new Map(commits.map((commit) => [commit, 0]));
  await archive.inParallel([...times.keys()], async (commit) =>
    times.set(commit, Number((await archive.objects.commitIfAny(commit))?.commit.timestamp ?? 0)),
  );
  return [...times.keys()].sort((a, b) => (times.get(a) as number) - (times.get(b) as number));
}

function newestBagged({ heads, others }: Bagging): Checksum[] {
  const timeOf = (commit: Checksum): number => Number(heads.factsOf(commit)?.timestamp);
  const bagged = [...new Set(others.values())].filter((commit) => heads.factsOf(commit)?.done.includes(BAGGED));
  return bagged.sort((a, b) => timeOf(b) - timeOf(a)).slice(0, MAX_NEIGHBOURS);
}
