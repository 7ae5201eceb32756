/* The archive repository that is being published: reading its files, and changing them in an order that clients can follow. */

import { closeSync, openSync } from 'node:fs';
import { join } from 'node:path';
import { forEachConcurrently } from '../concurrency.js';
import { CfstoreError, hasCode, withContext } from '../errors.js';
import { EMPTY } from '../formats/bytes.js';
import { type KeyGroup, keyBoolean, parseKeyFile } from '../formats/config/keyfile.js';
import * as gv from '../formats/gvariant/codecs.js';
import { MAX_METADATA_SIZE, tooLarge } from '../formats/limits.js';
import { readFileUpTo, regularFileSize, withDescriptor, writeAll } from '../native/files.js';
import type { OperationOptions } from '../operation.js';
import type { Options } from '../options/table.js';
import { isArchiveMode, notOstree } from '../remote/sources/source.js';
import { quote } from '../text.js';
import { ArchiveObjects } from './archive-objects.js';
import { readFileStart } from './storage/folder.js';
import type { Change, Entry, Storage, Turn } from './storage/storage.js';

/** A list of every delta would make the summary grow with each release, and clients have the indexes. */
const NEW_CONFIG = '[core]\nrepo_version=1\nmode=archive-z2\nindexed-deltas=true\nno-deltas-in-summary=true\n';
const REQUESTS_AT_ONCE = 32;

export type ArchiveOptions = Pick<Options<'destination'>, 'dryRun'> & OperationOptions;

/** A file as this run has it. `file` is a local one with its content, and `source` a path in the storage that has it. */
interface Known {
  size: number;
  file?: string;
  source?: string;
}

/** Throws unless the storage holds a repository, or with `create`, nothing. It needs no turn, and leaves no trace. */
export async function checkDestination(storage: Storage, { create }: { create: boolean }): Promise<void> {
  const readConfig = (): Promise<Buffer | undefined> => storage.read('config', MAX_METADATA_SIZE);
  let config = await readConfig();
  if (!config && create && (await storage.isEmpty())) return;
  // Another job may have created it just now.
  config ??= await readConfig();
  if (!config)
    throw notOstree(storage.location, create ? 'it is not empty, and has no "config"' : 'it has no "config"');
  const mode = parseKeyFile(config).get('core')?.get('mode') ?? 'bare';
  if (isArchiveMode(mode)) return;
  const remedy = 'Only an archive repository can be served.';
  throw new CfstoreError('UNSUPPORTED', `${storage.location} has the mode ${quote(mode)}`, remedy);
}

/** Changes are staged, and then flushed. Every read sees what has been staged, so a dry run is a run that never flushes. */
export class Archive {
  readonly location: string;
  /** As in `Storage`. */
  readonly directory: string | null;
  readonly followsFailure: boolean;
  readonly config: ReadonlyMap<string, KeyGroup>;
  readonly collection: string | undefined;
  readonly objects: ArchiveObjects = new ArchiveObjects(this);
  /** Files and bytes that this run has added. */
  readonly written: { files: number; bytes: number } = { files: 0, bytes: 0 };
  /** The storage's version of each file that this run has written. */
  readonly versions: Map<string, string | null> = new Map();
  /** By path, the notes of versions that this run goes by, and may write only once its refs have moved. */
  readonly comingVersions: Map<string, string> = new Map();
  readonly #storage: Storage;
  readonly #staging: string;
  readonly #options: ArchiveOptions;
  /** What is staged, and what is known of a distant storage, where asking again costs a request. Null is absence. */
  readonly #known = new Map<string, Known | null>();
  #steps: Change[][] = [[]];
  #serial = 0;

  static async open(storage: Storage, turn: Turn, options: ArchiveOptions): Promise<Archive> {
    const config = await storage.read('config', MAX_METADATA_SIZE);
    const archive = new Archive(storage, turn, config ?? Buffer.from(NEW_CONFIG), options);
    if (config) return archive;
    archive.put('config', NEW_CONFIG);
    archive.endStep();
    return archive;
  }

