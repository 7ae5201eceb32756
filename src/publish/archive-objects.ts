/* The OSTree objects of an archive repository. Each is checked against its checksum as it is read. */
import { inflateRawSync } from 'node:zlib';
import { CfstoreError, malformed, withContext } from '../errors.js';
import { EMPTY } from '../formats/bytes.js';
import { NONE } from '../formats/columns.js';
import type * as gv from '../formats/gvariant/codecs.js';
import { type Checksum, checksumOf } from '../formats/ids.js';
import { MAX_HEADER_SIZE, MAX_METADATA_SIZE } from '../formats/limits.js';
import { type CommitObject, parseCommitObject } from '../formats/ostree/commit.js';
import { archiveHeaderLength, type FileHeader, parseArchiveHeader } from '../formats/ostree/file.js';
import { type MetadataType, ostreeObjectPath } from '../formats/ostree/names.js';
import { CommitTree } from '../formats/repository/commit-tree.js';
import { ABSENT, METADATA, ObjectTable } from '../formats/repository/object-table.js';
import { fileChecksum } from '../formats/repository/stored-object.js';
import { checksumMismatch } from '../store/write/file-intake.js';
import type { Archive } from './archive.js';
import type { FileReader } from './readers.js';

/** Enough for nearly every header, so that one request brings it. */
const USUAL_HEADER_SIZE = 1024;

export function partialMarker(commit: Checksum): string {
  return `state/${commit}.commitpartial`;
}

export class ArchiveObjects implements FileReader {
  readonly #archive: Archive;
  readonly #trees = new Map<Checksum, CommitTree>();
  readonly #headers = new Map<Checksum, FileHeader>();
  /** A commit of the job's own store. It has most of what its neighbours have, at no cost in requests. */
  #local: CommitTree | null = null;

  constructor(archive: Archive) {
    this.#archive = archive;
  }

  /** From now on, the directories and headers that this stored commit has come from it. */
  borrowFrom(tree: CommitTree | null): void {
    this.#local = tree;
  }

  /** Its tree may be missing. */
  hasCommitObject(id: Checksum): Promise<boolean> {
    return this.#archive.exists(ostreeObjectPath(id, 'commit'));
  }

