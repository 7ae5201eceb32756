/* The indexes through which clients find an archive's deltas: libostree's for each target, and ours for each head. */
import { deltaIndexPath, encodeDeltaIndex } from '../formats/delta/names.js';
import { encodeDeltaFilter, encodeRouteIndex, type RouteEntry, routeIndexPath } from '../formats/delta/routes.js';
import { type Checksum, checksumOf } from '../formats/ids.js';
import { cheapestChains } from '../pull/routes/delta/pricing.js';
import type { Archive } from './archive.js';
import type { DeltaSet } from './delta-set.js';

/** The most starting points that one ref's route index serves. */
const MAX_STARTS = 1000;

export interface DeltaTables {
  deltas: RouteEntry[];
  filter: Buffer;
  /** The hash of the route index of each head that has one. */
  routeIndexes: Map<Checksum, Checksum>;
}

/** Stages what has changed. `knownRoutes`, by head, are taken to be there; with null, every index is checked. */
export async function indexDeltas(
  archive: Archive,
  set: DeltaSet,
  heads: Iterable<Checksum>,
  knownRoutes: ReadonlyMap<Checksum, Checksum> | null,
): Promise<DeltaTables> {
  const deltas = set.all;
  const arriving = new Map<Checksum, RouteEntry[]>();
  for (const delta of deltas) if (!arriving.get(delta.to)?.push(delta)) arriving.set(delta.to, [delta]);

  await archive.stageIndexedDeltas();
  const targets = [...(knownRoutes ? set.changedTargets : arriving.keys())];
  await archive.inParallel(targets, (to) => {
    const own = arriving.get(to);
    return own ? archive.stage(deltaIndexPath(to), encodeDeltaIndex(own)) : archive.removeIfPresent(deltaIndexPath(to));
  });
  if (!knownRoutes) {
    // libostree fails a pull over a delta that is listed and cannot be had.
    const wanted = new Set(targets.map(deltaIndexPath));
    for (const { path } of await archive.list('delta-indexes'))
      if (path.endsWith('.index') && !wanted.has(path)) archive.remove(path);
  }

  const pairs: [Checksum | null, Checksum][] = [];
  const routeIndexes = new Map<Checksum, Checksum>();
  const unknown: Buffer[] = [];
  for (const head of new Set(heads)) {
    if (!arriving.has(head)) continue;
    const way = onTheWayTo(head, arriving);
    const chains = [...cheapestChains(way, head)].slice(0, MAX_STARTS);
    for (const [start] of chains) pairs.push([start, head]);
    // A start counts too, since it may have lost the deltas that led to it.
    const isChanged = [head, ...way.map(({ from }) => from)].some((id) => id && set.changedTargets.has(id));
    const known = isChanged ? undefined : knownRoutes?.get(head);
    if (known) {
      routeIndexes.set(head, known);
      continue;
    }
    // The first delta of each start's cheapest chain: together they hold every such chain.
    const index = encodeRouteIndex(chains.map(([, chain]) => chain[0] as RouteEntry));
    unknown.push(index);
    routeIndexes.set(head, checksumOf(index));
  }
  await archive.inParallel(unknown, (index) => archive.stage(routeIndexPath(checksumOf(index)), index));
  return { deltas, filter: encodeDeltaFilter(pairs), routeIndexes };
}

/** The deltas that a chain to `head` could have. Searching all of them for each head would take quadratic time. */
function onTheWayTo(head: Checksum, arriving: ReadonlyMap<Checksum, RouteEntry[]>): RouteEntry[] {
  const commits = new Set([head]);
  for (const commit of commits) for (const { from } of arriving.get(commit) ?? []) if (from) commits.add(from);
  return [...commits].flatMap((commit) => arriving.get(commit) ?? []);
}
