/* The archive repository that is being published: reading it, and adding files in an order that clients can follow. */
import {
  closeSync,
  existsSync,
  lstatSync,
  openSync,
  readdirSync,
  readSync,
  renameSync,
  rmSync,
  statSync,
  utimesSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { inflateRawSync } from 'node:zlib';
import { CfstoreError, hasCode, ifPresent, isSystemError, malformed, withContext } from '../errors.js';
import { EMPTY } from '../formats/bytes.js';
import { NONE } from '../formats/columns.js';
import { type KeyGroup, keyBoolean, parseKeyFile } from '../formats/config/keyfile.js';
import * as gv from '../formats/gvariant/codecs.js';
import { type Checksum, checksumOf } from '../formats/ids.js';
import { MAX_HEADER_SIZE, MAX_METADATA_SIZE, tooLarge } from '../formats/limits.js';
import { parseCommitObject } from '../formats/ostree/commit.js';
import {
  archiveHeaderLength,
  type FileHeader,
  HEADER_PREFIX_SIZE,
  parseArchiveHeader,
} from '../formats/ostree/file.js';
import { type MetadataType, ostreeObjectPath } from '../formats/ostree/names.js';
import { CommitTree } from '../formats/repository/commit-tree.js';
import { ABSENT, METADATA, ObjectTable } from '../formats/repository/object-table.js';
import { fileChecksum } from '../formats/repository/stored-object.js';
import {
  makeDirectories,
  readFileUpTo,
  regularFileSize,
  syncFilesystem,
  withDescriptor,
  writeAll,
} from '../native/files.js';
import { isArchiveMode, notOstree } from '../remote/sources/source.js';
import { checksumMismatch } from '../store/write/file-intake.js';
import { quote } from '../text.js';
import type { FileReader } from './readers.js';

/** A list of every delta would make the summary grow with each release, and clients have the indexes. */
const CONFIG = '[core]\nrepo_version=1\nmode=archive-z2\nindexed-deltas=true\nno-deltas-in-summary=true\n';
const FOLDERS = ['objects', 'refs/heads', 'refs/mirrors', 'refs/remotes', 'state', 'tmp', 'extensions'];
const STAGING = 'tmp/cfstore';

export function partialMarker(commit: Checksum): string {
  return `state/${commit}.commitpartial`;
}

export class Archive implements FileReader {
  readonly path: string;
  readonly config: ReadonlyMap<string, KeyGroup>;
  readonly core: KeyGroup;
  readonly collection: string | undefined;
  readonly #staged = new Map<string, string>();
  readonly #trees = new Map<Checksum, CommitTree>();
  #serial = 0;
  /** Files and bytes that this run has added. */
  readonly written: { files: number; bytes: number } = { files: 0, bytes: 0 };

  /** The caller holds a lock on the directory. With `create`, an empty one becomes a repository. */
  constructor(path: string, { create }: { create: boolean }) {
    this.path = path;
    if (!existsSync(join(path, 'config'))) {
      if (!create) throw notOstree(path, 'it has no "config"');
      const ours = new Set(['lost+found', ...FOLDERS.map((folder) => folder.split('/')[0])]);
      if (readdirSync(path).some((name) => !ours.has(name)) || this.list('objects').length > 0)
        throw notOstree(path, 'it is not empty, and has no "config"');
      for (const folder of FOLDERS) makeDirectories(join(path, folder));
      writeFileSync(join(path, 'tmp/config'), CONFIG, { flush: true });
      renameSync(join(path, 'tmp/config'), join(path, 'config'));
    }
    this.config = parseKeyFile(this.read('config') ?? EMPTY);
    this.core = this.config.get('core') ?? new Map();
    this.collection = this.core.get('collection-id') || undefined;
    const mode = this.core.get('mode') ?? 'bare';
    if (!isArchiveMode(mode))
      throw new CfstoreError(
        'UNSUPPORTED',
        `${path} has the mode ${quote(mode)}`,
        'Only an archive repository can be served.',
      );
    this.discardStaged();
    makeDirectories(join(path, STAGING));
  }

  /** Whether a switch of the config's `[core]` group is on. */
  isSet(key: 'tombstone-commits' | 'no-deltas-in-summary' | 'indexed-deltas'): boolean {
    return keyBoolean(this.core, key) ?? false;
  }

  /** Says in the config that `delta-indexes/` is there, as libostree does, so that a pull by id need not fetch the summary. */
  stageIndexedDeltas(): void {
    if (this.isSet('indexed-deltas')) return;
    const withSwitch = (group: string): string =>
      group.replace(/^[ \t]*indexed-deltas[ \t]*=.*\n?/gm, '').replace('\n', '\nindexed-deltas=true\n');
    const groups = (this.read('config') as Buffer).toString('latin1').split(/^(?=[ \t]*\[)/m);
    const text = groups.map((group) => (/^\s*\[core\]/.test(group) ? withSwitch(group) : group)).join('');
    this.stage('config', Buffer.from(text, 'latin1'));
  }

  /** For anything but a file object. Staged files are seen too, here and below. */
  read(path: string): Buffer | undefined {
    try {
      return ifPresent(() => readFileUpTo(this.#locate(path), MAX_METADATA_SIZE));
    } catch (error) {
      throw hasCode(error, 'LIMIT') ? tooLarge(join(this.path, path), MAX_METADATA_SIZE) : error;
    }
  }

  /** An `a{sv}`, such as a file of signatures. It is empty if the file is absent. */
  readDictionary(path: string): gv.Dictionary {
    const bytes = this.read(path) ?? EMPTY;
    try {
      return gv.decode(gv.dictionary, bytes);
    } catch (error) {
      throw withContext(error, `cannot read ${join(this.path, path)}`, 'Restore it, or remove it.');
    }
  }

  /** Whether a file has just this content. */
  has(path: string, content: Buffer): boolean {
    return this.size(path) === content.length && readFileUpTo(this.#locate(path), content.length).equals(content);
  }

  size(path: string): number | null {
    return regularFileSize(this.#locate(path));
  }

  /** Its tree may be missing. */
  hasCommitObject(id: Checksum): boolean {
    return this.size(ostreeObjectPath(id, 'commit')) !== null;
  }

  /** The files at any depth under a folder, by their paths from the root. */
  list(folder: string): string[] {
    const items = ifPresent(() => readdirSync(join(this.path, folder), { recursive: true, withFileTypes: true })) ?? [];
    return items
      .flatMap((item) => (item.isDirectory() ? [] : relative(this.path, join(item.parentPath, item.name))))
      .sort();
  }

  /** Does nothing if the file already has this content. */
  stage(path: string, content: Buffer | string): void {
    const bytes = typeof content === 'string' ? Buffer.from(content) : content;
    if (!this.has(path, bytes)) this.stageWith(path, (fd) => writeAll(fd, bytes));
  }

  stageWith(path: string, write: (fd: number) => void): void {
    const temporary = this.#nextTemporary();
    withDescriptor(temporary, 'wx', write);
    this.#staged.set(path, temporary);
  }

  async stageWithAsync(path: string, write: (fd: number) => Promise<void>): Promise<void> {
    const temporary = this.#nextTemporary();
    const fd = openSync(temporary, 'wx');
    await write(fd).finally(() => closeSync(fd));
    this.#staged.set(path, temporary);
  }

  /**
   * Brings the staged files to the disk, and then gives them their names, in the order they were staged.
   * `replaced` are removed just before that, since a new name may need their place.
   */
  async flush(replaced: readonly string[] = []): Promise<void> {
    if (this.#staged.size + replaced.length === 0) return;
    await syncFilesystem(this.path);
    for (const path of replaced) this.remove(path);
    const made = new Set<string>();
    for (const [path, temporary] of this.#staged) {
      const folder = dirname(join(this.path, path));
      if (!made.has(folder)) makeDirectories(folder);
      made.add(folder);
      this.written.files++;
      this.written.bytes += regularFileSize(temporary) ?? 0;
      // A ref that was deleted leaves its folders behind.
      if (path.startsWith('refs/') && this.#isEmptyFolder(path)) this.remove(path);
      if (!path.includes('/')) makeNewerThan(temporary, join(this.path, path));
      renameSync(temporary, join(this.path, path));
    }
    this.#staged.clear();
    await syncFilesystem(this.path);
  }

  discardStaged(): void {
    rmSync(join(this.path, STAGING), { recursive: true, force: true });
  }

  remove(path: string): void {
    rmSync(join(this.path, path), { recursive: true, force: true });
  }

  /** libostree's own rule: a commit that is there and not marked partial is complete. */
  hasCommit(id: Checksum): boolean {
    return this.hasCommitObject(id) && this.size(partialMarker(id)) === null;
  }

  metadata(id: Checksum, type: MetadataType): Buffer {
    return this.#readObject(id, type, (path) => {
      const bytes = readFileUpTo(path, MAX_METADATA_SIZE);
      if (checksumOf(bytes) !== id) throw checksumMismatch();
      return bytes;
    });
  }

  /** With its directories, but without its files. */
  tree(id: Checksum): CommitTree {
    const known = this.#trees.get(id);
    if (known) return known;
    const tree = this.readTree(id, new ObjectTable('sha256'));
    // Deltas and bags each go through the same few commits in turn.
    if (this.#trees.size >= 4) this.#trees.clear();
    this.#trees.set(id, tree);
    return tree;
  }

  /** Reads the directories that `table` lacks into it. With `skipAbsent`, one that is not there is passed over. */
  readTree(id: Checksum, table: ObjectTable, { skipAbsent = false }: { skipAbsent?: boolean } = {}): CommitTree {
    const tree = new CommitTree(parseCommitObject(id, this.metadata(id, 'commit')), table);
    const { entries } = table;
    const readNew = (row: number, type: MetadataType): boolean => {
      if (table.kindOf(row) !== ABSENT) return false;
      const object = table.idOf(row);
      if (skipAbsent && this.size(ostreeObjectPath(object, type)) === null) return false;
      table.put(object, METADATA, { data: this.metadata(object, type), digest: null });
      return true;
    };
    const pending = [[tree.rootTree, tree.rootMeta] as const];
    for (const [dirtree, dirmeta] of pending) {
      readNew(dirmeta, 'dirmeta');
      if (!readNew(dirtree, 'dirtree')) continue;
      for (let entry = tree.open(dirtree); entry < entries.endOf(dirtree); entry++)
        if (entries.dirmetaOf(entry) !== NONE) pending.push([entries.objectOf(entry), entries.dirmetaOf(entry)]);
    }
    return tree;
  }

  header(id: Checksum): FileHeader {
    const readHeader = (fd: number): FileHeader => {
      const readStart = (length: number): Buffer => {
        const bytes = Buffer.allocUnsafe(length);
        return bytes.subarray(0, readSync(fd, bytes, 0, length, 0));
      };
      return parseArchiveHeader(readStart(archiveHeaderLength(readStart(HEADER_PREFIX_SIZE))));
    };
    return this.#readObject(id, 'filez', (path) => withDescriptor(path, 'r', readHeader));
  }

  /** The caller has seen from the header that the file fits in memory. */
  content(id: Checksum): Buffer {
    const header = this.header(id);
    return this.#readObject(id, 'filez', (path) => {
      // No deflater makes its input a quarter longer.
      const bytes = readFileUpTo(path, 2 * MAX_HEADER_SIZE + 1.25 * header.size);
      const content = inflate(bytes.subarray(archiveHeaderLength(bytes)), header.size);
      if (fileChecksum(header, content) !== id) throw checksumMismatch();
      return content;
    });
  }

  servedSize(id: Checksum): number {
    return this.size(ostreeObjectPath(id, 'filez')) ?? 0;
  }

  #nextTemporary(): string {
    return join(this.path, STAGING, String(this.#serial++));
  }

  #isEmptyFolder(path: string): boolean {
    return ifPresent(() => lstatSync(join(this.path, path)))?.isDirectory() === true && this.list(path).length === 0;
  }

  #locate(path: string): string {
    return this.#staged.get(path) ?? join(this.path, path);
  }

  #readObject<T>(id: Checksum, type: MetadataType | 'filez', read: (path: string) => T): T {
    const path = ostreeObjectPath(id, type);
    try {
      return read(this.#locate(path));
    } catch (error) {
      if (isSystemError(error, 'ENOENT'))
        throw new CfstoreError('NOT_FOUND', `${join(this.path, path)} is missing`, 'Publish its commit again.');
      throw withContext(error, `cannot read ${join(this.path, path)}`, 'Remove it, and publish its commit again.');
    }
  }
}

/** Web servers tell versions of a file apart by its size and its time in seconds, and summaries often have one size. */
function makeNewerThan(file: string, old: string): void {
  const floor = Math.floor((ifPresent(() => statSync(old).mtimeMs) ?? 0) / 1000) + 1;
  if (statSync(file).mtimeMs < 1000 * floor) utimesSync(file, floor, floor);
}

function inflate(deflated: Buffer, size: number): Buffer {
  try {
    return size === 0
      ? EMPTY
      : inflateRawSync(deflated, { maxOutputLength: size, chunkSize: Math.max(64, Math.min(size + 1, 2 ** 26)) });
  } catch {
    throw malformed('it is corrupt: its compressed data does not decode');
  }
}
