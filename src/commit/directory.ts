/* Turns a directory into OSTree objects. */
import { lstatSync, readdirSync, readlinkSync, type Stats } from 'node:fs';
import { forEachConcurrently } from '../concurrency.js';
import { hasCode, malformed, withContext } from '../errors.js';
import { type ByteString, byteString, EMPTY } from '../formats/bytes.js';
import type { Attributes } from '../formats/inode.js';
import type { FileHeader } from '../formats/ostree/file.js';
import { checkTreeSize } from '../formats/repository/commit-tree.js';
import { readXattrs } from '../native/files.js';
import { progressReporter } from '../operation.js';
import { directoryTransport } from '../remote/transport/directory.js';
import { receiveFile } from '../store/write/file-intake.js';
import type { Transaction } from '../store/write/transaction.js';
import { attributesOf, checkUtf8Name, type EntryOptions, fileHeaderOf, SpecialFiles } from './entries.js';
import { type BuiltTree, ROOT, TreeBuilder } from './tree-builder.js';

/** Enough for ingest to form batches. */
const FILES_AT_ONCE = 48;

interface ListedFile {
  number: number;
  path: string;
  header: FileHeader;
}

/** The whole tree is listed first, so that what cannot be committed is refused before any file is read. */
export async function storeDirectory(
  transaction: Transaction,
  root: string,
  options: EntryOptions,
): Promise<BuiltTree> {
  const builder = new TreeBuilder(transaction.repository.algorithm);
  const files = listTree(builder, root, options);
  const transport = directoryTransport('/', { requests: 0, bytes: 0 });
  const progress = progressReporter(options, root, 'files');
  let done = 0;

  const store = async ({ number, path, header }: ListedFile, signal: AbortSignal): Promise<void> => {
    await transaction.ingest.room();
    const incoming = receiveFile(transaction, null, header, false);
    try {
      if (header.size > 0) await transport.get({ path, signal, open: () => incoming });
      builder.setContent(number, await incoming.end());
    } catch (error) {
      incoming.abort();
      const cause = hasCode(error, 'MALFORMED') ? malformed('it changed while it was read') : error;
      throw withContext(cause, `cannot commit ${path}`);
    }
    progress(++done, files.length);
  };
  await forEachConcurrently(files, FILES_AT_ONCE, store, options.signal);
  return builder.finish();
}

function readAttributes(path: string, { uid, gid, mode }: Stats, options: EntryOptions): Attributes {
  // Reading a directory, libostree drops an xattr whose value is empty.
  const found = options.xattrs === false ? [] : readXattrs(path).filter(([, value]) => value.length > 0);
  const xattrs = found.map(([name, value]) => ({ name: byteString(name), value: byteString(value) }));
  return attributesOf({ uid, gid, mode, xattrs }, options);
}

function listTree(builder: TreeBuilder, root: string, options: EntryOptions): ListedFile[] {
  const files: ListedFile[] = [];
  const special = new SpecialFiles(options);
  /** Returns the names in it, if it is a directory. */
  const add = (path: string, name: ByteString, row: number, depth: number): Buffer[] => {
    checkUtf8Name(name);
    const status = lstatSync(path);
    if (special.skips(status)) return [];
    const attributes = readAttributes(path, status, options);
    if (status.isDirectory()) {
      checkTreeSize(0, depth);
      builder.setDirectory(row, attributes);
      return readdirSync(path, 'buffer').sort(Buffer.compare);
    }
    const target = byteString(status.isFile() ? EMPTY : readlinkSync(path, 'buffer'));
    files.push({ number: builder.addFile(row), path, header: fileHeaderOf(attributes, status.size, target) });
    return [];
  };
  const visit = (path: string, name: ByteString, row: number, depth: number): void => {
    let names: Buffer[];
    try {
      names = add(path, name, row, depth);
    } catch (error) {
      throw withContext(error, `cannot commit ${path}`);
    }
    for (const child of names)
      visit(`${path}/${child}`, byteString(child), builder.child(row, byteString(child)), depth + 1);
  };
  visit(root, '' as ByteString, ROOT, 0);
  special.report();
  return files;
}
