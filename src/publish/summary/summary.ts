/* The summary, which is what makes a new version visible. It has what `ostree summary -u` and Flatpak would give it. */
import { BAG_VERSION, BAGS_KEY, bagListPath } from '../../formats/bags.js';
import { keyList } from '../../formats/config/keyfile.js';
import { encodeDeltaIndex } from '../../formats/delta/names.js';
import { DELTA_FILTER_KEY } from '../../formats/delta/routes.js';
import * as gv from '../../formats/gvariant/codecs.js';
import { metadataText } from '../../formats/ostree/commit.js';
import { type Summary, type SummaryRef, summaryCodec, summaryRefsCodec } from '../../formats/ostree/summary.js';
import type { OperationOptions } from '../../operation.js';
import type { Archive } from '../archive.js';
import type { ForeignRef, Refs } from '../archive-refs.js';
import type { DeltaTables } from '../deltas.js';
import type { Signers } from '../signing.js';
import { isForArchitecture, stageFlatpakIndex } from './flatpak-index.js';
import { CACHE_VERSION_ENTRY, describeFlatpakRefs, type FlatpakRef, flatpakCaches } from './flatpak-refs.js';
import { type Head, readHeads, summaryRef } from './heads.js';
import { INDEX_FILE, SUMMARY_FILE, stageSignedFile } from './signed-file.js';

export interface SummaryContent {
  refs: Refs;
  foreignRefs: ForeignRef[];
  tables: DeltaTables;
  /** The metadata that is not worked out here. */
  settings: gv.Dictionary;
  previous: Summary | null;
}

export interface StagedSummary {
  changed: boolean;
  /** Files to remove once it is in place. */
  obsolete: string[];
}

/** Stages the summary and Flatpak's index, each unless only its time would change. */
export async function stageSummary(
  archive: Archive,
  { refs, foreignRefs, tables, settings, previous }: SummaryContent,
  signers: Signers,
  options: OperationOptions,
): Promise<StagedSummary> {
  const collections = new Map<string, Refs>();
  for (const { collection, name, commit } of foreignRefs)
    if (collection) collections.set(collection, (collections.get(collection) ?? new Map()).set(name, commit));
  const heads = readHeads(archive, new Map([...(collections.get(archive.collection ?? '') ?? []), ...refs]));
  collections.delete(archive.collection ?? '');
  const described = describeFlatpakRefs(archive, heads);
  const shared = [
    ...repositoryEntries(archive, heads, tables),
    ...(described ? [CACHE_VERSION_ENTRY] : []),
    ...settings,
  ];

  // Flatpak's data without an index is what `flatpak build-update-repo --no-summary-index` leaves.
  const isIndexed = archive.size(INDEX_FILE.path) !== null || !previous?.metadata.some(({ key }) => key === 'xa.cache');
  const index =
    described && isIndexed
      ? await stageFlatpakIndex(archive, { heads, described, tables, metadata: shared }, signers, options)
      : null;

  const architectures = keyList(archive.config.get('flatpak') ?? new Map(), 'summary-arches');
  const listed = heads.filter(({ name }) => architectures.length === 0 || isForArchitecture(name, architectures));
  const flatpakRefs = listed.flatMap(({ name }) => (described?.has(name) ? [[name, described.get(name)]] : []));
  const metadata = [
    ...shared,
    ...collectionMap(archive, collections, tables),
    ...deltaList(archive, tables),
    ...(described ? flatpakCaches(flatpakRefs as [string, FlatpakRef][]) : []),
  ];
  const summaryRefs = describeRefs(listed, tables);
  const encode = (time: gv.Entry<gv.Variant>): Buffer =>
    gv.encode(summaryCodec, { refs: summaryRefs, metadata: [time, ...metadata] });
  const { changed } = await stageSignedFile(archive, SUMMARY_FILE, previous?.metadata ?? [], encode, signers);
  const unsigned = signers.isEmpty ? [SUMMARY_FILE, INDEX_FILE].map(({ path }) => `${path}.sig`) : [];
  return { changed: changed || index?.changed === true, obsolete: [...unsigned, ...(index?.obsolete ?? [])] };
}

function repositoryEntries(archive: Archive, heads: Head[], tables: DeltaTables): gv.Dictionary {
  const hasBags = heads.some(({ id }) => archive.size(bagListPath(id)) !== null);
  return [
    gv.entryOf('ostree.summary.mode', gv.string, 'archive-z2'),
    gv.entryOf('ostree.summary.tombstone-commits', gv.boolean, archive.isSet('tombstone-commits')),
    gv.entryOf('ostree.summary.indexed-deltas', gv.boolean, true),
    ...(archive.collection ? [gv.entryOf('ostree.summary.collection-id', gv.string, archive.collection)] : []),
    gv.entryOf(DELTA_FILTER_KEY, gv.bytes, tables.filter),
    ...(hasBags ? [gv.entryOf(BAGS_KEY, gv.uint32be, BAG_VERSION)] : []),
  ];
}

function describeRefs(heads: Head[], tables: DeltaTables): SummaryRef[] {
  return heads.map((head) => {
    const version = metadataText(head.commit, 'version');
    const metadata = [
      gv.entryOf('ostree.commit.timestamp', gv.uint64be, head.commit.timestamp),
      ...(version === undefined ? [] : [gv.entryOf('ostree.commit.version', gv.string, version)]),
    ];
    return summaryRef(head, metadata, tables);
  });
}

function collectionMap(archive: Archive, collections: Map<string, Refs>, tables: DeltaTables): gv.Dictionary {
  const entries = [...collections.keys()]
    .sort()
    .map((key) => ({ key, value: describeRefs(readHeads(archive, collections.get(key) ?? []), tables) }));
  if (entries.length === 0) return [];
  return [gv.entryOf('ostree.summary.collection-map', gv.dictionaryOf(summaryRefsCodec), entries)];
}

/** Clients older than libostree 2020.8 find deltas nowhere else. It has the form of a delta index. */
function deltaList(archive: Archive, { deltas }: DeltaTables): gv.Dictionary {
  if (deltas.length === 0 || archive.isSet('no-deltas-in-summary')) return [];
  return gv.decode(gv.dictionary, encodeDeltaIndex(deltas));
}
