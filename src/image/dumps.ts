import { formatDumpLine, tableOfDump } from '../formats/erofs/dump.js';
import { readImage } from '../formats/erofs/reader.js';
import { encodeImage } from '../formats/erofs/writer.js';
import { gunzip, isGzip } from '../formats/gzip.js';
import { MiB, tooLarge } from '../formats/limits.js';
import { encodeWhole } from '../formats/output.js';
import { verityDigest } from '../native/hashing.js';
import type { Image } from './images.js';

export const MAX_DUMP_SIZE: number = 1024 * MiB;

export interface DumpOptions {
  /** By default 0, or 1 if the tree has a whiteout, as in `mkcomposefs`. */
  formatVersion?: 0 | 1 | undefined;
}

/** The image that `mkcomposefs --from-file` makes of a dump, which may be gzipped. */
export function imageFromDump(dump: Buffer, { formatVersion }: DumpOptions = {}): Image {
  if (dump.length > MAX_DUMP_SIZE) throw tooLarge('the dump', MAX_DUMP_SIZE);
  const table = tableOfDump(isGzip(dump) ? gunzip(dump, MAX_DUMP_SIZE) : dump);
  const bytes = encodeWhole(encodeImage(table, formatVersion ?? 'auto'));
  return { digest: verityDigest(bytes, 'sha256'), bytes };
}

/** The lines that `composefs-info dump` prints, each with its newline. */
export function* dumpImage(image: Buffer): Generator<string> {
  for (const item of readImage(image)) yield formatDumpLine(item);
}
