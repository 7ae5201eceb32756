/* Removes what the kept versions do not need. It runs after the summary has stopped pointing at any of it. */

import { statSync } from 'node:fs';
import { basename, join } from 'node:path';
import { bagListPath, bagPath } from '../formats/bags.js';
import type { IdSet } from '../formats/byte-sets.js';
import { deltaDirectory, parseDeltaName } from '../formats/delta/names.js';
import { routeIndexPath } from '../formats/delta/routes.js';
import type { Checksum } from '../formats/ids.js';
import { summarySignaturePath } from '../formats/ostree/summary.js';
import { ObjectTable } from '../formats/repository/object-table.js';
import { listLocalDeltas } from '../remote/sources/local.js';
import { sum } from '../text.js';
import { type Archive, partialMarker } from './archive.js';
import { stageTombstone } from './tombstones.js';
import { NOTES } from './versions.js';

/** A cache may go on serving the previous summary for a while, and these files belong to it. */
const GRACE = 24 * 3_600_000;

/** Any other file is not ours to remove. */
const NAMED_BY_ID = /^[-a-z]+\/(\w\w\/\w{62}|\w{64})(\.bag|\.list|\.sig)?$/;

export interface Pruned {
  files: number;
  bytes: number;
}

/** The ids of these commits and of all that they reach. */
export function liveObjects(archive: Archive, commits: Iterable<Checksum>): IdSet {
  const table = new ObjectTable('sha256');
  for (const commit of commits) {
    table.rowOf(commit);
    // A commit that is marked partial keeps what it has. In any other, a missing directory stops the prune.
    if (archive.hasCommitObject(commit)) archive.readTree(commit, table, { skipAbsent: !archive.hasCommit(commit) });
  }
  return table.ids;
}

export interface Kept {
  commits: ReadonlySet<Checksum>;
  objects: IdSet;
  /** Null if bags are not being managed. */
  bags: ReadonlySet<Checksum> | null;
  routeIndexes: Iterable<Checksum>;
}

export async function prune(archive: Archive, { commits, objects, bags, routeIndexes }: Kept): Promise<Pruned> {
  const except = (folder: string, kept: string[]): string[] => {
    const keep = new Set(kept);
    return archive.list(folder).filter((path) => NAMED_BY_ID.test(path) && !keep.has(path));
  };
  const isOld = (path: string): boolean => Date.now() - statSync(join(archive.path, path)).mtimeMs > GRACE;
  // A delta from a version that is gone still serves the machines that have it.
  const deadDeltas = listLocalDeltas(archive.path)
    .filter(({ to }) => !commits.has(to))
    .map(deltaDirectory);
  const deadObjects = archive.list('objects').filter((path) => {
    const [, prefix, rest] =
      /^objects\/(\w\w)\/(\w{62})\.(?:filez|dirtree|dirmeta|commit|commitmeta2?)$/.exec(path) ?? [];
    return prefix && !objects.hasHex(prefix + rest);
  });
  const isCommit = (path: string): boolean => path.endsWith('.commit');
  const deadCommits = deadObjects
    .filter(isCommit)
    .map((path) => path.replace(/^objects|\/|\.commit$/g, '') as Checksum);
  for (const commit of deadCommits) stageTombstone(archive, commit);
  await archive.flush();

  // What points at a thing goes before it, and a commit before its tree, so an interrupted prune leaves nothing half there.
  const doomed = [
    ...except('delta-routes', [...routeIndexes].map(routeIndexPath)).filter(isOld),
    ...except('summaries', [summarySignaturePath(archive.read('summary') as Buffer)]).filter(isOld),
    ...archive.list(`${NOTES}/dropped`).filter((path) => !commits.has(parseDeltaName(basename(path))?.to as Checksum)),
    ...deadDeltas.flatMap((directory) => archive.list(directory).reverse()),
    ...except('bag-lists', [...commits].map(bagListPath)),
    ...(bags ? except('bags', [...bags].map(bagPath)) : []),
    ...deadObjects.filter(isCommit),
    ...deadObjects.filter((path) => !isCommit(path)),
    ...deadCommits.map(partialMarker).filter((path) => archive.size(path) !== null),
  ];
  const pruned = { files: doomed.length, bytes: sum(doomed, (path) => archive.size(path) ?? 0) };
  for (const path of [...doomed, ...deadDeltas]) archive.remove(path);
  return pruned;
}
