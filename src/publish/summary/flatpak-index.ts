/* Flatpak's `summary.idx`, which its clients prefer to the summary, with a subsummary for each architecture and subset. */
import { gzipSync } from 'fflate';
import { rethrowUnexpected } from '../../errors.js';
import * as gv from '../../formats/gvariant/codecs.js';
import { gunzip } from '../../formats/gzip.js';
import { type Checksum, checksumOf } from '../../formats/ids.js';
import { MAX_METADATA_SIZE } from '../../formats/limits.js';
import { inHashTableOrder } from '../../formats/ostree/dictionary-order.js';
import { summaryCodec } from '../../formats/ostree/summary.js';
import {
  encodeSubsummaryDelta,
  flatpakArchitecture,
  indexSignaturePath,
  type Subsummary,
  subsummaryDeltaPath,
  subsummaryPath,
  summaryIndexCodec,
} from '../../formats/ostree/summary-index.js';
import { matchBlocks } from '../../native/differ.js';
import type { OperationOptions } from '../../operation.js';
import type { Archive } from '../archive.js';
import type { DeltaTables } from '../deltas.js';
import type { Signers } from '../signing.js';
import { type FlatpakRef, refDataCodec } from './flatpak-refs.js';
import { type Head, inByteOrder, summaryRef } from './heads.js';
import { INDEX_FILE, readPrevious, stageSignedFile } from './signed-file.js';

/** Flatpak's default for `summary-history-length`: from how many earlier subsummaries there is a delta. */
const HISTORY_LENGTH = 16;
const SUBSUMMARY_METADATA = [gv.entryOf('xa.summary-version', gv.uint32le, 1)];
const OWN_FILE = /^summaries\/\w{64}(\.gz|\.idx\.sig|-\w{64}\.delta)$/;

export interface IndexContent {
  heads: Head[];
  described: ReadonlyMap<string, FlatpakRef>;
  tables: DeltaTables;
  metadata: gv.Dictionary;
}

/** An appstream ref is for one subset, which its name has before the architecture. Other refs have none in theirs. */
function placeOf(ref: string): { architecture: string | undefined; subset: string | undefined } {
  const part = flatpakArchitecture(ref);
  if (part === undefined || !ref.startsWith('appstream')) return { architecture: part, subset: undefined };
  const dash = part.lastIndexOf('-');
  return {
    architecture: part.slice(dash + 1),
    subset: ref.startsWith('appstream2') ? part.slice(0, Math.max(0, dash)) : '',
  };
}

/** A ref with no architecture is for all. */
export function isForArchitecture(ref: string, architectures: readonly string[]): boolean {
  const { architecture } = placeOf(ref);
  return architecture === undefined || architectures.includes(architecture);
}

function encodeSubsummary({ heads, described, tables }: IndexContent, subset: string, architecture: string): Buffer {
  const belongs = ({ name }: Head): boolean => {
    const own = placeOf(name).subset;
    const isInSubset =
      own === undefined ? !subset || (described.get(name)?.subsets.includes(subset) ?? true) : own === subset;
    return isInSubset && isForArchitecture(name, [architecture]);
  };
  // Flatpak chooses commits, and then lists every ref that has one of them.
  const commits = new Set(heads.filter(belongs).map(({ id }) => id));
  const refs = heads
    .filter(({ id }) => commits.has(id))
    .map((head) => {
      const ref = described.get(head.name);
      const data = ref ? [gv.entryOf('xa.data', refDataCodec, ref.data), ...ref.sparse] : [];
      // In Flatpak's order, so that a subsummary keeps its checksum whichever program writes it.
      const metadata = inHashTableOrder([...data, gv.entryOf('ot.ts', gv.uint64be, head.commit.timestamp)]);
      return summaryRef(head, metadata, tables);
    });
  return gv.encode(summaryCodec, { refs, metadata: SUBSUMMARY_METADATA });
}

function readSubsummary(archive: Archive, id: Checksum): Buffer | null {
  try {
    const packed = archive.read(subsummaryPath(id));
    const bytes = packed && gunzip(packed, MAX_METADATA_SIZE);
    return bytes && checksumOf(bytes) === id ? bytes : null;
  } catch (error) {
    rethrowUnexpected(error);
    return null;
  }
}

/** Stages it, and a delta to it from each earlier one that is still there. */
async function stageSubsummary(archive: Archive, bytes: Buffer, previous: Subsummary | undefined): Promise<Subsummary> {
  const stageGzipped = (path: string, content: Buffer): void =>
    archive.stage(path, Buffer.from(gzipSync(content, { mtime: 0 })));
  const checksum = checksumOf(bytes);
  if (!readSubsummary(archive, checksum)) stageGzipped(subsummaryPath(checksum), bytes);
  if (previous?.checksum === checksum) return previous;

  const configured = Number(archive.config.get('flatpak')?.get('summary-history-length'));
  const earlier: Checksum[] = [];
  for (const id of previous ? [previous.checksum, ...previous.earlier] : []) {
    if (earlier.length >= (configured > 0 ? configured : HISTORY_LENGTH)) break;
    const old = id === checksum ? null : readSubsummary(archive, id);
    if (!old) continue;
    stageGzipped(subsummaryDeltaPath(id, checksum), encodeSubsummaryDelta(bytes, await matchBlocks(old, bytes)));
    earlier.push(id);
  }
  return { checksum, earlier, metadata: [] };
}

/** Returns whether it changed, and the files that nothing needs once it is in place. */
export async function stageFlatpakIndex(
  archive: Archive,
  content: IndexContent,
  signers: Signers,
  options: OperationOptions,
): Promise<{ changed: boolean; obsolete: string[] }> {
  const previous = readPrevious(
    archive,
    INDEX_FILE,
    (bytes) => ({ ...gv.decode(summaryIndexCodec, bytes), signature: indexSignaturePath(bytes) }),
    options,
  );
  const architectures = new Set(content.heads.flatMap(({ name }) => placeOf(name).architecture ?? []));
  const subsets = new Set(['', ...[...content.described.values()].flatMap((ref) => ref.subsets)]);
  const subsummaries: gv.Entry<Subsummary>[] = [];
  for (const subset of subsets) {
    for (const architecture of architectures) {
      const key = subset ? `${subset}-${architecture}` : architecture;
      const earlier = previous?.subsummaries.find((entry) => entry.key === key)?.value;
      const value = await stageSubsummary(archive, encodeSubsummary(content, subset, architecture), earlier);
      subsummaries.push({ key, value });
    }
  }
  subsummaries.sort((a, b) => inByteOrder(a.key, b.key));

  const encode = (time: gv.Entry<gv.Variant>): Buffer =>
    gv.encode(summaryIndexCodec, { subsummaries, metadata: [time, ...content.metadata] });
  const { bytes, changed } = await stageSignedFile(archive, INDEX_FILE, previous?.metadata ?? [], encode, signers);
  // What the last index needs stays too, for a client that has just fetched it.
  const needed = new Set([
    indexSignaturePath(bytes),
    previous?.signature,
    ...(previous?.subsummaries ?? []).map(({ value }) => subsummaryPath(value.checksum)),
    ...subsummaries.flatMap(({ value: { checksum, earlier } }) => [
      ...[checksum, ...earlier].map(subsummaryPath),
      ...earlier.map((id) => subsummaryDeltaPath(id, checksum)),
    ]),
  ]);
  const obsolete = changed ? archive.list('summaries').filter((path) => OWN_FILE.test(path) && !needed.has(path)) : [];
  return { changed, obsolete };
}
