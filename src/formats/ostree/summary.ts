/* A server's table of contents: `(a(s(taya{sv}))a{sv})`, its refs and then its own metadata. */
import * as gv from '../gvariant/codecs.js';
import { type Checksum, checksumOf } from '../ids.js';
import { checksumField } from './fields.js';

export interface SummaryRef {
  name: string;
  /** `size` is the length of the commit object. */
  head: { size: bigint; commit: Checksum; metadata: Buffer };
}

export interface Summary {
  refs: SummaryRef[];
  metadata: gv.Dictionary;
}

export const summaryRefCodec: gv.Codec<SummaryRef> = gv.struct<SummaryRef>({
  name: gv.string,
  head: gv.struct({ size: gv.uint64le, commit: checksumField, metadata: gv.undecoded(gv.dictionary) }),
});

export const summaryRefsCodec: gv.Codec<SummaryRef[]> = gv.array(summaryRefCodec, 1_000_000);

export const summaryCodec: gv.Codec<Summary> = gv.struct<Summary>({ refs: summaryRefsCodec, metadata: gv.dictionary });

export function parseSummary(bytes: Buffer): Summary {
  return gv.decode(summaryCodec, bytes);
}

export function summarySignaturePath(summary: Buffer): string {
  return `summaries/${checksumOf(summary)}.sig`;
}
