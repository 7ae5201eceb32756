/* Removes what the kept versions do not need. It runs after the summary has stopped pointing at any of it. */
import { basename } from 'node:path';
import { bagListPath, bagPath } from '../formats/bags.js';
import type { IdSet } from '../formats/byte-sets.js';
import { parseDeltaName } from '../formats/delta/names.js';
import { routeIndexPath } from '../formats/delta/routes.js';
import type { Checksum } from '../formats/ids.js';
import { INDEX_FOLDER, indexPath, prefetchListPath } from '../formats/on-demand-index.js';
import { summarySignaturePath } from '../formats/ostree/summary.js';
import { ObjectTable } from '../formats/repository/object-table.js';
import { sum } from '../text.js';
import type { Archive } from './archive.js';
import { partialMarker } from './archive-objects.js';
import { deltaOfFile } from './delta-set.js';
import { DROPPED_NOTES } from './deltas.js';
import type { Grace } from './grace.js';
import { prefetchBags } from './on-demand/prefetch.js';
import type { Entry } from './storage/storage.js';
import { obsoleteIndexFiles } from './summary/flatpak-index.js';
import type { NextSummaries } from './summary/summary.js';
import { stageTombstone } from './tombstones.js';

/** Any other file is not ours to remove. */
const NAMED_BY_ID = /^[-a-z]+\/(\w\w\/\w{62}|\w{64})(\.bag|\.list|\.sig|\.index)?$/;
const OBJECT = /^objects\/([\da-f]{2})\/([\da-f]{62})\.(?:filez|dirtree|dirmeta|commit|commitmeta2?)$/;

export interface Pruned {
  files: number;
  bytes: number;
  /** The commits that are among those files. */
  commits: Checksum[];
  /** The commits that stay only until their grace is over. */
  spared: Checksum[];
}

/** The ids of some commits and of all that they reach. */
export class LiveObjects {
  readonly #table = new ObjectTable('sha256');
  readonly #archive: Archive;

  constructor(archive: Archive) {
    this.#archive = archive;
  }

  get ids(): IdSet {
    return this.#table.ids;
  }

  async add(commits: Iterable<Checksum>): Promise<void> {
    const { objects } = this.#archive;
    const added = [...new Set(commits)].filter((commit) => !this.ids.hasHex(commit));
    await this.#archive.inParallel(
      added,
      async (commit) => (await objects.commitIfAny(commit)) && objects.hasCommit(commit),
    );
    for (const commit of added) {
      this.#table.rowOf(commit);
      // A commit that is marked partial keeps what it has. In any other, a missing directory stops the prune.
      if (await objects.hasCommitObject(commit))
        await objects.readTree(commit, this.#table, { skipAbsent: !(await objects.hasCommit(commit)) });
    }
  }
}

function idOfObject({ path }: Entry): Checksum | null {
  const [, prefix, rest] = OBJECT.exec(path) ?? [];
  return prefix ? ((prefix + rest) as Checksum) : null;
}

function isCommit({ path }: Entry): boolean {
  return path.endsWith('.commit');
}

/**
 * The commits that a cached summary may list. In a bucket, also those that were uploaded as recently: a job that has
 * stalled may have sent a ref for one, which has not arrived yet.
 */
export async function commitsInGrace(archive: Archive, objectFiles: Entry[], grace: Grace): Promise<Checksum[]> {
  const recent = archive.directory ? [] : objectFiles.filter((file) => isCommit(file) && grace.isYoung(file));
  const commits: Checksum[] = [];
  for (const commit of new Set([...(await grace.commits()), ...recent.flatMap((file) => idOfObject(file) ?? [])]))
    if (await archive.objects.hasCommit(commit)) commits.push(commit);
  return commits;
}

/** What a prune works out before the summary is replaced. */
export interface Pruning {
  /** Everything under `objects/`. */
  objectFiles: Entry[];
  live: LiveObjects;
  /** The kept versions of the archive's own refs, and the spared commits. Their bag lists stay. */
  commits: Checksum[];
  spared: Checksum[];
}

export interface Kept extends Pruning {
  /** Null if bags are not being managed. */
  bags: ReadonlySet<Checksum> | null;
  routeIndexes: Iterable<Checksum>;
  summaries: NextSummaries;
}

/** What points at a thing goes in a step before it, and a commit before its tree, so an interrupted prune leaves nothing half there. */
async function planPrune(archive: Archive, kept: Kept, grace: Grace): Promise<Entry[][]> {
  const { live, commits, bags, summaries } = kept;
  const except = (files: Entry[], paths: string[]): Entry[] => {
    const keep = new Set(paths);
    return files.filter(({ path }) => NAMED_BY_ID.test(path) && !keep.has(path));
  };
  const isDead = (id: Checksum | null | undefined): boolean => Boolean(id && !live.ids.hasHex(id));
  const [routes, summaryFiles] = [await archive.list('delta-routes'), await archive.list('summaries')];
  // A delta from a version that is gone still serves the machines that have it.
  const deltaFiles = (await archive.list('deltas')).filter((file) => isDead(deltaOfFile(file)?.to));
  const deadObjects = kept.objectFiles.filter((file) => isDead(idOfObject(file)));
  const indexFiles = await archive.list(INDEX_FOLDER);
  const deadIndexFiles = new Set(except(indexFiles, [...commits.map(indexPath), ...commits.map(prefetchListPath)]));
  const ahead = await prefetchBags(
    archive,
    indexFiles.filter((file) => !deadIndexFiles.has(file)),
  );
  const markers = new Set(deadObjects.filter(isCommit).map((file) => partialMarker(idOfObject(file) as Checksum)));
  return [
    [
      ...(await grace.expired('delta-routes', except(routes, [...kept.routeIndexes].map(routeIndexPath)))),
      ...(await grace.expired('summaries', except(summaryFiles, [summarySignaturePath(summaries.summary.bytes)]))),
      ...(summaries.index ? await obsoleteIndexFiles(summaryFiles, summaries.index, grace) : []),
      ...(await archive.list(DROPPED_NOTES)).filter(({ path }) => isDead(parseDeltaName(basename(path))?.to)),
      ...deltaFiles.filter(({ path }) => path.endsWith('/superblock')),
      ...except(await archive.list('bag-lists'), commits.map(bagListPath)),
      ...deadIndexFiles,
    ],
    [
      ...deltaFiles.filter(({ path }) => !path.endsWith('/superblock')),
      ...(bags ? except(await archive.list('bags'), [...bags, ...ahead].map(bagPath)) : []),
      ...deadObjects.filter(isCommit),
    ],
    [
      ...deadObjects.filter((file) => !isCommit(file)),
      ...(await archive.list('state')).filter(({ path }) => markers.has(path)),
      ...(await grace.expiredMarkers('commits')),
      ...(await grace.expiredMarkers('delta-routes')),
      ...(await grace.expiredMarkers('summaries')),
    ],
  ];
}

export async function prune(archive: Archive, kept: Kept, grace: Grace): Promise<Pruned> {
  const steps = await planPrune(archive, kept, grace);
  const doomed = steps.flat();
  const commits = doomed.flatMap((file) => (isCommit(file) && idOfObject(file)) || []).sort();
  await archive.inParallel(commits, (commit) => stageTombstone(archive, commit));
  await archive.flush();
  for (const step of steps) {
    for (const { path } of step) archive.remove(path);
    archive.endStep();
  }
  await archive.flush();
  return { files: doomed.length, bytes: sum(doomed, ({ size }) => size ?? 0), commits, spared: kept.spared };
}
