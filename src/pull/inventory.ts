import { ifPossible } from '../errors.js';
import { filterRows, NONE, withRoom } from '../formats/columns.js';
import type { Checksum } from '../formats/ids.js';
import { checksumOf } from '../formats/ids.js';
import type { CommitObject } from '../formats/ostree/commit.js';
import { checkTableSize, tableCost } from '../formats/repository/commit-table.js';
import { CommitTree } from '../formats/repository/commit-tree.js';
import type { ObjectKind } from '../formats/repository/object-table.js';
import { ABSENT, FILE, followsInlineRule, METADATA, ObjectTable } from '../formats/repository/object-table.js';
import type { StoredObject } from '../formats/repository/stored-object.js';
import { releaseMemory } from '../native/mapping.js';
import type { MemoryBudget } from '../native/memory-budget.js';
import type { Cache } from '../store/cache/lookup.js';
import type { InheritedRows, StoredCommit } from '../store/commits.js';
import { loadCommit, readCommitStream } from '../store/commits.js';
import { findContents, hasObject, MAX_SIZE_CHECKS } from '../store/objects.js';
import type { Repository } from '../store/repository.js';
import type { Journal } from './journal.js';
import { type Load, neededToFetch, neededToStore, requireRoomToRead } from './memory-needs.js';

/** How far a row can be relied on. An absent row is USABLE or DISTRUSTED. */
const USABLE = 0;
/** A file from a stored commit or the cache, whose content may have gone. */
const UNCHECKED = 1;
/** Usable, and fetched since `takeFetched`. */
const FETCHED = 2;
/** What is stored under this id is known to be wrong. */
const DISTRUSTED = 3;

/** The table is weighed again after this many more bytes have come in. */
const WEIGHING_INTERVAL = 256 * 1024;

export interface FileCount {
  files: number;
  /** Of their content, uncompressed. */
  bytes: number;
}

/**
 * The objects that a pull need not fetch: those of the commit that it updates, what the cache has, and what this run
 * or an interrupted one got. They gather in one table, which the trees of the pull's commits share.
 */
export class Inventory {
  readonly table: ObjectTable;
  /** How many files have come in since `takeFetched`. */
  fetchedCount = 0;
  /** The commit that the pull stored last, for the cache to index without reading it again. */
  justStored: StoredCommit | undefined;
  inherited: InheritedRows = { commits: [], rows: new Uint8Array(0) };
  readonly #repository: Repository;
  readonly #cache: Cache;
  readonly #journal: Journal | null;
  readonly #memory: MemoryBudget;
  /** What the route holds beside the table. */
  #routeBytes = 0;
  #unweighed = 0;
  #states = new Uint8Array(0);
  #fetchedCost = 0;
  readonly #checks: Promise<void>[] = [];
  readonly #tried = new Set<Checksum>();
  /** Stored commits to inherit from if the cache misses. */
  readonly #fallbacks: Checksum[] = [];
  #lastStored: CommitTree | undefined;
  #lastTree: CommitTree | undefined;

  constructor(repository: Repository, cache: Cache, journal: Journal | null, memory: MemoryBudget) {
    this.#memory = memory;
    this.table = new ObjectTable(repository.algorithm);
    this.#repository = repository;
    this.#cache = cache;
    this.#journal = journal;
    memory.held = 0;
  }

  /** The table's size once this many more files have come. It has rows for them already. */
  loadWith(files: number): Load {
    const { size, dataBytes } = this.table;
    return { objects: size, dataBytes, absent: files, staged: this.fetchedCount + files };
  }

  /** Counts what a route keeps in memory until the commit is stored. */
  holdForRoute(bytes: number): void {
    this.#routeBytes = bytes;
    this.#weigh();
  }

