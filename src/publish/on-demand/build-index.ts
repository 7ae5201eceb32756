/* Works out a commit's index. A file is read only if neither the store nor another index has its digest. */
import { setImmediate } from 'node:timers/promises';
import { inGroups } from '../../concurrency.js';
import { NONE } from '../../formats/columns.js';
import type { Checksum } from '../../formats/ids.js';
import { MiB, tooLarge } from '../../formats/limits.js';
import { encodeIndex, INDEX_ALGORITHM } from '../../formats/on-demand-index.js';
import { encodeArchiveHeader } from '../../formats/ostree/file.js';
import { CommitTree } from '../../formats/repository/commit-tree.js';
import { FILE, followsInlineRule, METADATA, ObjectTable } from '../../formats/repository/object-table.js';
import { isInlineSize, type StoredObject } from '../../formats/repository/stored-object.js';
import { verityDigest } from '../../native/hashing.js';
import type { OperationOptions } from '../../operation.js';
import { abbreviate } from '../../text.js';
import { type FileReader, metadataBytes } from '../readers.js';

/** A file whose digest has to be worked out is unpacked in memory. */
const MAX_READ_SIZE = 1024 * MiB;
const FILES_AT_ONCE = 256;

/** `others` are asked for one at a time, while files are still unknown. */
export async function buildIndex(
  tree: CommitTree,
  reader: FileReader,
  others: (() => Promise<ObjectTable | null>)[],
  { signal }: OperationOptions,
): Promise<Buffer> {
  const { files, dirtrees, dirmetas } = tree.contents();
  const table = new ObjectTable(INDEX_ALGORITHM);
  for (const id of [...dirtrees, ...dirmetas].map((row) => tree.table.idOf(row)))
    table.put(id, METADATA, { data: metadataBytes(tree, id), digest: null });

  let unknown = Array.from(files, (row) => tree.table.idOf(row));
  const takeFrom = (other: ObjectTable | null): void => {
    if (other?.algorithm !== INDEX_ALGORITHM) return;
    unknown = unknown.filter((id) => {
      const row = other.ids.findHex(id);
      const isKnown = row !== NONE && other.kindOf(row) === FILE && followsInlineRule(other, row);
      if (isKnown) table.put(id, FILE, other.objectOf(row));
      return !isKnown;
    });
  };
  takeFrom(tree.table);
  for (const load of others) if (unknown.length > 0) takeFrom(await load());

  for (const group of inGroups(unknown, FILES_AT_ONCE)) {
    await reader.prefetch?.(group, 'content');
    for (const id of group) table.put(id, FILE, await describeFile(reader, id));
    // Timers must get their turn, since one of them keeps a bucket's lock.
    await setImmediate();
    signal?.throwIfAborted();
  }
  return encodeIndex(new CommitTree(tree, table));
}

async function describeFile(reader: FileReader, id: Checksum): Promise<StoredObject> {
  const header = await reader.header(id);
  if (header.size > MAX_READ_SIZE) throw tooLarge(`file ${abbreviate(id)}`, MAX_READ_SIZE);
  const [data, content] = [encodeArchiveHeader(header), await reader.content(id)];
  return isInlineSize(header.size, INDEX_ALGORITHM)
    ? { data: Buffer.concat([data, content]), digest: null }
    : { data, digest: verityDigest(content, INDEX_ALGORITHM) };
}
