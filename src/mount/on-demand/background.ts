/*
 * Fetches what nobody has opened yet, by the route that a pull would take. Bags and single objects go in slices that are
 * cut only when their turn comes, so that each leaves out what has been opened since, and little is in flight to give way.
 */
import { forEachConcurrently } from '../../concurrency.js';
import { hasCode, withContext } from '../../errors.js';
import type { BagEntry } from '../../formats/bags.js';
import type { Checksum } from '../../formats/ids.js';
import { MiB } from '../../formats/limits.js';
import { prefetchListPath } from '../../formats/on-demand-index.js';
import { ABSENT } from '../../formats/repository/object-table.js';
import { chooseRoute } from '../../pull/plan.js';
import type { BagReader } from '../../pull/routes/bags/bag-reader.js';
import { BagSet } from '../../pull/routes/bags/bag-set.js';
import { fetchRanges } from '../../pull/routes/bags/fetch-files.js';
import { type BagRange, mergeRanges } from '../../pull/routes/bags/ranges.js';
import { applyChain } from '../../pull/routes/delta/apply-chain.js';
import type { DeltaChain } from '../../pull/routes/delta/search.js';
import { fetchFiles } from '../../pull/routes/objects.js';
import type { PendingCommit } from '../../store/pending.js';
import { abbreviate, sum } from '../../text.js';
import type { Arrivals } from './arrivals.js';
import type { Claims } from './claims.js';
import { verifiedCommitOf } from './finish.js';
import type { LaneSession } from './lane.js';

const SLICES_AT_ONCE = 3;
/** A slice's bytes follow the link, so that one takes about this many milliseconds. */
const SLICE_TIME = 300;
const [MIN_SLICE, MAX_SLICE] = [MiB / 8, 8 * MiB];
/** What a request for one file counts as, in bytes. */
const REQUEST_SIZE = 4096;

export class Background {
  readonly #pending: PendingCommit;
  readonly #arrivals: Arrivals;
  readonly #claims: Claims;
  #sliceSize = 2 * MIN_SLICE;

  constructor(pending: PendingCommit, arrivals: Arrivals, claims: Claims) {
    [this.#pending, this.#arrivals, this.#claims] = [pending, arrivals, claims];
  }

  /** Fetches the files of the publisher's list, all at once. */
  async fetchAhead(session: LaneSession): Promise<void> {
    const { commit } = this.#pending;
    const bags = await BagSet.open(session, commit, prefetchListPath(commit));
    if (!bags) return;
    const { table } = this.#arrivals.contents;
    const own = session.inventory.table;
    const rows = Int32Array.from(this.#missingRows(), (row) => own.ids.addMember(table.ids, row));
    const ranges = await bags.locate(rows);
    await this.#claims.during({ givesWay: false }, async (claim) => {
      const claimed = this.#claimRanges(ranges, claim);
      this.#claims.isReadingList = false;
      this.#arrivals.wake();
      await fetchRanges(session, bags, claimed);
      await session.delivered();
    });
  }

