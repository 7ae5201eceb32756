/* The bags that cover one commit. Whatever they fail to give is fetched singly afterwards. */

import { Budget, forEachConcurrently, inGroups } from '../../../concurrency.js';
import { hasCode, problemOf, withContext } from '../../../errors.js';
import {
  type BagEntry,
  type BagKind,
  bagIndexSize,
  bagListPath,
  isUsed,
  type ListedBag,
  parseBagList,
} from '../../../formats/bags.js';
import { type Checksum, checksumOf } from '../../../formats/ids.js';
import { MAX_METADATA_SIZE } from '../../../formats/limits.js';
import type { CommitTree } from '../../../formats/repository/commit-tree.js';
import { releaseMemory } from '../../../native/mapping.js';
import { warn } from '../../../operation.js';
import { orAbsent, readAll } from '../../../remote/transport/transport.js';
import { checksumMismatch } from '../../../store/write/file-intake.js';
import { abbreviate, sum } from '../../../text.js';
import type { ReadOnlySession } from '../../session.js';
import { type Estimate, REQUEST_COST } from '../delta/pricing.js';
import { gatherDirectories } from '../objects.js';
import { BagReader } from './bag-reader.js';
import { type BagRange, mergeRanges } from './ranges.js';

/** A range is held in memory whole, so fewer are in flight than single objects would be. */
const RANGES_AT_ONCE = 6;
/** A range may hold tens of thousands of tiny files, and each costs memory while it is ingested. */
const OBJECTS_AT_ONCE = 256 * RANGES_AT_ONCE;
const SMALL_RANGE = 256 * 1024;

export interface BagPlan {
  /** The files that no bag is worth asking for. */
  singles: Int32Array;
  estimate: Estimate;
  exact: boolean;
}

function usedCount(bag: ListedBag): number {
  let count = 0;
  for (let index = 0; index < bag.count; index++) count += Number(isUsed(bag, index));
  return count;
}

export class BagSet {
  readonly #session: ReadOnlySession;
  /** Newest first, since that is where an update's objects are. */
  readonly #readers: BagReader[];
  readonly #indexes = new Map<BagReader, BagEntry[]>();
  #warned = false;
  #unreachable = false;

  /** Null if the commit has no list, or none that can be read. */
  static async open(
    session: ReadOnlySession,
    commit: Checksum,
    path: string = bagListPath(commit),
  ): Promise<BagSet | null> {
    const { source, options } = session;
    try {
      const bytes = await orAbsent(
        readAll(source.content, { path, signal: options.signal, optional: true }, MAX_METADATA_SIZE),
      );
      return bytes && new BagSet(session, parseBagList(bytes));
    } catch (error) {
      warn(options, `cannot read the list of bags: ${problemOf(error)}; going on without it`);
      return null;
    }
  }

  constructor(session: ReadOnlySession, bags: ListedBag[]) {
    this.#session = session;
    this.#readers = bags.map((bag) => new BagReader(session, bag));
  }