  private constructor(storage: Storage, turn: Turn, config: Buffer, options: ArchiveOptions) {
    [this.#storage, this.#staging, this.#options] = [storage, turn.staging, options];
    this.location = storage.location;
    this.directory = storage.directory;
    this.followsFailure = turn.followsFailure;
    this.config = parseKeyFile(config);
    this.collection = this.config.get('core')?.get('collection-id') || undefined;
  }

  /** Whether a switch of the config's `[core]` group is on. */
  isSet(key: 'tombstone-commits' | 'no-deltas-in-summary' | 'indexed-deltas'): boolean {
    return keyBoolean(this.config.get('core') ?? new Map(), key) ?? false;
  }

  /** Says in the config that `delta-indexes/` is there, as libostree does, so that a pull by id need not fetch the summary. */
  async stageIndexedDeltas(): Promise<void> {
    if (this.isSet('indexed-deltas')) return;
    const withSwitch = (group: string): string =>
      group.replace(/^[ \t]*indexed-deltas[ \t]*=.*\n?/gm, '').replace('\n', '\nindexed-deltas=true\n');
    const groups = ((await this.read('config')) as Buffer).toString('latin1').split(/^(?=[ \t]*\[)/m);
    const text = groups.map((group) => (/^\s*\[core\]/.test(group) ? withSwitch(group) : group)).join('');
    this.put('config', Buffer.from(text, 'latin1'));
  }

  /** A file's name in messages. */
  nameOf(path: string): string {
    return `${this.location}/${path}`;
  }

  /** Runs `work`, which asks the storage for something, on several items at once. */
  inParallel<T>(items: ArrayLike<T>, work: (item: T) => Promise<unknown>): Promise<void> {
    const limit = this.directory ? 1 : REQUESTS_AT_ONCE;
    return forEachConcurrently(items, limit, async (item) => void (await work(item)), this.#options.signal);
  }

  /** For anything but a file object. */
  async read(path: string): Promise<Buffer | undefined> {
    try {
      return await this.readUpTo(path, MAX_METADATA_SIZE);
    } catch (error) {
      throw hasCode(error, 'LIMIT') ? tooLarge(this.nameOf(path), MAX_METADATA_SIZE) : error;
    }
  }

  async readUpTo(path: string, limit: number): Promise<Buffer | undefined> {
    const known = this.#known.get(path);
    if (known === null) return undefined;
    if (known?.file) return readFileUpTo(known.file, limit);
    const bytes = await this.#storage.read(known?.source ?? path, limit);
    if (!this.directory && this.#known.get(path) === known)
      this.#known.set(path, bytes ? { size: bytes.length, file: this.#spool(bytes) } : null);
    return bytes;
  }

  async readStart(path: string, length: number): Promise<Buffer | undefined> {
    const known = this.#known.get(path);
    if (known === null) return undefined;
    return known?.file ? readFileStart(known.file, length) : this.#storage.readStart(known?.source ?? path, length);
  }

  /** An `a{sv}`, such as a file of signatures. It is empty if the file is absent. */
  async readDictionary(path: string): Promise<gv.Dictionary> {
    const bytes = (await this.read(path)) ?? EMPTY;
    try {
      return gv.decode(gv.dictionary, bytes);
    } catch (error) {
      throw withContext(error, `cannot read ${this.nameOf(path)}`, 'Restore it, or remove it.');
    }
  }

  /** Whether a file has just this content. */
  async has(path: string, content: Buffer): Promise<boolean> {
    if ((await this.size(path)) !== content.length) return false;
    return (await this.readUpTo(path, content.length))?.equals(content) ?? false;
  }

  /** Null unless it is a regular file. */
  async size(path: string): Promise<number | null> {
    const known = this.#known.get(path);
    if (known !== undefined) return known?.size ?? null;
    if (this.directory) return regularFileSize(`${this.directory}/${path}`);
    const size = (await this.#storage.stat(path))?.size ?? null;
    if (!this.#known.has(path)) this.#known.set(path, size === null ? null : { size });
    return size;
  }

  async exists(path: string): Promise<boolean> {
    return (await this.size(path)) !== null;
  }

  /** The storage's own, whatever is staged. */
  stat(path: string): Promise<Entry | null> {
    return this.#storage.stat(path);
  }

  /** The storage's files under a folder, without those that this run has removed. What is only staged is not among them. */
  async list(folder: string): Promise<Entry[]> {
    return (await this.#storage.list(folder)).filter(({ path }) => this.#known.get(path) !== null);
  }

  /** Takes a listing's word for the sizes of its files. */
  remember(entries: readonly Entry[]): void {
    for (const { path, size } of this.directory ? [] : entries)
      if (size !== null && !this.#known.has(path)) this.#known.set(path, { size });
  }

  /** Does nothing if the file already has this content. Returns whether it did something. */
  async stage(path: string, content: Buffer | string): Promise<boolean> {
    const bytes = typeof content === 'string' ? Buffer.from(content) : content;
    const isNew = !(await this.has(path, bytes));
    if (isNew) this.put(path, bytes);
    return isNew;
  }

  /** Stages a file without looking at what is there. Where the storage has symlinks, it becomes one to `link`. */
  put(path: string, content: Buffer | string, link?: string): void {
    this.#add(path, this.#spool(typeof content === 'string' ? Buffer.from(content) : content), link);
  }

  async putWith(path: string, write: (fd: number) => Promise<void>): Promise<void> {
    const file = this.#nextTemporary();
    const fd = openSync(file, 'wx');
    await write(fd).finally(() => closeSync(fd));
    this.#add(path, file);
  }

  /** The storage makes the copy itself, of a file that this run has not changed. */
  copy(path: string, source: string, size: number): void {
    this.#record({ kind: 'copy', path, source }, { size, source });
  }

  remove(path: string): void {
    this.#record({ kind: 'remove', path }, null);
  }

  async removeIfPresent(path: string): Promise<void> {
    if (await this.exists(path)) this.remove(path);
  }

  /** What is staged from now on is seen only after all that was staged before. */
  endStep(): void {
    this.#steps.push([]);
  }

  async flush(): Promise<void> {
    const steps = this.#steps.filter((step) => step.length > 0);
    this.#steps = [[]];
    if (this.#options.dryRun || steps.length === 0) return;
    for (const [path, version] of await this.#storage.apply(steps)) this.versions.set(path, version);
    if (this.directory) this.#known.clear();
  }

  #record(change: Change, known: Known | null): void {
    this.#steps.at(-1)?.push(change);
    this.#known.set(change.path, known);
    if (!known) return;
    this.written.files++;
    this.written.bytes += known.size;
  }

  #add(path: string, file: string, link?: string): void {
    this.#record({ kind: 'write', path, file, link }, { size: regularFileSize(file) ?? 0, file });
  }

  #spool(bytes: Buffer): string {
    const file = this.#nextTemporary();
    withDescriptor(file, 'wx', (fd) => writeAll(fd, bytes));
    return file;
  }

  #nextTemporary(): string {
    return join(this.#staging, String(this.#serial++));
  }
}
