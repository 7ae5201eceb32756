/*
 * Flatpak's `summary.idx`: `(a{s(ayaaya{sv})}a{sv})`, its subsummaries by `[SUBSET-]ARCH`, then metadata.
 *
 * A subsummary is an ordinary summary, gzipped and named by the checksum of its plain bytes. A delta between two is
 * gzipped too: "xadf", a count, that many operations, then literal bytes. The count and each operation are a
 * little-endian u32, and an operation has its kind in the top four bits and its length in the rest.
 */
import * as gv from '../gvariant/codecs.js';
import { type Checksum, checksumOf } from '../ids.js';
import { checksumField } from './fields.js';

export interface SummaryIndex {
  subsummaries: Map<string, Checksum>;
  metadata: gv.Dictionary;
}

export interface Subsummary {
  checksum: Checksum;
  /** Those that it has a delta from, newest first. */
  earlier: Checksum[];
  metadata: gv.Dictionary;
}

const [COPY_OLD, SKIP_OLD, TAKE_LITERAL] = [0, 1, 2];

export const summaryIndexCodec: gv.Codec<{ subsummaries: gv.Entry<Subsummary>[]; metadata: gv.Dictionary }> = gv.struct(
  {
    subsummaries: gv.dictionaryOf(
      gv.struct<Subsummary>({ checksum: checksumField, earlier: gv.array(checksumField), metadata: gv.dictionary }),
    ),
    metadata: gv.dictionary,
  },
);

export function parseSummaryIndex(bytes: Buffer): SummaryIndex {
  const { subsummaries, metadata } = gv.decode(summaryIndexCodec, bytes);
  return { subsummaries: new Map(subsummaries.map(({ key, value }) => [key, value.checksum])), metadata };
}

export function indexSignaturePath(index: Buffer): string {
  return `summaries/${checksumOf(index)}.idx.sig`;
}

export function subsummaryPath(id: Checksum): string {
  return `summaries/${id}.gz`;
}

export function subsummaryDeltaPath(from: Checksum, to: Checksum): string {
  return `summaries/${from}-${to}.delta`;
}

/**
 * Before gzip. `matches` are the stretches of `current`, in order, that the old subsummary has at `from`. A delta reads
 * the old one only forwards, so a match that lies behind another goes unused. Neither may be over 256 MiB.
 */
export function encodeSubsummaryDelta(
  current: Buffer,
  matches: readonly { at: number; from: number; length: number }[],
): Buffer {
  const [operations, literals]: [number[], Buffer[]] = [[], []];
  const emit = (kind: number, length: number): void => void (length > 0 && operations.push(kind * 2 ** 28 + length));
  let [read, written] = [0, 0];
  const takeLiteral = (end: number): void => {
    emit(TAKE_LITERAL, end - written);
    literals.push(current.subarray(written, end));
  };
  for (const { at, from, length } of matches) {
    if (from < read) continue;
    takeLiteral(at);
    emit(SKIP_OLD, from - read);
    emit(COPY_OLD, length);
    [read, written] = [from + length, at + length];
  }
  takeLiteral(current.length);
  const words = gv.encode(gv.array(gv.uint32le), [operations.length, ...operations]);
  return Buffer.concat([Buffer.from('xadf'), words, ...literals]);
}

/** The architecture in `app/ID/ARCH/BRANCH`, `runtime/…` or `appstream[2]/ARCH`. */
export function flatpakArchitecture(ref: string): string | undefined {
  return /^(?:(?:app|runtime)\/[^/]+\/([^/]+)\/[^/]+|appstream2?\/([^/]+))$/.exec(ref)?.slice(1).find(Boolean);
}
