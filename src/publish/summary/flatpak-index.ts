/* Flatpak's `summary.idx`, which its clients prefer to the summary, with a subsummary for each architecture and subset. */
import { gzipSync } from 'fflate';
import * as gv from '../../formats/gvariant/codecs.js';
import { gunzip } from '../../formats/gzip.js';
import { type Checksum, checksumOf } from '../../formats/ids.js';
import { MAX_METADATA_SIZE } from '../../formats/limits.js';
import { inHashTableOrder } from '../../formats/ostree/dictionary-order.js';
import { parseSummary, type SummaryRef, summaryCodec } from '../../formats/ostree/summary.js';
import {
  encodeSubsummaryDelta,
  indexSignaturePath,
  type Subsummary,
  subsummaryDeltaPath,
  subsummaryPath,
  summaryIndexCodec,
} from '../../formats/ostree/summary-index.js';
import { matchBlocks } from '../../native/differ.js';
import type { OperationOptions } from '../../operation.js';
import type { Archive } from '../archive.js';
import type { DeltaTables } from '../delta-tables.js';
import type { Grace } from '../grace.js';
import type { Signers } from '../signing.js';
import { damageOf, type Entry } from '../storage/storage.js';
import { type FlatpakRef, isForArchitecture, placeOf, refDataCodec } from './flatpak-refs.js';
import { type Head, inByteOrder, summaryRef } from './heads.js';
import { INDEX_FILE, makeSignedFile, type NextFile, readPrevious } from './signed-file.js';

/** Flatpak's default for `summary-history-length`: from how many earlier subsummaries there is a delta. */
const HISTORY_LENGTH = 16;
const SUBSUMMARY_METADATA = [gv.entryOf('xa.summary-version', gv.uint32le, 1)];
const OWN_FILE = /^summaries\/\w{64}(\.gz|\.idx\.sig|-\w{64}\.delta)$/;

export interface PreviousIndex {
  bytes: Buffer;
  subsummaries: gv.Entry<Subsummary>[];
  metadata: gv.Dictionary;
}

export interface NextIndex extends NextFile {
  /** The files under `summaries/` that must stay whatever their age. */
  needed: Set<string>;
}

export interface IndexContent {
  heads: Head[];
  described: ReadonlyMap<string, FlatpakRef>;
  tables: DeltaTables;
  metadata: gv.Dictionary;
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
      const metadata = inHashTableOrder([...data, gv.entryOf('ot.ts', gv.uint64be, head.facts.timestamp)]);
      return summaryRef(head, metadata, tables);
    });
  return gv.encode(summaryCodec, { refs, metadata: SUBSUMMARY_METADATA });
}

async function readSubsummary(archive: Archive, id: Checksum): Promise<Buffer | null> {
  try {
    const packed = await archive.read(subsummaryPath(id));
    const bytes = packed && gunzip(packed, MAX_METADATA_SIZE);
    return bytes && checksumOf(bytes) === id ? bytes : null;
  } catch (error) {
    damageOf(error);
    return null;
  }
}

export function readPreviousIndex(archive: Archive, options: OperationOptions): Promise<PreviousIndex | null> {
  return readPrevious(archive, INDEX_FILE, (bytes) => ({ bytes, ...gv.decode(summaryIndexCodec, bytes) }), options);
}

export async function readIndexedRefs(archive: Archive, { subsummaries }: PreviousIndex): Promise<SummaryRef[]> {
  const refs: SummaryRef[][] = [];
  for (const { value } of subsummaries) {
    const bytes = await readSubsummary(archive, value.checksum);
    if (bytes) refs.push(parseSummary(bytes).refs);
  }
  return refs.flat();
}

/** Stages it, and a delta to it from each earlier one that is still there. */
async function stageSubsummary(archive: Archive, bytes: Buffer, previous: Subsummary | undefined): Promise<Subsummary> {
  const putGzipped = (path: string, content: Buffer): void =>
    archive.put(path, Buffer.from(gzipSync(content, { mtime: 0 })));
  const checksum = checksumOf(bytes);
  if (!(await readSubsummary(archive, checksum))) putGzipped(subsummaryPath(checksum), bytes);
  if (previous?.checksum === checksum) return previous;

  const configured = Number(archive.config.get('flatpak')?.get('summary-history-length'));
  const earlier: Checksum[] = [];
  for (const id of previous ? [previous.checksum, ...previous.earlier] : []) {
    if (earlier.length >= (configured > 0 ? configured : HISTORY_LENGTH)) break;
    const old = id === checksum || earlier.includes(id) ? null : await readSubsummary(archive, id);
    if (!old) continue;
    putGzipped(subsummaryDeltaPath(id, checksum), encodeSubsummaryDelta(bytes, await matchBlocks(old, bytes)));
    earlier.push(id);
  }
  return { checksum, earlier, metadata: [] };
}

/** Without these a client cannot use an index. It can do without the deltas. */
function essentials({ bytes, subsummaries }: Omit<PreviousIndex, 'metadata'>): string[] {
  return [indexSignaturePath(bytes), ...subsummaries.map(({ value }) => subsummaryPath(value.checksum))];
}

/** Stages the subsummaries, and makes the index of them. */
export async function makeFlatpakIndex(
  archive: Archive,
  content: IndexContent,
  previous: PreviousIndex | null,
  signers: Signers,
  grace: Grace,
): Promise<NextIndex> {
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
  const next = await makeSignedFile(archive, INDEX_FILE, previous?.metadata ?? [], encode, signers);
  const current = essentials({ bytes: next.bytes, subsummaries });
  if (previous) grace.retire(essentials(previous).filter((path) => !current.includes(path)));
  const history = subsummaries.flatMap(({ value: { checksum, earlier } }) =>
    earlier.flatMap((id) => [subsummaryPath(id), subsummaryDeltaPath(id, checksum)]),
  );
  return { ...next, needed: new Set([...current, ...history]) };
}

/** Those among the files of `summaries/` that only earlier indexes needed, and that no cache can still ask for. */
export async function obsoleteIndexFiles(files: Entry[], { needed }: NextIndex, grace: Grace): Promise<Entry[]> {
  const unneeded = files.filter(({ path }) => OWN_FILE.test(path) && !needed.has(path));
  const isDelta = ({ path }: Entry): boolean => path.endsWith('.delta');
  return [
    ...unneeded.filter(isDelta),
    ...(await grace.expired(
      'summaries',
      unneeded.filter((file) => !isDelta(file)),
    )),
  ];
}
