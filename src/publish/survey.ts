/* What a publish reads first: the summary, the catalog, and a listing of the refs. The rest follows from the refs that move. */
import { type Catalog, encodeCatalog, type HeadFacts, parseCatalog } from '../formats/catalog.js';
import { keyList } from '../formats/config/keyfile.js';
import { ROUTE_INDEX_KEY } from '../formats/delta/routes.js';
import * as gv from '../formats/gvariant/codecs.js';
import { type Checksum, checksumOf } from '../formats/ids.js';
import { checksumField } from '../formats/ostree/fields.js';
import { parseSummary, type SummaryRef, summaryRefsCodec } from '../formats/ostree/summary.js';
import { type OperationOptions, warn } from '../operation.js';
import type { Archive } from './archive.js';
import { assumeRefFiles, HEADS, placeOfForeignRef, type RefFiles, readRefFiles } from './archive-refs.js';
import { damageOf, NOTES } from './storage/storage.js';
import { type PreviousIndex, readIndexedRefs, readPreviousIndex } from './summary/flatpak-index.js';
import { isForArchitecture } from './summary/flatpak-refs.js';
import { BAGGED } from './summary/heads.js';
import { readPrevious, SUMMARY_FILE } from './summary/signed-file.js';
import { summaryShellCodec } from './summary/summary.js';

const CATALOG = `${NOTES}/catalog`;
/** As many as one request lists. */
const MAX_CHECKED_REFS = 1000;
const MAX_NAMED = 32;

/** A ref that clients can find today. `collection` is null for one of the archive's own. */
export interface ListedRef {
  name: string;
  collection: string | null;
  commit: Checksum;
}

export interface Survey {
  /** Null if it is absent, or damaged. */
  summary: { bytes: Buffer; metadata: gv.Dictionary } | null;
  index: PreviousIndex | null;
  /** Empty if there is none. */
  catalog: Omit<Catalog, 'summary'> & { summary: Checksum | null };
  /** False if the last summary is not the catalog's: another program has written one, or a publish was cut short. */
  isCurrent: boolean;
  /** Whether the catalog's word is taken for the other refs: they are many, the job names few, and nothing seems amiss. */
  isTrusted: boolean;
  refs: RefFiles;
  listed: ListedRef[];
  /** The route indexes that a cached summary may name. */
  routes: Checksum[];
}

/** `named` are the refs that the job works on, or null if it must see them all. */
export async function surveyArchive(
  archive: Archive,
  named: readonly string[] | null,
  options: OperationOptions,
): Promise<Survey> {
  const reading = readCatalog(archive, options);
  const parse = async (
    bytes: Buffer,
  ): Promise<{ bytes: Buffer; metadata: gv.Dictionary; refs: MappedRef[] | null }> => {
    // The catalog says the same of the refs, and is quicker to read.
    if (checksumOf(bytes) === (await reading).summary)
      return { bytes, metadata: gv.decode(summaryShellCodec, bytes).metadata, refs: null };
    return { bytes, ...mapSummary(archive, bytes) };
  };
  const [catalog, summary, index] = await Promise.all([
    reading,
    readPrevious(archive, SUMMARY_FILE, parse, options),
    readPreviousIndex(archive, options),
  ]);
  const isCurrent = summary?.refs === null;
  const isFocused = named !== null && named.length <= MAX_NAMED;
  const isTrusted = isFocused && isCurrent && !archive.followsFailure && catalog.refs.size > MAX_CHECKED_REFS;
  // A folder is listed all the same, since "ostree commit" works there and writes no summary.
  const entries = await (isTrusted && !archive.directory
    ? assumeRefFiles(archive, catalog.refs, named)
    : archive.list('refs'));
  const refs = await readRefFiles(archive, entries, catalog.refs, options);
  // Other programs do not touch bags, but may have changed signatures and deltas.
  if (!isCurrent) for (const facts of catalog.heads.values()) facts.done = facts.done.filter((job) => job === BAGGED);
  const theirs = summary?.refs ? [...summary.refs, ...(await onlyInIndex(archive, index))] : null;
  const routes = [...catalog.routes.values(), ...(theirs ?? []).flatMap(({ route }) => route ?? [])];
  return {
    summary,
    index,
    catalog,
    isCurrent,
    isTrusted,
    refs,
    listed: theirs ?? listedInCatalog(archive, catalog),
    routes,
  };
}

async function readCatalog(archive: Archive, options: OperationOptions): Promise<Survey['catalog']> {
  try {
    const bytes = await archive.read(CATALOG);
    if (bytes) return parseCatalog(bytes);
  } catch (error) {
    warn(options, `replacing ${CATALOG}: ${damageOf(error)}`);
  }
  return {
    summary: null,
    refs: new Map(),
    heads: new Map<Checksum, HeadFacts>(),
    deltas: [],
    routes: new Map(),
    keys: [],
  };
}

/** It is the publisher's own cache, so it does not count among what was written. */
export async function writeCatalog(archive: Archive, catalog: Catalog): Promise<void> {
  const { files, bytes } = archive.written;
  await archive.stage(CATALOG, encodeCatalog(catalog));
  Object.assign(archive.written, { files, bytes });
  await archive.flush();
}

type MappedRef = ListedRef & { route: Checksum | undefined };

function mapRefs(refs: SummaryRef[], collection: string | null): MappedRef[] {
  return refs.map(({ name, head }) => {
    const route = gv.lookup(gv.decode(gv.dictionary, head.metadata), ROUTE_INDEX_KEY, checksumField);
    return { name, collection, commit: head.commit, route };
  });
}

function mapSummary(archive: Archive, bytes: Buffer): { metadata: gv.Dictionary; refs: MappedRef[] } {
  const { refs, metadata } = parseSummary(bytes);
  const others = gv.lookup(metadata, 'ostree.summary.collection-map', gv.dictionaryOf(summaryRefsCodec)) ?? [];
  const mirrored = others.flatMap(({ key, value }) => mapRefs(value, key === archive.collection ? null : key));
  return { metadata, refs: [...mapRefs(refs, null), ...mirrored] };
}

/** The refs that the config's `summary-arches` keeps out of the plain summary. */
async function onlyInIndex(archive: Archive, index: PreviousIndex | null): Promise<MappedRef[]> {
  const architectures = keyList(archive.config.get('flatpak') ?? new Map(), 'summary-arches');
  if (!index || architectures.length === 0) return [];
  const refs = await readIndexedRefs(archive, index);
  return mapRefs(
    refs.filter(({ name }) => !isForArchitecture(name, architectures)),
    null,
  );
}

function listedInCatalog(archive: Archive, { refs }: Survey['catalog']): ListedRef[] {
  const listed: ListedRef[] = [];
  for (const [path, { commit }] of refs) {
    if (path.startsWith(HEADS)) listed.push({ name: path.slice(HEADS.length), collection: null, commit });
    const { name, collection } = (!path.startsWith(HEADS) && placeOfForeignRef(archive, path)) || {};
    if (name && collection)
      listed.push({ name, collection: collection === archive.collection ? null : collection, commit });
  }
  return listed;
}
