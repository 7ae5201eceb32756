/* Chooses how a commit will travel, and returns that as data. docs/routes.md explains the choice. */

import { forEachConcurrently } from '../concurrency.js';
import { CfstoreError, hasCode, ifPossible } from '../errors.js';
import { BAG_SIZE } from '../formats/bags.js';
import type { Checksum } from '../formats/ids.js';
import { listedSizes, type ObjectSize } from '../formats/ostree/commit.js';
import { partOf } from '../formats/ostree/partial-commit.js';
import type { CommitTree } from '../formats/repository/commit-tree.js';
import { commitStreamDigest, listCommits } from '../store/commits.js';
import { abbreviate, formatSize, plural, sum } from '../text.js';
import { heldByBags, LEAST_BUFFERS, neededToStore } from './memory-needs.js';
import { BagSet } from './routes/bags/bag-set.js';
import { DeltaOffers, fetchCatalog } from './routes/delta/offers.js';
import { costOf, type Estimate, NOTHING, REQUEST_COST, ROUND_TRIP_COST } from './routes/delta/pricing.js';
import { type DeltaChain, SUPERBLOCK_BYTES_PER_OBJECT, searchDeltas } from './routes/delta/search.js';
import { fetchFailure, gatherDirectories } from './routes/objects.js';
import type { ReadOnlySession } from './session.js';
import type { VerifiedCommit } from './verify/verified-commit.js';

/** How many directory objects to fetch to learn whether a commit is mostly stored. */
const PROBE_LIMIT = 48;
/** A dry run asks for the size of this many files, and takes them as a sample of any more. */
const MAX_MEASURED = 5000;
const NO_DELTA = 'no delta starts from what is stored';

export interface PlannedDelta {
  from: Checksum | null;
  to: Checksum;
  /** How many of each will be fetched, and how many it has. */
  parts: { fetch: number; total: number };
  fallbacks: { fetch: number; total: number };
}

/** What is left to do once the plan is made. Planning itself fetches indexes, superblocks and directories. */
export interface PullPlan {
  route: 'none' | 'objects' | 'bags' | 'delta';
  reason: string;
  /** In the order of applying. */
  deltas: PlannedDelta[];
  /** How many objects are fetched singly, fallbacks aside. */
  objects: number;
  requests: number;
  /** Null where only a request for each file could tell, which only a dry run makes. */
  downloadBytes: number | null;
  diskBytes: number | null;
  /** Whether the sizes rest on averages. */
  estimated: boolean;
}

export interface Route {
  plan: PullPlan;
  chain: DeltaChain | null;
  bags?: BagSet | undefined;
}

export const STORED_ROUTE: Route = {
  plan: { route: 'none', reason: 'it is stored', deltas: [], objects: 0, ...NOTHING, estimated: false },
  chain: null,
};

export interface RouteRequest {
  /** As the source names it. */
  ref: string | null;
  /** Find out the sizes even where that costs requests. */
  measure: boolean;
}

export async function chooseRoute(
  session: ReadOnlySession,
  commit: VerifiedCommit,
  { ref, measure }: RouteRequest,
): Promise<Route> {
  const { found, label, previous } = commit;
  if (found.stored) return STORED_ROUTE;
  const { repository, source, inventory, routes, memory } = session;
  const tree = inventory.treeOf(found);
  if (previous) inventory.inherit(previous);
  await source.confirm();
  const byObjects = async (reason: string, hasBags = false): Promise<Route> =>
    planWithoutDeltas(session, tree, { label, measure }, reason, hasBags ? await BagSet.open(session, tree.id) : null);
  if (partOf(found.commit)) return byObjects('only some paths are wanted');
  if (routes.deltasOnly) {
    const route = await routeOfDeltasAlone(session, commit, ref, 'deltas are required');
    if (!route) throw new CfstoreError('NOT_FOUND', NO_DELTA, routes.deltasOnly.remedy);
    return route;
  }
  const onlyWay = found.inDelta && (await routeOfDeltasAlone(session, commit, ref));
  if (onlyWay) return onlyWay;
  if (source.isLocal) return byObjects('the source is local');

  const catalog = routes.deltas || routes.bags ? await fetchCatalog(session, ref) : null;
  const hasBags = routes.bags && catalog?.bags === true;
  if (!catalog || !routes.deltas) return byObjects('deltas are turned off', hasBags);
  if (isListed(session, tree.id)) return byObjects('it is stored but for some files', hasBags);

  let mostlyStored = false;
  const wantsScratch = async (): Promise<boolean> => {
    mostlyStored = listCommits(repository).length > 0 && (await isMostlyStored(session, tree, label));
    return !mostlyStored;
  };
  const offers = new DeltaOffers(session, catalog);
  const { best, withoutDeltas: singly, neededMemory } = await searchDeltas(session, offers, commit, { wantsScratch });
  if (!best && neededMemory) return byObjects(`deltas would need ${memory.describe(neededMemory)} of memory`, hasBags);
  if (!best || !singly) return byObjects(mostlyStored ? 'nearly all of it is stored' : NO_DELTA, hasBags);
  if (best.steps.every(({ parts }) => parts.length === 0))
    return byObjects('so much of the delta is stored that single objects cost less', hasBags);
  const [rival, estimate] = hasBags ? ['bags', bagged(singly)] : ['single objects', singly];
  if (best.cost >= costOf(estimate))
    return byObjects(`deltas would cost more: ${describeEstimate(best.estimate)}`, hasBags);
  return routeOfChain(best, `${rival} would cost more: about ${describeEstimate(estimate)}`);
}

