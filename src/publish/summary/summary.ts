/* The summary, which is what makes a new version visible. It has what `ostree summary -u` and Flatpak would give it. */
import { BAG_VERSION, BAGS_KEY } from '../../formats/bags.js';
import { keyList } from '../../formats/config/keyfile.js';
import { encodeDeltaIndex } from '../../formats/delta/names.js';
import { DELTA_FILTER_KEY } from '../../formats/delta/routes.js';
import * as gv from '../../formats/gvariant/codecs.js';
import { type SummaryRef, summaryRefCodec, summaryRefsCodec } from '../../formats/ostree/summary.js';
import type { Archive } from '../archive.js';
import { type ForeignRef, HEADS, type Refs } from '../archive-refs.js';
import type { DeltaTables } from '../delta-tables.js';
import type { Grace } from '../grace.js';
import type { Signers } from '../signing.js';
import type { Survey } from '../survey.js';
import { makeFlatpakIndex, type NextIndex } from './flatpak-index.js';
import {
  CACHE_VERSION_ENTRY,
  describeFlatpakRefs,
  type FlatpakRef,
  flatpakCaches,
  isForArchitecture,
} from './flatpak-refs.js';
import { BAGGED, type Head, type Heads, summaryRef } from './heads.js';
import { INDEX_FILE, makeSignedFile, type NextFile, SUMMARY_FILE } from './signed-file.js';

/** A summary whose refs are encoded already, so that it is quick to encode with another time or to read for its metadata. */
export const summaryShellCodec: gv.Codec<{ refs: Buffer; metadata: gv.Dictionary }> = gv.struct({
  refs: gv.undecoded(summaryRefsCodec),
  metadata: gv.dictionary,
});

const rowsCodec = gv.array(gv.undecoded(summaryRefCodec));

export interface SummaryContent {
  refs: Refs;
  foreignRefs: ForeignRef[];
  heads: Heads;
  tables: DeltaTables;
  /** The metadata that is not worked out here. */
  settings: gv.Dictionary;
}

export interface NextSummaries {
  summary: NextFile;
  index: NextIndex | null;
}

/** Makes and signs the summary and Flatpak's index. Neither changes if only its time would. */
export async function makeSummaries(
  archive: Archive,
  { refs, foreignRefs, heads: known, tables, settings }: SummaryContent,
  survey: Survey,
  signers: Signers,
  grace: Grace,
): Promise<NextSummaries> {
  const collections = new Map<string, Refs>();
  for (const { collection, name, commit } of foreignRefs)
    if (collection) collections.set(collection, (collections.get(collection) ?? new Map()).set(name, commit));
  const adopted = collections.get(archive.collection ?? '');
  const heads = await known.describe(adopted ? new Map([...adopted, ...refs]) : refs);
  collections.delete(archive.collection ?? '');
  const described = await describeFlatpakRefs(archive, heads);
  const shared = [
    ...repositoryEntries(archive, await hasBags(archive, heads, survey), tables),
    ...(described ? [CACHE_VERSION_ENTRY] : []),
    ...settings,
  ];

  const previous = survey.summary?.metadata ?? [];
  // Flatpak's data without an index is what `flatpak build-update-repo --no-summary-index` leaves.
  const isIndexed = (await archive.exists(INDEX_FILE.path)) || !previous.some(({ key }) => key === 'xa.cache');
  const index =
    described && isIndexed
      ? await makeFlatpakIndex(archive, { heads, described, tables, metadata: shared }, survey.index, signers, grace)
      : null;

  const architectures = keyList(archive.config.get('flatpak') ?? new Map(), 'summary-arches');
  const listed =
    architectures.length === 0 ? heads : heads.filter(({ name }) => isForArchitecture(name, architectures));
  const flatpakRefs = (): [string, FlatpakRef][] =>
    listed.flatMap(({ name }) => (described?.has(name) ? [[name, described.get(name) as FlatpakRef]] : []));
  const metadata = [
    ...shared,
    ...(await collectionMap(known, collections, tables)),
    ...deltaList(archive, tables),
    ...(described ? flatpakCaches(flatpakRefs()) : []),
  ];
  const encodedRefs = encodeRefs(listed, tables, survey);
  const encode = (time: gv.Entry<gv.Variant>): Buffer =>
    gv.encode(summaryShellCodec, { refs: encodedRefs, metadata: [time, ...metadata] });
  return { summary: await makeSignedFile(archive, SUMMARY_FILE, previous, encode, signers), index };
}

