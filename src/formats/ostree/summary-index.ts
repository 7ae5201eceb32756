/* Flatpak's `summary.idx`: `(a{s(ayaaya{sv})}a{sv})`, a subsummary's checksum by `[SUBSET-]ARCH`, then metadata. */
import * as gv from '../gvariant/codecs.js';
import type { Checksum } from '../ids.js';
import { checksumField } from './fields.js';

export interface SummaryIndex {
  subsummaries: Map<string, Checksum>;
  metadata: gv.Dictionary;
}

const codec = gv.struct({
  subsummaries: gv.dictionaryOf(
    gv.struct({
      checksum: checksumField,
      earlier: gv.undecoded(gv.array(gv.bytes)),
      metadata: gv.undecoded(gv.dictionary),
    }),
  ),
  metadata: gv.dictionary,
});

export function parseSummaryIndex(bytes: Buffer): SummaryIndex {
  const { subsummaries, metadata } = gv.decode(codec, bytes);
  return { subsummaries: new Map(subsummaries.map(({ key, value }) => [key, value.checksum])), metadata };
}

/** The architecture in `app/ID/ARCH/BRANCH`, `runtime/…` or `appstream[2]/ARCH`. */
export function flatpakArchitecture(ref: string): string | undefined {
  return /^(?:(?:app|runtime)\/[^/]+\/([^/]+)\/[^/]+|appstream2?\/([^/]+))$/.exec(ref)?.slice(1).find(Boolean);
}
