import { decodeUtf8 } from '../formats/bytes.js';
import { formatDumpLine, tableOfDump } from '../formats/erofs/dump.js';
import type { NodeTable } from '../formats/erofs/node-table.js';
import { readImage } from '../formats/erofs/reader.js';
import { isExternal } from '../formats/erofs/tree.js';
import { encodeImage } from '../formats/erofs/writer.js';
import { gunzip, isGzip } from '../formats/gzip.js';
import { MiB, tooLarge } from '../formats/limits.js';
import { encodeWhole } from '../formats/output.js';
import { verityDigest } from '../native/hashing.js';
import { releaseMemory } from '../native/mapping.js';
import type { Options } from '../options/table.js';
import type { Image } from './images.js';

export const MAX_DUMP_SIZE: number = 1024 * MiB;

export type DumpOptions = Options<'dump'>;

/** The image that `mkcomposefs --from-file` makes of a dump, which may be gzipped. */
export function imageFromDump(dump: Buffer, options: DumpOptions = {}): Image {
  return imageOfTable(readDump(dump), options);
}

/** The same, for a caller that is done with the dump. Its memory goes back before the image takes any. */
export function consumeDump(dump: Buffer, options: DumpOptions): Image {
  const table = readDump(dump);
  releaseMemory(dump);
  return imageOfTable(table, options);
}

function readDump(dump: Buffer): NodeTable {
  if (dump.length > MAX_DUMP_SIZE) throw tooLarge('the dump', MAX_DUMP_SIZE);
  return tableOfDump(isGzip(dump) ? gunzip(dump, MAX_DUMP_SIZE) : dump);
}

export function imageOfTable(table: NodeTable, { formatVersion }: DumpOptions): Image {
  const bytes = encodeWhole(encodeImage(table, formatVersion ?? 'auto'));
  return { digest: verityDigest(bytes, 'sha256'), bytes };
}

/** The lines that `composefs-info dump` prints, each with its newline. */
export function* dumpImage(image: Buffer): Generator<string> {
  for (const item of readImage(image)) yield formatDumpLine(item);
}

/** What `composefs-info objects` prints: the path of each file's content under the object directory, once and in order. */
export function listImageObjects(image: Buffer): string[] {
  const payloads = new Set<string>();
  for (const { node } of readImage(image)) if (isExternal(node) && node.payload) payloads.add(node.payload);
  return [...payloads].sort().map(decodeUtf8);
}