  /** Takes the commit's unknown directories from more and more bags, until the tree is complete. */
  async gatherDirectories(tree: CommitTree, label: string): Promise<void> {
    const { inventory, options } = this.#session;
    const left = this.#ofKind('directories');
    for (let count = 1; left.length > 0 && !(await gatherDirectories(this.#session, tree, label, 0)); count *= 4) {
      const wave = left.splice(0, count);
      await this.#readIndexes(wave);
      const wanted = new Map(
        wave.map((reader) => [
          reader,
          (this.#indexes.get(reader) ?? []).filter(({ id }) => !inventory.findMetadata(id)),
        ]),
      );
      await this.forEachObject(mergeRanges(wanted), options.signal, (id, bytes, reader) => {
        if (checksumOf(bytes) === id) inventory.addMetadata(id, bytes);
        else this.report(checksumMismatch(), reader);
      });
    }
  }

  /** Reads indexes, newest first, until the files are all found or the rest cost less to fetch singly. */
  async locate(files: Int32Array): Promise<BagRange<BagReader>[]> {
    const { table } = this.#session.inventory;
    const lost = new Set(files);
    const wanted = new Map<BagReader, BagEntry[]>();
    const left = this.#ofKind('files');
    for (let size = 1; left.length > 0; size *= 2) {
      if (lost.size * REQUEST_COST <= 2 * REQUEST_COST + this.#wasteOf(left[0] as BagReader, lost.size)) break;
      // At least as many bags as could hold them all, in one round trip.
      let count = 0;
      for (let held = 0; count < left.length && (held < lost.size || (count < size && !this.#ignoresRange)); count++)
        held += usedCount((left[count] as BagReader).bag);
      const wave = left.splice(0, count);
      await this.#readIndexes(wave);
      for (const reader of wave)
        wanted.set(
          reader,
          (this.#indexes.get(reader) ?? []).filter(({ id }) => lost.delete(table.ids.findHex(id))),
        );
    }
    return mergeRanges(wanted);
  }

  async plan(files: Int32Array): Promise<BagPlan> {
    if (this.#ignoresRange && files.length > 2) {
      // Reading an index would download its bag, so the list has to do.
      const bags = this.#ofKind('files').map(({ bag }) => bag);
      const downloadBytes = Math.round(
        sum(bags, ({ size }) => size) * Math.min(1, files.length / (sum(bags, usedCount) || 1)),
      );
      return {
        singles: new Int32Array(0),
        estimate: { requests: bags.length, downloadBytes, diskBytes: downloadBytes },
        exact: false,
      };
    }
    const ranges = await this.locate(files);
    const entries = ranges.flatMap((range) => range.entries);
    const found = new Set(entries.map(({ id }) => this.#session.inventory.table.rowOf(id)));
    const estimate = {
      requests: ranges.length,
      downloadBytes: sum(ranges, ({ start, end }) => end - start),
      diskBytes: sum(entries, ({ contentSize }) => contentSize),
    };
    return { singles: files.filter((row) => !found.has(row)), estimate, exact: true };
  }

  /** `bytes` is valid until `visit` settles. A range that cannot be had is reported and passed over. */
  async forEachObject(
    ranges: BagRange<BagReader>[],
    signal: AbortSignal | undefined,
    visit: (id: Checksum, bytes: Buffer, reader: BagReader) => void | Promise<void>,
  ): Promise<void> {
    const visiting = new Budget(OBJECTS_AT_ONCE);
    const fetchRange = async (range: BagRange<BagReader>, stop: AbortSignal, buffer?: Buffer): Promise<void> => {
      const { bag, start, end, entries } = range;
      const bytes = await this.#attempt(bag, () => bag.read(start, end, stop, buffer));
      if (!bytes) return;
      const visitEntry = ({ id, offset, length }: BagEntry): void | Promise<void> =>
        visit(id, bytes.subarray(offset - start, offset - start + length), bag);
      for (const group of inGroups(entries, OBJECTS_AT_ONCE / RANGES_AT_ONCE)) {
        const release = await visiting.reserve(group.length);
        try {
          stop.throwIfAborted();
          await Promise.all(group.map(visitEntry));
        } finally {
          release();
        }
      }
    };
    const large = ranges.filter(({ start, end }) => end - start > SMALL_RANGE);
    const small = ranges.filter(({ start, end }) => end - start <= SMALL_RANGE);
    const longest = large.reduce((most, { start, end }) => Math.max(most, end - start), 0);
    const idleBuffers: Buffer[] = [];
    const fetchLarge = async (range: BagRange<BagReader>, stop: AbortSignal): Promise<void> => {
      const buffer = idleBuffers.pop() ?? Buffer.allocUnsafeSlow(longest);
      await fetchRange(range, stop, buffer);
      idleBuffers.push(buffer);
    };
    const { source, memory } = this.#session;
    const atOnce = (size: number): number =>
      Math.max(1, Math.min(source.concurrency, Math.floor(memory.shareFor('ranges') / size)));
    await forEachConcurrently(large, Math.min(atOnce(longest), RANGES_AT_ONCE), fetchLarge, signal);
    for (const buffer of idleBuffers) releaseMemory(buffer);
    await forEachConcurrently(small, atOnce(SMALL_RANGE), fetchRange, signal);
  }

  /** One warning stands for all. What single objects could not do better, such as a full disk, is thrown. */
  report(error: unknown, { bag }: BagReader): void {
    if (!hasCode(error, 'MALFORMED', 'LIMIT', 'NOT_FOUND', 'NETWORK')) throw error;
    this.#unreachable ||= error.code === 'NETWORK';
    if (!this.#warned)
      warn(
        this.#session.options,
        `${problemOf(withContext(error, `cannot use all of bag ${abbreviate(bag.id)}`))}; fetching single objects instead`,
      );
    this.#warned = true;
  }

  get #ignoresRange(): boolean {
    return this.#readers.some((reader) => reader.ignoresRange);
  }

  /** The bytes that a look into a bag costs, beyond those of the wanted files that it may hold. */
  #wasteOf(reader: BagReader, wanted: number): number {
    const { size, count } = reader.bag;
    if (reader.ignoresRange || this.#indexes.has(reader)) return 0;
    return this.#ignoresRange ? size * Math.max(0, 1 - wanted / count) : bagIndexSize(count);
  }

  #ofKind(kind: BagKind): BagReader[] {
    return this.#readers.filter(({ bag }) => bag.kind === kind);
  }

  async #attempt<T>(reader: BagReader, fetch: () => Promise<T>): Promise<T | null> {
    try {
      return this.#unreachable ? null : await fetch();
    } catch (error) {
      this.report(error, reader);
      return null;
    }
  }

  #readIndexes(readers: BagReader[]): Promise<void> {
    const { source, options } = this.#session;
    const read = async (reader: BagReader, signal: AbortSignal): Promise<void> => {
      if (!this.#indexes.has(reader))
        this.#indexes.set(reader, (await this.#attempt(reader, () => reader.readIndex(signal))) ?? []);
    };
    return forEachConcurrently(readers, this.#ignoresRange ? RANGES_AT_ONCE : source.concurrency, read, options.signal);
  }
}