  /** A commit seen through the objects that are here, however few those are so far. */
  treeOf(object: CommitObject): CommitTree {
    if (this.#lastTree?.id !== object.id) this.#lastTree = new CommitTree(object, this.table);
    return this.#lastTree;
  }

  /** A stored commit, in a table of its own. The steps of an update all ask for the same one, and it is read once. */
  storedCommit(id: Checksum): CommitTree {
    if (this.#lastStored?.id === id) return this.#lastStored;
    const stream = readCommitStream(this.#repository, id);
    requireRoomToRead(this.#memory, id, stream, this.#repository.algorithm);
    this.#lastStored = loadCommit(this.#repository, id, stream);
    return this.#lastStored;
  }

  /** Call it when no route needs what `storedCommit` last gave. */
  releaseStoredCommit(): void {
    this.#lastStored?.table.release();
    this.#lastStored = undefined;
  }

  /** Takes over the objects of a stored commit, so that only what differs from it is looked up. */
  inherit(commit: Checksum): void {
    if (this.#tried.has(commit)) return;
    this.#tried.add(commit);
    const theirs = ifPossible(() => this.storedCommit(commit).table);
    if (!theirs) return;
    const { table } = this;
    const copied = [theirs.ids.bytes, theirs.digests.bytes];
    const rows = table.merge(theirs, (row) => this.#stateOf(row) === DISTRUSTED);
    releaseMemory(...copied);
    const states = withRoom(this.#states, table.size);
    const isInherited = withRoom(this.inherited.rows, table.size);
    const external = filterRows(rows, (row) => {
      const hasContent = table.digestOf(row) !== NONE;
      if (table.kindOf(row) === FILE && !followsInlineRule(table, row)) table.setKind(row, ABSENT);
      if (table.kindOf(row) === ABSENT) return false;
      states[row] = hasContent ? UNCHECKED : USABLE;
      isInherited[row] = 1;
      return hasContent;
    });
    this.#states = states;
    this.inherited = { commits: [...this.inherited.commits, commit], rows: isInherited };
    this.#weigh();
    // Other threads look for the files while this one finds out which are wanted.
    this.#checks.push(this.#checkContents(external, external.length > MAX_SIZE_CHECKS));
  }

  /** For a commit whose objects must be found even if the cache has lost them. */
  fallBackOn(commit: Checksum): void {
    this.#fallbacks.push(commit);
  }

  /** Whether the table has a row's directory object or commit, once this has looked for it. */
  hasMetadata(row: number): boolean {
    const { table } = this;
    if (table.kindOf(row) !== ABSENT) return table.kindOf(row) === METADATA;
    if (!this.#cache.copyDirectory(table, row)) return this.#inheritFallbacks() && this.hasMetadata(row);
    this.#setState(row, USABLE);
    return true;
  }

  findMetadata(id: Checksum): Buffer | null {
    const row = this.table.rowOf(id);
    return this.hasMetadata(row) ? this.table.dataOf(row) : null;
  }

  findFile(id: Checksum): StoredObject | null {
    const { table } = this;
    const row = table.rowOf(id);
    if (!this.#lookUpFile(row)) return null;
    const object = table.objectOf(row);
    if (this.#isUnchecked(row))
      this.#settle(row, !object.digest || hasObject(this.#repository, object.digest, table.fileSizeOf(row)));
    return table.kindOf(row) === FILE ? object : null;
  }

  /**
   * The rows of a commit's files that are nowhere to be found. Its directories must all be here. Its size is then known,
   * so this also refuses one that is too large for the memory.
   */
  async absentFiles(tree: CommitTree): Promise<Int32Array> {
    const { table } = this;
    const { files } = tree.contents();
    await Promise.all(this.#checks.splice(0));
    const unchecked = filterRows(files, (row) => this.#lookUpFile(row) && this.#isUnchecked(row));
    this.#cache.trim();
    await this.#checkContents(unchecked, false);
    const absent = filterRows(files, (row) => table.kindOf(row) !== FILE);
    this.requireRoomToStore(absent.length);
    return absent;
  }

  /** Throws unless the table could be stored, with this many more files. */
  requireRoomToStore(files: number): void {
    const load = this.loadWith(files);
    this.#memory.require(neededToStore(load), 'it');
    this.#memory.held = neededToFetch(load) + this.#routeBytes;
  }

  /** What is added must have been checked against its id. */
  addMetadata(id: Checksum, data: Buffer): void {
    this.#count(data);
    this.addRecovered(id, METADATA, { data, digest: null });
    this.#journal?.recordMetadata(id, data);
  }

  addFile(id: Checksum, object: StoredObject): void {
    this.#count(object.data);
    const row = this.table.put(id, FILE, object);
    if (this.#stateOf(row) !== FETCHED) this.fetchedCount++;
    this.#setState(row, FETCHED);
    this.#journal?.recordFile(id, object);
  }

  /** An object that is neither journaled nor counted as fetched. */
  addRecovered(id: Checksum, kind: ObjectKind, object: StoredObject): number {
    const row = this.table.put(id, kind, object);
    this.#setState(row, USABLE);
    return row;
  }

  /** The stored copy of this object is known to be wrong. */
  distrust(id: Checksum): void {
    const row = this.table.rowOf(id);
    this.table.setKind(row, ABSENT);
    this.#setState(row, DISTRUSTED);
  }

  /** Takes over a stored commit that may hold wrong objects under right names. Its files are for the caller to distrust. */
  inheritDamaged(commit: Checksum): void {
    const { table } = this;
    this.inherit(commit);
    for (const row of table.rows(METADATA)) this.#settle(row, checksumOf(table.dataOf(row)) === table.idOf(row));
  }

  /** Divides a complete commit's files by how they came, and starts the count again for the next commit. */
  takeFetched(tree: CommitTree): { fetched: FileCount; reused: FileCount } {
    const fetched = { files: 0, bytes: 0 };
    const reused = { files: 0, bytes: 0 };
    const { files } = tree.contents();
    for (let index = 0; index < files.length; index++) {
      const count = this.#stateOf(files[index] as number) === FETCHED ? fetched : reused;
      count.files++;
      count.bytes += this.table.fileSizeOf(files[index] as number);
    }
    const states = this.#states;
    for (let row = states.indexOf(FETCHED); row >= 0; row = states.indexOf(FETCHED, row)) states[row] = USABLE;
    this.fetchedCount = this.#fetchedCost = 0;
    return { fetched, reused };
  }

  /** Whether the table has a row's file, once this has looked for it. Its content is not looked for. */
  #lookUpFile(row: number): boolean {
    const { table } = this;
    if (table.kindOf(row) !== ABSENT || this.#stateOf(row) === DISTRUSTED) return table.kindOf(row) === FILE;
    if (!this.#cache.copyFile(table, row)) return this.#inheritFallbacks() && this.#lookUpFile(row);
    this.#setState(row, table.digestOf(row) === NONE ? USABLE : UNCHECKED);
    return true;
  }

  async #checkContents(rows: Int32Array, byNameOnly: boolean): Promise<void> {
    const present = await findContents(this.#repository, this.table, rows, { byNameOnly });
    // A delta may have added or distrusted some meanwhile.
    for (let index = 0; index < rows.length; index++) {
      if (this.#isUnchecked(rows[index] as number)) this.#settle(rows[index] as number, present[index] === 1);
    }
  }

  /** False if there were none left. */
  #inheritFallbacks(): boolean {
    if (this.#fallbacks.length === 0) return false;
    for (const commit of this.#fallbacks.splice(0)) this.inherit(commit);
    return true;
  }

  #isUnchecked(row: number): boolean {
    return this.#stateOf(row) === UNCHECKED;
  }

  #settle(row: number, isUsable: boolean): void {
    this.#states[row] = USABLE;
    if (!isUsable) this.table.setKind(row, ABSENT);
  }

  #stateOf(row: number): number {
    return row < this.#states.length ? (this.#states[row] as number) : USABLE;
  }

  #setState(row: number, state: number): void {
    if (row >= this.#states.length) this.#states = withRoom(this.#states, this.table.size);
    this.#states[row] = state;
    if (row < this.inherited.rows.length) this.inherited.rows[row] = 0;
  }

  /** Stops a commit whose metadata could never be stored before it fills the memory. */
  #count(data: Buffer): void {
    this.#fetchedCost += tableCost(data.length);
    checkTableSize(this.#fetchedCost);
    this.#unweighed += tableCost(data.length);
    if (this.#unweighed >= WEIGHING_INTERVAL) this.#weigh();
  }

  /** Has buffers shrink as the table grows. It goes on while the table itself fits, so that a refusal has the whole figure. */
  #weigh(): void {
    const load = this.loadWith(0);
    this.#unweighed = 0;
    this.#memory.require(neededToFetch(load), 'it', neededToStore(load));
    this.#memory.held = Math.max(this.#memory.held, neededToFetch(load) + this.#routeBytes);
  }
}