/** A route that fetches no single object but a delta's fallbacks. Null if there is none. */
export async function routeOfDeltasAlone(
  session: ReadOnlySession,
  commit: VerifiedCommit,
  ref: string | null,
  reason = 'the source lacks single objects',
): Promise<Route | null> {
  if (!session.routes.deltas || partOf(commit.found.commit)) return null;
  const offers = commit.found.inDelta?.offers ?? new DeltaOffers(session, await fetchCatalog(session, ref));
  const { best } = await searchDeltas(session, offers, commit, null);
  return best && routeOfChain(best, reason);
}

function isListed({ repository }: ReadOnlySession, commit: Checksum): boolean {
  return ifPossible(() => commitStreamDigest(repository, commit) !== undefined) ?? true;
}

/** The same bytes, with a request for each bag's index and one for its content. */
function bagged(estimate: Estimate): Estimate {
  return { ...estimate, requests: Math.min(estimate.requests, 3 + 2 * Math.ceil(estimate.downloadBytes / BAG_SIZE)) };
}

function describeEstimate({ downloadBytes, requests }: Estimate): string {
  return `${formatSize(downloadBytes)} in ${plural(requests, 'request')}`;
}

export function routeOfChain(chain: DeltaChain, reason: string): Route {
  const { steps, singles, estimate } = chain;
  const deltas = steps.map(({ superblock, parts, fallbacks }) => ({
    from: superblock.from,
    to: superblock.to,
    parts: { fetch: parts.length, total: superblock.parts.length },
    fallbacks: { fetch: fallbacks.length, total: superblock.fallbacks.length },
  }));
  return { plan: { route: 'delta', reason, deltas, objects: singles, ...estimate, estimated: singles > 0 }, chain };
}

/** Whether the missing files cost less to ask for than a superblock that lists every object. */
async function isMostlyStored(session: ReadOnlySession, tree: CommitTree, label: string): Promise<boolean> {
  try {
    if (!(await gatherDirectories(session, tree, label, PROBE_LIMIT))) return false;
  } catch (error) {
    // A server may keep deltas and no single objects.
    if (hasCode(error, 'NOT_FOUND')) return false;
    throw error;
  }
  const missing = (await session.inventory.absentFiles(tree)).length;
  const size = tree.contents().files.length;
  return missing < size / 2 && missing * REQUEST_COST < ROUND_TRIP_COST + SUPERBLOCK_BYTES_PER_OBJECT * size;
}

async function planWithoutDeltas(
  session: ReadOnlySession,
  tree: CommitTree,
  { label, measure }: { label: string; measure: boolean },
  reason: string,
  offered: BagSet | null,
): Promise<Route> {
  const { inventory, memory } = session;
  await offered?.gatherDirectories(tree, label);
  await gatherDirectories(session, tree, label);
  const missing = await inventory.absentFiles(tree);
  const neededByBags = neededToStore(inventory.loadWith(missing.length)) + heldByBags(missing.length) + LEAST_BUFFERS;
  const bags = memory.fits(neededByBags) ? offered : null;
  const bagPlan = (await bags?.plan(missing)) ?? { singles: missing, estimate: NOTHING, exact: true };
  const { singles, estimate } = bagPlan;

  const sizes = sizesFromCommit(tree, singles) ?? (measure ? await measureFiles(session, singles) : null);
  const total = (key: keyof ObjectSize, inBags: number): number | null =>
    sizes && inBags + Math.round((sum(sizes, (size) => size[key]) * singles.length) / (sizes.length || 1));
  const usesBags = singles.length < missing.length;
  const plan: PullPlan = {
    route: usesBags ? 'bags' : 'objects',
    reason: bags === offered ? reason : `${reason}, and bags would need ${memory.describe(neededByBags)} of memory`,
    deltas: [],
    objects: singles.length,
    requests: estimate.requests + singles.length,
    downloadBytes: total('download', estimate.downloadBytes),
    diskBytes: total('disk', estimate.diskBytes),
    estimated: !bagPlan.exact || (sizes !== null && sizes.length < singles.length),
  };
  return { plan, chain: null, bags: bags ?? undefined };
}

function sizesFromCommit({ commit, table }: CommitTree, files: Int32Array): ObjectSize[] | null {
  return ifPossible(() => {
    const listed = files.length > 0 ? listedSizes(commit) : undefined;
    const sizes = listed ? [...files].flatMap((row) => listed.get(table.idOf(row)) ?? []) : [];
    return sizes.length === files.length ? sizes : null;
  }, null);
}

async function measureFiles(
  { source, inventory: { table }, options }: ReadOnlySession,
  files: Int32Array,
): Promise<ObjectSize[]> {
  const sizes: ObjectSize[] = [];
  const measure = async (row: number, signal: AbortSignal): Promise<void> => {
    try {
      sizes.push(await source.files.measure(table.idOf(row), signal));
    } catch (error) {
      throw fetchFailure(error, `cannot measure object ${abbreviate(table.idOf(row))}`);
    }
  };
  // Ids are hashes, so the lowest are a fair sample.
  await forEachConcurrently(table.sort(files).subarray(0, MAX_MEASURED), source.concurrency, measure, options.signal);
  return sizes;
}
