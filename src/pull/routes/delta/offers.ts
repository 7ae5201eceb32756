/* Which deltas a source has, and their superblocks. */

import { hasCode, malformed, problemOf, withContext } from '../../../errors.js';
import {
  type DeltaName,
  deltaDirectory,
  deltaIndexPath,
  formatDeltaName,
  listedDeltas,
} from '../../../formats/delta/names.js';
import { pairKey, parseRouteIndex, type RouteEntry, routeIndexPath } from '../../../formats/delta/routes.js';
import { parseSuperblock, type Superblock } from '../../../formats/delta/superblock.js';
import * as gv from '../../../formats/gvariant/codecs.js';
import { type Checksum, checksumOf } from '../../../formats/ids.js';
import { MAX_METADATA_SIZE } from '../../../formats/limits.js';
import { BloomFilter } from '../../../formats/repository/bloom-filter.js';
import type { MemoryBudget } from '../../../native/memory-budget.js';
import { type OperationOptions, warn } from '../../../operation.js';
import type { Options } from '../../../options/table.js';
import type { DeltaCatalog, DeltaOffer, Source } from '../../../remote/sources/source.js';
import { orAbsent, readAll } from '../../../remote/transport/transport.js';
import { abbreviate } from '../../../text.js';
import { neededToList } from '../../memory-needs.js';
import type { ReadOnlySession, SessionSettings } from '../../session.js';

export type DeltaOptions = Pick<Options<'pull'>, 'deltas' | 'requireDeltas'>;

export const ALLOW_DELTAS = 'The source has a delta to this commit. Pull without --no-deltas.';

export function describeDelta({ from, to }: DeltaName): string {
  return `the delta from ${from ? abbreviate(from) : 'scratch'} to ${abbreviate(to)}`;
}

/** A delta's trouble is a warning, since objects can finish the pull, unless deltas are required. */
export function warnOrThrow({ options, routes }: SessionSettings, error: unknown, context: string): void {
  if (routes.deltasOnly) throw withContext(error, context, routes.deltasOnly.remedy);
  warnOfDelta(options, error, context);
}

function warnOfDelta(options: OperationOptions, error: unknown, context: string): void {
  warn(options, `${context}: ${problemOf(error)}; going on without it`);
}

/** Null if the source has no index for the commit. */
export async function fetchDeltaIndex(
  source: Source,
  to: Checksum,
  signal: AbortSignal | undefined,
): Promise<DeltaOffer[] | null> {
  const bytes = await orAbsent(
    readAll(source.content, { path: deltaIndexPath(to), signal, optional: true }, MAX_METADATA_SIZE),
  );
  return bytes && (listedDeltas(gv.decode(gv.dictionary, bytes)) ?? []).filter((delta) => delta.to === to);
}

export async function fetchSuperblock(
  source: Source,
  offer: DeltaOffer,
  signal: AbortSignal | undefined,
  memory?: MemoryBudget,
): Promise<Superblock> {
  const request = { path: `${deltaDirectory(offer)}/superblock`, signal, optional: !offer.digest };
  const demand = (bytes: number): void => memory?.require(memory.held + bytes, 'reading its superblock');
  // Its pieces are joined, so it is there twice.
  const bytes = await readAll(source.content, { ...request, admit: (size) => demand(2 * size) }, MAX_METADATA_SIZE);
  if (offer.digest && checksumOf(bytes) !== offer.digest)
    throw malformed('its superblock does not match the checksum that is listed for it');
  const superblock = parseSuperblock(bytes, (objects) => demand(bytes.length + neededToList(objects)));
  if (superblock.from !== offer.from || superblock.to !== offer.to)
    throw malformed('its superblock is that of another delta');
  return superblock;
}

export async function fetchCatalog(session: ReadOnlySession, ref: string | null): Promise<DeltaCatalog> {
  try {
    return await session.source.deltaCatalog(ref);
  } catch (error) {
    // A summary that fails its signature check stops the pull, as it does when a ref is looked up.
    if (!hasCode(error, 'MALFORMED', 'LIMIT')) throw error;
    warnOrThrow(session, error, 'cannot read the list of deltas');
    return { listed: undefined, indexed: undefined };
  }
}

/** Asks the source each thing once. */
export class DeltaOffers {
  readonly #session: ReadOnlySession;
  readonly #catalog: DeltaCatalog;
  readonly #superblocks = new Map<string, Promise<Superblock | null>>();

  constructor(session: ReadOnlySession, catalog: DeltaCatalog) {
    this.#session = session;
    this.#catalog = catalog;
  }

  /**
   * Every delta on the way to a ref's head, with its size, if the summary's filter says that any of `starts`
   * leads there. On a miss nothing is fetched. Null if the source has no filter for this commit.
   */
  async routesTo(commit: Checksum, starts: (Checksum | null)[]): Promise<RouteEntry[] | null> {
    const { routes } = this.#catalog;
    if (routes?.head !== commit) return null;
    const { source, options } = this.#session;
    try {
      const filter = new BloomFilter(routes.filter);
      if (!routes.index || !starts.some((start) => filter.mayContain(pairKey(start, commit)))) return [];
      const bytes = await readAll(
        source.content,
        { path: routeIndexPath(routes.index), signal: options.signal },
        MAX_METADATA_SIZE,
      );
      if (checksumOf(bytes) !== routes.index) throw malformed('it does not match its checksum in the summary');
      return parseRouteIndex(bytes);
    } catch (error) {
      // The ordinary indexes are still there, so this stops nothing, even where deltas are required.
      warnOfDelta(options, error, 'cannot use the route index');
      return null;
    }
  }

  /** The deltas that lead to a commit. Null if the source does not say, which leaves guessing. */
  async leadingTo(commit: Checksum, { useIndex }: { useIndex: boolean }): Promise<DeltaOffer[] | null> {
    const { listed, indexed } = this.#catalog;
    let index: DeltaOffer[] | null = null;
    try {
      if (indexed !== false && (useIndex || !listed))
        index = await fetchDeltaIndex(this.#session.source, commit, this.#session.options.signal);
    } catch (error) {
      warnOrThrow(this.#session, error, `cannot read the delta index of ${abbreviate(commit)}`);
    }
    if (!index && !listed && !indexed) return null;
    const offers = [...(listed ?? []).filter(({ to }) => to === commit), ...(index ?? [])];
    return [...new Map(offers.map((offer) => [offer.from, offer])).values()];
  }

  /** Null if it cannot be had. That needs no warning if the delta was only a guess. */
  superblock(offer: DeltaOffer): Promise<Superblock | null> {
    const { source, options, memory } = this.#session;
    const fetching =
      this.#superblocks.get(formatDeltaName(offer)) ??
      fetchSuperblock(source, offer, options.signal, memory).catch((error) => {
        if (offer.digest || !hasCode(error, 'NOT_FOUND'))
          warnOrThrow(this.#session, error, `cannot use ${describeDelta(offer)}`);
        return null;
      });
    this.#superblocks.set(formatDeltaName(offer), fetching);
    return fetching;
  }
}