  /** Fetches these now, on a guess that they are about to be opened. Any that fails is left for its turn. */
  fetchGuessed(session: LaneSession, guessed: number[]): Promise<void> {
    return this.#claims.during({ givesWay: false }, async (claim) => {
      const rows = guessed.filter(claim).map((content) => this.#rowIn(session, content));
      await fetchFiles(session, rows, { onFailed: () => {} });
      await session.delivered();
    });
  }

  /** One pass over all that is missing. A file that the source fails to give stops no other, and is thrown at the end. */
  async fetchRest(session: LaneSession): Promise<void> {
    const [arrivals, contents, table] = [this.#arrivals, this.#arrivals.contents, session.inventory.table];
    await arrivals.lookInStore(this.#missing());
    if (this.#missing().length === 0) return;
    // The planner sees a pull that has the directories and all that has arrived.
    table.merge(contents.table, () => false);
    for (const row of this.#missingRows()) table.setKind(table.ids.findMember(contents.table.ids, row), ABSENT);
    const verified = verifiedCommitOf(this.#pending);
    const route = await chooseRoute(session, verified, { ref: this.#pending.origin.ref, measure: false });
    // It fails before it fills the disk, whose last room is for the files that are opened.
    session.transaction.space.require(sum(this.#missing(), (content) => contents.sizeOf(content)));

    if (route.chain) await this.#applyDeltas(session, route.chain);
    const rows = Int32Array.from(this.#missingRows(), (row) => table.ids.findMember(contents.table.ids, row));
    const bags = route.chain && rows.length > 0 ? await BagSet.open(session, this.#pending.commit) : route.bags;
    if (bags) await this.#fetchBags(session, bags, await bags.locate(rows));
    await this.#fetchSingly(session);
  }

  #missing(): Int32Array {
    return this.#arrivals.contents.select((content) => this.#arrivals.isMissing(content));
  }

  #missingRows(): number[] {
    return Array.from(this.#missing()).flatMap((content) => this.#arrivals.contents.rowsOf(content));
  }

  #rowIn({ inventory }: LaneSession, content: number): number {
    const { contents } = this.#arrivals;
    return inventory.table.ids.addMember(contents.table.ids, contents.rowOf(content));
  }

  #contentOf(id: Checksum): number {
    const { table } = this.#arrivals.contents;
    const row = table.ids.findHex(id);
    return row < 0 ? row : table.digestOf(row);
  }

  /** A part cannot be had in pieces, so a file in one is fetched singly if it is opened first. */
  #applyDeltas(session: LaneSession, chain: DeltaChain): Promise<void> {
    return this.#claims.during({ givesWay: true }, async (claim) => {
      const isWanted = ({ id }: { id: Checksum }): boolean => this.#contentOf(id) < 0 || claim(this.#contentOf(id));
      const steps = chain.steps.map((step) => ({ ...step, fallbacks: step.fallbacks.filter(isWanted) }));
      await applyChain(session, { ...chain, steps }, { label: this.#pending.name, afterPart: async () => {} });
      await session.delivered();
    });
  }

  #claimRanges(ranges: BagRange<BagReader>[], claim: (content: number) => boolean): BagRange<BagReader>[] {
    const isWanted = ({ id }: BagEntry): boolean => claim(this.#contentOf(id));
    return ranges.flatMap(({ bag, entries }) => mergeRanges(new Map([[bag, entries.filter(isWanted)]]), 0));
  }

  #fetchBags(session: LaneSession, bags: BagSet, ranges: BagRange<BagReader>[]): Promise<void> {
    const items = ranges.flatMap((range) => range.entries.map((entry) => ({ range, entry })));
    return this.#inSlices(
      session,
      items,
      ({ range, entry }) => entry.length + (entry === range.entries[0] ? REQUEST_SIZE : 0),
      ({ entry }) => this.#contentOf(entry.id),
      (slice, claim) => {
        const cut = new Map(slice.map(({ range }) => [range, { ...range, entries: [] as BagEntry[] }]));
        for (const { range, entry } of slice) cut.get(range)?.entries.push(entry);
        return fetchRanges(session, bags, this.#claimRanges([...cut.values()], claim));
      },
    );
  }

  async #fetchSingly(session: LaneSession): Promise<void> {
    const { contents } = this.#arrivals;
    const failures: unknown[] = [];
    const onFailed = (error: unknown, id: Checksum): void => {
      const failure = withContext(error, `cannot fetch file ${abbreviate(id)}`);
      if (!hasCode(failure, 'NOT_FOUND', 'MALFORMED', 'LIMIT')) throw failure;
      failures[0] ??= failure;
    };
    const rowOf = (content: number): number => this.#rowIn(session, content);
    await this.#inSlices(
      session,
      [...this.#missing()],
      (content) => contents.sizeOf(content) / 2 + REQUEST_SIZE,
      (content) => content,
      (slice, claim) => fetchFiles(session, slice.filter(claim).map(rowOf), { onFailed }),
    );
    if (failures.length > 0) throw failures[0];
  }

  #inSlices<Item>(
    session: LaneSession,
    items: Item[],
    sizeOf: (item: Item) => number,
    contentOf: (item: Item) => number,
    fetch: (slice: Item[], claim: (content: number) => boolean) => Promise<void>,
  ): Promise<void> {
    let next = 0;
    const work = async (_: unknown, signal: AbortSignal): Promise<void> => {
      while (next < items.length && !signal.aborted) {
        await this.#claims.holdBack();
        const [first, started] = [next, performance.now()];
        for (let size = 0; next < items.length && size < this.#sliceSize; next++) size += sizeOf(items[next] as Item);
        const slice = items.slice(first, next);
        await this.#arrivals.lookInStore(
          Int32Array.from(slice, contentOf).filter((one) => this.#arrivals.isMissing(one)),
        );
        await this.#claims.during({ givesWay: true }, async (claim) => {
          await fetch(slice, claim);
          await session.delivered();
        });
        const factor = performance.now() - started < SLICE_TIME ? 1.25 : 0.8;
        this.#sliceSize = Math.min(MAX_SLICE, Math.max(MIN_SLICE, factor * this.#sliceSize));
      }
    };
    return forEachConcurrently(new Array(SLICES_AT_ONCE), SLICES_AT_ONCE, work, session.options.signal);
  }
}