  /** libostree's own rule: a commit that is there and not marked partial is complete. */
  async hasCommit(id: Checksum): Promise<boolean> {
    return (await this.hasCommitObject(id)) && !(await this.#archive.exists(partialMarker(id)));
  }

  async commit(id: Checksum): Promise<CommitObject> {
    return parseCommitObject(id, await this.metadata(id, 'commit'));
  }

  async commitIfAny(id: Checksum | null | undefined): Promise<CommitObject | null> {
    return id && (await this.hasCommitObject(id)) ? this.commit(id) : null;
  }

  detachedMetadata(commit: Checksum): Promise<gv.Dictionary> {
    return this.#archive.readDictionary(ostreeObjectPath(commit, 'commitmeta'));
  }

  metadata(id: Checksum, type: MetadataType): Promise<Buffer> {
    return this.#readObject(id, type, async (path) => {
      const bytes = await this.#archive.readUpTo(path, MAX_METADATA_SIZE);
      if (bytes && checksumOf(bytes) !== id) throw checksumMismatch();
      return bytes;
    });
  }

  /** With its directories, but without its files. */
  async tree(id: Checksum): Promise<CommitTree> {
    const known = id === this.#local?.id ? this.#local : this.#trees.get(id);
    if (known) return known;
    const tree = await this.readTree(id, new ObjectTable('sha256'));
    // Deltas and bags each go through the same few commits in turn.
    if (this.#trees.size >= 4) this.#trees.clear();
    this.#trees.set(id, tree);
    return tree;
  }

  /** Reads the directories that `table` lacks into it. With `skipAbsent`, one that is not there is passed over. */
  async readTree(
    id: Checksum,
    table: ObjectTable,
    { skipAbsent = false }: { skipAbsent?: boolean } = {},
  ): Promise<CommitTree> {
    const tree = new CommitTree(await this.commit(id), table);
    const { entries } = table;
    const pending: [row: number, type: MetadataType][] = [];
    const queued = new Set<number>();
    const want = (row: number, type: MetadataType): void => {
      if (table.kindOf(row) === ABSENT && queued.size < queued.add(row).size) pending.push([row, type]);
    };
    want(tree.rootMeta, 'dirmeta');
    want(tree.rootTree, 'dirtree');
    await this.#archive.inParallel(pending, async ([row, type]) => {
      const object = table.idOf(row);
      if (skipAbsent && !(await this.#archive.exists(ostreeObjectPath(object, type)))) return;
      table.put(object, METADATA, {
        data: this.#borrowDirectory(object) ?? (await this.metadata(object, type)),
        digest: null,
      });
      if (type === 'dirmeta') return;
      for (let entry = tree.open(row); entry < entries.endOf(row); entry++) {
        if (entries.dirmetaOf(entry) === NONE) continue;
        want(entries.dirmetaOf(entry), 'dirmeta');
        want(entries.objectOf(entry), 'dirtree');
      }
    });
    return tree;
  }

  async header(id: Checksum): Promise<FileHeader> {
    const row = this.#localRow(id);
    const known = row === NONE ? this.#headers.get(id) : this.#local?.file(row);
    if (known) return known;
    const header = await this.#readObject(id, 'filez', async (path) => {
      const start = await this.#archive.readStart(path, USUAL_HEADER_SIZE);
      const isWhole = !start || archiveHeaderLength(start) <= start.length;
      const bytes = isWhole ? start : await this.#archive.readStart(path, archiveHeaderLength(start));
      return bytes && parseArchiveHeader(bytes);
    });
    if (!this.#archive.directory) this.#headers.set(id, header);
    return header;
  }

  /** The caller has seen from the header that the file fits in memory. */
  async content(id: Checksum): Promise<Buffer> {
    return (await this.fileObject(id)).content;
  }

  /** A file as it is served, and its content. */
  async fileObject(id: Checksum): Promise<{ served: Buffer; content: Buffer }> {
    const { size } = await this.header(id);
    return this.#readObject(id, 'filez', async (path) => {
      const served = await this.#archive.readUpTo(path, mostServedSize(size));
      if (!served) return undefined;
      const content = inflate(served.subarray(archiveHeaderLength(served)), size);
      const header = parseArchiveHeader(served);
      if (header.size !== size || fileChecksum(header, content) !== id) throw checksumMismatch();
      return { served, content };
    });
  }

  async servedSize(id: Checksum): Promise<number> {
    return (await this.#archive.size(ostreeObjectPath(id, 'filez'))) ?? 0;
  }

  async prefetch(ids: readonly Checksum[], what: 'header' | 'content'): Promise<void> {
    const archive = this.#archive;
    await archive.inParallel(archive.directory ? [] : ids, async (id) => {
      const { size } = await this.header(id);
      // A large file gains nothing by company, and many at once would fill the memory.
      if (what === 'content' && size < 2 ** 22)
        await this.#readObject(id, 'filez', (path) => archive.readUpTo(path, mostServedSize(size)));
    });
  }

  #localRow(id: Checksum): number {
    const table = this.#local?.table;
    const row = table?.ids.findHex(id) ?? NONE;
    return table?.kindOf(row) === ABSENT ? NONE : row;
  }

  #borrowDirectory(id: Checksum): Buffer | undefined {
    const row = this.#localRow(id);
    const bytes = row === NONE ? undefined : this.#local?.table.dataOf(row);
    return bytes && checksumOf(bytes) === id ? bytes : undefined;
  }

  async #readObject<T>(
    id: Checksum,
    type: MetadataType | 'filez',
    read: (path: string) => Promise<T | undefined>,
  ): Promise<T> {
    const path = ostreeObjectPath(id, type);
    const name = this.#archive.nameOf(path);
    const result = await read(path).catch((error) => {
      throw withContext(error, `cannot read ${name}`, 'Remove it, and publish its commit again.');
    });
    if (result === undefined) throw new CfstoreError('NOT_FOUND', `${name} is missing`, 'Publish its commit again.');
    return result;
  }
}

/** No deflater makes its input a quarter longer. */
function mostServedSize(size: number): number {
  return Math.ceil(2 * MAX_HEADER_SIZE + 1.25 * size);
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