async function hasBags(archive: Archive, heads: Head[], { isCurrent, summary }: Survey): Promise<boolean> {
  if (heads.some(({ facts }) => facts.done.includes(BAGGED))) return true;
  return isCurrent
    ? summary?.metadata.some(({ key }) => key === BAGS_KEY) === true
    : (await archive.list('bag-lists')).length > 0;
}

function repositoryEntries(archive: Archive, hasBags: boolean, tables: DeltaTables): gv.Dictionary {
  return [
    gv.entryOf('ostree.summary.mode', gv.string, 'archive-z2'),
    gv.entryOf('ostree.summary.tombstone-commits', gv.boolean, archive.isSet('tombstone-commits')),
    gv.entryOf('ostree.summary.indexed-deltas', gv.boolean, true),
    ...(archive.collection ? [gv.entryOf('ostree.summary.collection-id', gv.string, archive.collection)] : []),
    gv.entryOf(DELTA_FILTER_KEY, gv.bytes, tables.filter),
    ...(hasBags ? [gv.entryOf(BAGS_KEY, gv.uint32be, BAG_VERSION)] : []),
  ];
}

function describeRef(head: Head, tables: DeltaTables): SummaryRef {
  const { timestamp, version } = head.facts;
  const metadata = [
    gv.entryOf('ostree.commit.timestamp', gv.uint64be, timestamp),
    ...(version === null ? [] : [gv.entryOf('ostree.commit.version', gv.string, version)]),
  ];
  return summaryRef(head, metadata, tables);
}

/** A ref that has not changed keeps its bytes from our last summary, since encoding thousands takes longer than a small release. */
function encodeRefs(heads: Head[], tables: DeltaTables, { isCurrent, summary, catalog }: Survey): Buffer {
  const rows = summary && isCurrent ? gv.decode(rowsCodec, gv.decode(summaryShellCodec, summary.bytes).refs) : [];
  const byName = new Map(rows.map((row) => [row.toString('utf8', 0, row.indexOf(0)), row]));
  const isUnchanged = ({ name, id }: Head): boolean =>
    catalog.refs.get(HEADS + name)?.commit === id && catalog.routes.get(id) === tables.routeIndexes.get(id);
  const rowOf = (head: Head): Buffer =>
    (isUnchanged(head) && byName.get(head.name)) || gv.encode(summaryRefCodec, describeRef(head, tables));
  return gv.encode(rowsCodec, heads.map(rowOf));
}

async function collectionMap(
  heads: Heads,
  collections: Map<string, Refs>,
  tables: DeltaTables,
): Promise<gv.Dictionary> {
  const entries: gv.Entry<SummaryRef[]>[] = [];
  for (const key of [...collections.keys()].sort())
    entries.push({
      key,
      value: (await heads.describe(collections.get(key) as Refs)).map((head) => describeRef(head, tables)),
    });
  if (entries.length === 0) return [];
  return [gv.entryOf('ostree.summary.collection-map', gv.dictionaryOf(summaryRefsCodec), entries)];
}

/** Clients older than libostree 2020.8 find deltas nowhere else. It has the form of a delta index. */
function deltaList(archive: Archive, { deltas }: DeltaTables): gv.Dictionary {
  if (deltas.length === 0 || archive.isSet('no-deltas-in-summary')) return [];
  return gv.decode(gv.dictionary, encodeDeltaIndex(deltas));
}
