/* The image of a directory, and the store of its files, as `mkcomposefs` makes them. */

import { randomUUID } from 'node:crypto';
import {
  type BigIntStats,
  closeSync,
  lstatSync,
  readdirSync,
  readlinkSync,
  renameSync,
  rmSync,
  statSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { forEachConcurrently } from '../concurrency.js';
import { CfstoreError, hasCode, isSystemError, withContext } from '../errors.js';
import { type ByteString, byteString, encodeUtf8, toBuffer } from '../formats/bytes.js';
import { NONE } from '../formats/columns.js';
import { NodeTable } from '../formats/erofs/node-table.js';
import { addNode, checkNode, createNode, type ImageNode } from '../formats/erofs/tree.js';
import { fanOut, type VerityDigest } from '../formats/ids.js';
import { checkTreeSize } from '../formats/repository/commit-tree.js';
import { isInlineSize } from '../formats/repository/stored-object.js';
import {
  closing,
  makeDirectories,
  openToRead,
  readWhole,
  readXattrs,
  regularFileSize,
  syncFilesystem,
} from '../native/files.js';
import { type HashResult, hashEach } from '../native/hashing.js';
import { WORK_THREADS } from '../native/threads.js';
import { progressReporter } from '../operation.js';
import type { Options } from '../options/table.js';
import { chunksOf } from '../store/objects.js';
import { Ingest } from '../store/write/ingest.js';
import { imageOfTable } from './dumps.js';
import type { Image } from './images.js';

export type DirectoryImageOptions = Options<'directoryImage'>;

const SECOND = 1_000_000_000n;

interface ExternalFile {
  path: Buffer;
  node: number;
  size: number;
  digest?: VerityDigest;
}

/** Like `mkcomposefs`, it gives each name of a hardlinked file an inode of its own. */
export async function imageFromDirectory(directory: string, options: DirectoryImageOptions = {}): Promise<Image> {
  const { signal, digestStore } = options;
  try {
    if (!statSync(directory).isDirectory())
      throw new CfstoreError('USAGE', 'it is not a directory', 'If it is a dump, use "cfstore mkimage --from-dump".');
    const scan = new DirectoryScan(options);
    const { table, files } = scan;
    table.root = await scan.add(encodeUtf8(`${directory.replace(/\/$/, '')}/.`), 0);
    const progress = progressReporter(options, directory, 'files');
    let done = 0;
    await hashEach(files, {
      algorithm: 'sha256',
      signal,
      requestFor: (file) => file,
      onResult(file: ExternalFile, result: HashResult): void {
        if (result instanceof Error) throw result;
        if (result.size !== file.size) throw changed(file);
        file.digest = result.digest;
        const value = table.values.addText(result.digest, 'hex');
        table.setDigest(file.node, value);
        table.setObjectPath(file.node, value);
        progress(++done, files.length);
      },
    });
    if (digestStore !== undefined) await fillStore(digestStore, files, signal);
    return imageOfTable(table, options);
  } catch (error) {
    throw withContext(error, `cannot build an image from ${directory}`);
  }
}

function changed({ path }: ExternalFile): CfstoreError {
  return new CfstoreError('SYSTEM', `${path} changed while it was read`, 'Stop what writes to it, and try again.');
}

class DirectoryScan {
  readonly table: NodeTable = new NodeTable();
  readonly files: ExternalFile[] = [];
  readonly #options: DirectoryImageOptions;
  #entries = 0;

  constructor(options: DirectoryImageOptions) {
    this.#options = options;
  }

  /** Returns the node, or NONE for what is left out. */
  async add(path: ByteString, depth: number): Promise<number> {
    const { table } = this;
    const location = toBuffer(path);
    const status = lstatSync(location, { bigint: true });
    if (this.#options.skipDevices && (status.isBlockDevice() || status.isCharacterDevice())) return NONE;
    const described = this.#describe(location, status);
    const node = addNode(table, described, table.addTemplate(described));
    if (status.isFile() && described.size > 0 && !described.content)
      this.files.push({ path: location, node, size: described.size });
    if (!status.isDirectory()) return node;

    await setImmediate();
    this.#options.signal?.throwIfAborted();
    const names = readdirSync(location, 'latin1').sort() as ByteString[];
    this.#entries += names.length;
    checkTreeSize(this.#entries, depth);
    const entries: number[] = [];
    for (const name of names) {
      const child = await this.add(`${path}/${name}` as ByteString, depth + 1);
      if (child !== NONE) entries.push(table.addEntryNamed(name, child, false));
    }
    table.setEntries(node, entries);
    return node;
  }

  #describe(location: Buffer, status: BigIntStats): ImageNode {
    const { useEpoch, skipXattrs, userXattrs } = this.#options;
    const xattrs = (skipXattrs ? [] : readXattrs(location))
      .map(([name, value]) => ({ name: byteString(name), value: byteString(value) }))
      .filter(({ name }) => !userXattrs || name.startsWith('user.'));
    const node = createNode({ uid: Number(status.uid), gid: Number(status.gid), mode: Number(status.mode), xattrs });
    node.rdev = Number(BigInt.asUintN(32, status.rdev));
    if (!useEpoch) {
      // Before 1970 too, the nanoseconds count forwards.
      const nanoseconds = ((status.mtimeNs % SECOND) + SECOND) % SECOND;
      [node.seconds, node.nanoseconds] = [(status.mtimeNs - nanoseconds) / SECOND, Number(nanoseconds)];
    }
    if (status.isSymbolicLink()) node.payload = byteString(readlinkSync(location, 'buffer'));
    if (status.isFile()) node.size = Number(status.size);
    try {
      if (node.size > 0 && isInlineSize(node.size, 'sha256'))
        node.content = closing(openToRead(location), (fd) => readWhole(fd, node.size));
      checkNode(node);
    } catch (error) {
      throw withContext(error, String(location));
    }
    return node;
  }
}

/** A name in the store has its content on the disk, and is sealed where the filesystem can. */
async function fillStore(store: string, files: ExternalFile[], signal: AbortSignal | undefined): Promise<void> {
  const pathOf = ({ digest }: ExternalFile): string => join(store, fanOut(digest as VerityDigest));
  const absent = [...new Map(files.map((file) => [file.digest, file])).values()].filter(
    (file) => regularFileSize(pathOf(file)) !== file.size,
  );
  const [staging, ingest] = [join(store, `.tmp-${randomUUID()}`), new Ingest()];
  let seal = true;
  const copy = async (file: ExternalFile): Promise<void> => {
    const spec = {
      path: join(staging, file.digest as string),
      header: null,
      size: file.size,
      deflated: false,
      algorithm: 'sha256',
      seal,
    } as const;
    const fd = openToRead(file.path);
    try {
      if ((await ingest.chunked(spec, chunksOf(fd))).digest !== file.digest) throw changed(file);
    } catch (error) {
      if (!isSystemError(error) || error.syscall !== 'seal' || error.code === 'ENOSPC')
        throw hasCode(error, 'MALFORMED') ? changed(file) : error;
      seal = false;
      await copy(file);
    } finally {
      closeSync(fd);
    }
  };
  makeDirectories(staging);
  try {
    await forEachConcurrently(absent, 16 * WORK_THREADS, copy, signal);
    await syncFilesystem(store);
    for (const file of absent) {
      makeDirectories(dirname(pathOf(file)));
      renameSync(join(staging, file.digest as string), pathOf(file));
    }
    await syncFilesystem(store);
  } finally {
    await ingest.idle();
    rmSync(staging, { recursive: true, force: true });
  }
}
