/* Turns a directory into OSTree objects. */
import { isUtf8 } from 'node:buffer';
import { lstatSync, readdirSync, readlinkSync, type Stats } from 'node:fs';
import { forEachConcurrently } from '../concurrency.js';
import { CfstoreError, hasCode, malformed, withContext } from '../errors.js';
import { type ByteString, byName, byteString } from '../formats/bytes.js';
import { encode } from '../formats/gvariant/codecs.js';
import { type Checksum, checksumOf } from '../formats/ids.js';
import { type Attributes, checkXattrs } from '../formats/inode.js';
import { attributesCodec, dirtreeCodec } from '../formats/ostree/directory.js';
import { checkFileHeader, type FileHeader } from '../formats/ostree/file.js';
import { checkTreeSize } from '../formats/repository/commit-tree.js';
import { FILE, METADATA, ObjectTable } from '../formats/repository/object-table.js';
import { readXattrs } from '../native/files.js';
import { type OperationOptions, progressReporter } from '../operation.js';
import { directoryTransport } from '../remote/transport/directory.js';
import { receiveFile } from '../store/write/file-intake.js';
import type { Transaction } from '../store/write/transaction.js';

/** Enough for ingest to form batches. */
const FILES_AT_ONCE = 48;

export interface ScanOptions {
  /** These replace the owner of everything. */
  ownerUid?: number | undefined;
  ownerGid?: number | undefined;
  /** False leaves out all xattrs. */
  xattrs?: boolean | undefined;
}

interface ScannedFile {
  name: ByteString;
  path: string;
  header: FileHeader;
  id?: Checksum;
}

interface ScannedDirectory {
  name: ByteString;
  attributes: Attributes;
  files: ScannedFile[];
  directories: ScannedDirectory[];
}

export interface ScannedTree {
  tree: Checksum;
  meta: Checksum;
  objects: ObjectTable;
}

/** The whole tree is listed first, so that what cannot be committed is refused before any file is read. */
export async function scanDirectory(
  transaction: Transaction,
  root: string,
  options: ScanOptions & OperationOptions,
): Promise<ScannedTree> {
  const files: ScannedFile[] = [];
  const listing = list(root, '' as ByteString, 0, files, options);
  const objects = new ObjectTable(transaction.repository.algorithm);
  const transport = directoryTransport('/', { requests: 0, bytes: 0 });
  const progress = progressReporter(options, root, 'files');
  let done = 0;

  const store = async (file: ScannedFile, signal: AbortSignal): Promise<void> => {
    await transaction.ingest.room();
    const incoming = receiveFile(transaction, null, file.header, false);
    try {
      if (file.header.size > 0) await transport.get({ path: file.path, signal, open: () => incoming });
      const { id, data, digest } = await incoming.end();
      file.id = id;
      objects.put(id, FILE, { data, digest });
    } catch (error) {
      incoming.abort();
      const cause = hasCode(error, 'MALFORMED') ? malformed('it changed while it was read') : error;
      throw withContext(cause, `cannot commit ${file.path}`);
    }
    progress(++done, files.length);
  };
  await forEachConcurrently(files, FILES_AT_ONCE, store, options.signal);
  return { ...addDirectory(listing, objects), objects };
}

function attributesOf(
  path: string,
  { uid, gid, mode }: Stats,
  { ownerUid, ownerGid, xattrs }: ScanOptions,
): Attributes {
  // libostree drops an xattr whose value is empty.
  const found = xattrs === false ? [] : readXattrs(path).filter(([, value]) => value.length > 0);
  const list = found.map(([name, value]) => ({ name: byteString(name), value: byteString(value) })).sort(byName);
  checkXattrs(list);
  return { uid: ownerUid ?? uid, gid: ownerGid ?? gid, mode, xattrs: list };
}

function at<T>(path: string, read: () => T): T {
  try {
    return read();
  } catch (error) {
    throw withContext(error, `cannot commit ${path}`);
  }
}

function describeFile(path: string, status: Stats, options: ScanOptions): FileHeader {
  if (!status.isFile() && !status.isSymbolicLink()) {
    const kind = status.isSocket() ? 'a socket' : status.isFIFO() ? 'a FIFO' : 'a device';
    throw new CfstoreError(
      'UNSUPPORTED',
      `it is ${kind}, and OSTree has only files, symlinks and directories`,
      'Remove it.',
    );
  }
  const target = status.isFile() ? Buffer.alloc(0) : readlinkSync(path, 'buffer');
  if (!isUtf8(target)) throw new CfstoreError('UNSUPPORTED', 'its target is not UTF-8');
  return checkFileHeader({
    ...attributesOf(path, status, options),
    size: status.isFile() ? status.size : 0,
    target: byteString(target),
  });
}

function list(
  path: string,
  name: ByteString,
  depth: number,
  all: ScannedFile[],
  options: ScanOptions,
): ScannedDirectory {
  checkTreeSize(all.length, depth);
  const directory: ScannedDirectory = {
    name,
    attributes: at(path, () => attributesOf(path, lstatSync(path), options)),
    files: [],
    directories: [],
  };
  for (const bytes of at(path, () => readdirSync(path, 'buffer')).sort(Buffer.compare)) {
    const child = `${path}/${bytes}`;
    if (!isUtf8(bytes))
      throw new CfstoreError('UNSUPPORTED', `cannot commit ${child}: its name is not UTF-8`, 'Rename it.');
    const status = at(child, () => lstatSync(child));
    if (status.isDirectory()) {
      directory.directories.push(list(child, byteString(bytes), depth + 1, all, options));
      continue;
    }
    const file = {
      name: byteString(bytes),
      path: child,
      header: at(child, () => describeFile(child, status, options)),
    };
    directory.files.push(file);
    all.push(file);
  }
  return directory;
}

function addDirectory(
  { attributes, files, directories }: ScannedDirectory,
  objects: ObjectTable,
): { tree: Checksum; meta: Checksum } {
  const add = (data: Buffer): Checksum => {
    const id = checksumOf(data);
    objects.put(id, METADATA, { data, digest: null });
    return id;
  };
  const dirtree = {
    files: files.map(({ name, id }) => ({ name, file: id as Checksum })),
    directories: directories.map((child) => ({ name: child.name, ...addDirectory(child, objects) })),
  };
  return { tree: add(encode(dirtreeCodec, dirtree)), meta: add(encode(attributesCodec, attributes)) };
}
