/* A repository in a local folder, which `ostree` and `flatpak` may work on too. */
import {
  constants,
  copyFileSync,
  existsSync,
  lstatSync,
  readdirSync,
  readlinkSync,
  readSync,
  renameSync,
  rmdirSync,
  rmSync,
  statSync,
  symlinkSync,
  utimesSync,
} from 'node:fs';
import { dirname, join, relative, resolve } from 'node:path';
import { ifPresent, isSystemError } from '../../errors.js';
import { makeDirectories, readFileUpTo, syncFilesystem, withDescriptor } from '../../native/files.js';
import type { OperationOptions } from '../../operation.js';
import { holding } from '../../store/lock.js';
import { withScratch } from './scratch.js';
import type { Change, Entry, Intent, Storage, Turn } from './storage.js';

/** libostree fails without some of these, and a copy that has been through a bucket lacks the empty ones. */
const FOLDERS = ['objects', 'refs/heads', 'refs/mirrors', 'refs/remotes', 'state', 'tmp', 'extensions'];
const STAGING = 'tmp/cfstore';

export class Folder implements Storage {
  readonly location: string;
  readonly directory: string;
  readonly #options: OperationOptions;

  constructor(path: string, options: OperationOptions) {
    this.location = path;
    this.directory = path;
    this.#options = options;
  }

  async read(path: string, limit: number): Promise<Buffer | undefined> {
    return ifPresent(() => readFileUpTo(this.#locate(path), limit));
  }

  async readStart(path: string, length: number): Promise<Buffer | undefined> {
    return ifPresent(() => readFileStart(this.#locate(path), length));
  }

  async stat(path: string): Promise<Entry | null> {
    return this.#describe(path);
  }

  async list(folder: string): Promise<Entry[]> {
    return this.#walk(folder, []);
  }

  async isEmpty(): Promise<boolean> {
    const ours = new Set(['lost+found', '.lock', ...FOLDERS.map((folder) => folder.split('/')[0])]);
    const names = existsSync(this.directory) ? readdirSync(this.directory) : [];
    return names.every((name) => ours.has(name)) && this.#walk('objects', []).length === 0;
  }

  async takeTurn<T>(intent: Intent, work: (turn: Turn) => Promise<T>): Promise<T> {
    const [root, options, holder] = [this.directory, this.#options, 'another publish'];
    if (intent === 'look') {
      const look = (): Promise<T> => withScratch((staging) => work({ staging, followsFailure: false }));
      return existsSync(root) ? holding(root, 'shared', options, look, { holder }) : look();
    }
    const staging = this.#locate(STAGING);
    const change = async (): Promise<T> => {
      const followsFailure = existsSync(staging);
      rmSync(staging, { recursive: true, force: true });
      for (const folder of [...FOLDERS, STAGING]) makeDirectories(this.#locate(folder));
      return work({ staging, followsFailure }).finally(() => rmSync(staging, { recursive: true, force: true }));
    };
    // libostree's own lock. Without it, a prune would take the objects that its open commit counts on.
    const mode = intent === 'prune' ? 'exclusive' : 'shared';
    const besideLibostree = (): Promise<T> =>
      holding(this.#locate('.lock'), mode, options, change, { holder: 'libostree', records: true });
    makeDirectories(root);
    return holding(root, 'exclusive', options, besideLibostree, { holder });
  }

  /** The content reaches the disk first. Then the names change in order, which a journalling filesystem keeps. */
  async apply(steps: readonly (readonly Change[])[]): Promise<Map<string, string | null>> {
    const changes = steps.flat().map((change, index) => this.#prepare(change, index));
    const versions = new Map<string, string | null>();
    const hasContent = changes.some(({ file }) => file !== null);
    if (hasContent) await syncFilesystem(this.directory);
    const made = new Set<string>();
    for (const { path, file } of changes) {
      const target = this.#locate(path);
      if (file === null) {
        this.#remove(path);
        made.clear();
        continue;
      }
      if (!made.has(dirname(target))) makeDirectories(dirname(target));
      made.add(dirname(target));
      // A ref that was deleted leaves its folders behind.
      if (path.startsWith('refs/') && this.#isEmptyFolder(path)) this.#remove(path);
      if (!path.includes('/')) makeNewerThan(file, target);
      renameSync(file, target);
      if (!path.startsWith('objects/')) versions.set(path, this.#describe(path)?.version ?? null);
    }
    if (hasContent) await syncFilesystem(this.directory);
    return versions;
  }

  close(): void {}

  #locate(path: string): string {
    return `${this.directory}/${path}`;
  }

  /** The file to rename into place, or null for a removal. */
  #prepare(change: Change, index: number): { path: string; file: string | null } {
    const { path } = change;
    if (change.kind === 'remove') return { path, file: null };
    const file = this.#locate(`${STAGING}/prepared-${index}`);
    if (change.kind === 'copy') copyFileSync(this.#locate(change.source), file, constants.COPYFILE_FICLONE);
    else if (change.link) symlinkSync(relative(dirname(this.#locate(path)), this.#locate(change.link)), file);
    else return { path, file: change.file };
    return { path, file };
  }

  #remove(path: string): void {
    rmSync(this.#locate(path), { recursive: true, force: true });
    // libostree takes every folder there for a delta.
    if (!path.startsWith('deltas/')) return;
    try {
      rmdirSync(dirname(this.#locate(path)));
    } catch (error) {
      if (!isSystemError(error, 'ENOTEMPTY', 'ENOENT')) throw error;
    }
  }

  #walk(folder: string, entries: Entry[]): Entry[] {
    for (const item of ifPresent(() => readdirSync(this.#locate(folder), { withFileTypes: true })) ?? []) {
      const path = `${folder}/${item.name}`;
      const entry = item.isDirectory() ? null : this.#describe(path);
      if (entry) entries.push(entry);
      else this.#walk(path, entries);
    }
    return entries;
  }

  #describe(path: string): Entry | null {
    const file = this.#locate(path);
    const status = ifPresent(() => lstatSync(file, { throwIfNoEntry: false }));
    if (!status || status.isDirectory()) return null;
    const age = Date.now() - status.mtimeMs;
    if (status.isFile()) return { path, size: status.size, version: `${status.ino} ${status.ctimeMs}`, age };
    if (!status.isSymbolicLink()) return { path, size: null, version: null, age };
    const link = relative(this.directory, resolve(dirname(file), readlinkSync(file)));
    const target = existsSync(file) ? statSync(file) : null;
    return { path, size: target?.isFile() ? target.size : null, version: null, age, link };
  }

  #isEmptyFolder(path: string): boolean {
    const isFolder = ifPresent(() => lstatSync(join(this.directory, path)))?.isDirectory() === true;
    return isFolder && this.#walk(path, []).length === 0;
  }
}

export function readFileStart(file: string, length: number): Buffer {
  const bytes = Buffer.allocUnsafe(length);
  return withDescriptor(file, 'r', (fd) => bytes.subarray(0, readSync(fd, bytes, 0, length, 0)));
}

/** Web servers tell versions of a file apart by its size and its time in seconds, and summaries often have one size. */
function makeNewerThan(file: string, old: string): void {
  const floor = Math.floor((ifPresent(() => statSync(old).mtimeMs) ?? 0) / 1000) + 1;
  if (statSync(file).mtimeMs < 1000 * floor) utimesSync(file, floor, floor);
}
