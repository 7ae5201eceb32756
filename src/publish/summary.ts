/* The summary, which is what makes a new version visible. */
import { CfstoreError, rethrowUnexpected } from '../errors.js';
import { BAG_VERSION, BAGS_KEY, bagListPath } from '../formats/bags.js';
import { compareStrings, encodeUtf8 } from '../formats/bytes.js';
import { keyBoolean } from '../formats/config/keyfile.js';
import { DELTA_LIST_KEY } from '../formats/delta/names.js';
import { DELTA_FILTER_KEY, ROUTE_INDEX_KEY } from '../formats/delta/routes.js';
import * as gv from '../formats/gvariant/codecs.js';
import type { Checksum } from '../formats/ids.js';
import { type Commit, metadataText, parseCommit } from '../formats/ostree/commit.js';
import { checksumField } from '../formats/ostree/fields.js';
import {
  parseSummary,
  type Summary,
  type SummaryRef,
  summaryCodec,
  summaryRefsCodec,
  summarySignaturePath,
} from '../formats/ostree/summary.js';
import type { Archive } from './archive.js';
import type { DeltaTables } from './deltas.js';
import type { Signers } from './signing.js';

const LAST_MODIFIED = 'ostree.summary.last-modified';
const COLLECTION_MAP = 'ostree.summary.collection-map';

const flatpakCache = gv.dictionaryOf(
  gv.struct({ installedSize: gv.uint64be, downloadSize: gv.uint64be, metadata: gv.string }),
);

/** A ref, with its commit and that object's size. */
interface Head {
  name: string;
  id: Checksum;
  size: number;
  commit: Commit;
}

function previousSummary(archive: Archive): Summary | null {
  try {
    const bytes = archive.read('summary');
    return bytes ? parseSummary(bytes) : null;
  } catch (error) {
    rethrowUnexpected(error);
    return null;
  }
}

/** Clients that demand a signed summary would all stop updating. */
export function checkStaysSigned(archive: Archive, signers: Signers, allowUnsigned: boolean): void {
  if (!signers.isEmpty || allowUnsigned || archive.size('summary.sig') === null) return;
  throw new CfstoreError(
    'USAGE',
    `the summary of ${archive.path} is signed, and there is no key to sign the next`,
    'Pass --gpg-sign or --ed25519-sign, or else --no-sign.',
  );
}

/** Flatpak will not install a ref that this leaves out. */
function flatpakEntries(heads: Head[]): gv.Dictionary {
  const entries = heads.flatMap(({ name: key, commit }) => {
    const size = (name: string): bigint => gv.lookup(commit.metadata, name, gv.uint64be) ?? 0n;
    const metadata = gv.lookup(commit.metadata, 'xa.metadata', gv.string);
    return metadata === undefined
      ? []
      : { key, value: { installedSize: size('xa.installed-size'), downloadSize: size('xa.download-size'), metadata } };
  });
  return entries.length > 0 ? [gv.entryOf('xa.cache', gv.variant, gv.toVariant(flatpakCache, entries))] : [];
}

/** In the summary's order. */
function readHeads(archive: Archive, refs: Iterable<[string, Checksum]>): Head[] {
  return [...refs]
    .sort(([a], [b]) => compareStrings(encodeUtf8(a), encodeUtf8(b)))
    .map(([name, id]) => {
      const bytes = archive.metadata(id, 'commit');
      return { name, id, size: bytes.length, commit: parseCommit(bytes) };
    });
}

function describeRefs(heads: Head[], tables: DeltaTables): SummaryRef[] {
  return heads.map(({ name, id, size, commit }) => {
    const [version, routeIndex] = [metadataText(commit, 'version'), tables.routeIndexes.get(id)];
    const metadata = [
      gv.entryOf('ostree.commit.timestamp', gv.uint64be, commit.timestamp),
      ...(version === undefined ? [] : [gv.entryOf('ostree.commit.version', gv.string, version)]),
      ...(routeIndex ? [gv.entryOf(ROUTE_INDEX_KEY, checksumField, routeIndex)] : []),
    ];
    return { name, head: { size: BigInt(size), commit: id, metadata: gv.encode(gv.dictionary, metadata) } };
  });
}

/** The refs that are mirrored from other collections, each under `refs/mirrors/COLLECTION`. */
function collectionEntries(archive: Archive, tables: DeltaTables): gv.Dictionary {
  const collections = new Map<string, [string, Checksum][]>();
  for (const [path, id] of archive.refs('mirrors')) {
    const [collection = '', ref] = path.split(/\/(.*)/s);
    if (ref && !collections.get(collection)?.push([ref, id])) collections.set(collection, [[ref, id]]);
  }
  const entries = [...collections.keys()]
    .sort()
    .map((key) => ({ key, value: describeRefs(readHeads(archive, collections.get(key) ?? []), tables) }));
  return entries.length > 0 ? [gv.entryOf(COLLECTION_MAP, gv.dictionaryOf(summaryRefsCodec), entries)] : [];
}

/** Gathers the content once, and returns what encodes it with a given time. */
function buildSummary(
  archive: Archive,
  headIds: ReadonlyMap<string, Checksum>,
  tables: DeltaTables,
  previous: Summary | null,
): (time: bigint) => Buffer {
  const heads = readHeads(archive, headIds);
  const refs = describeRefs(heads, tables);
  const collection = archive.core.get('collection-id');
  const ours = [
    gv.entryOf('ostree.summary.mode', gv.string, 'archive-z2'),
    gv.entryOf('ostree.summary.tombstone-commits', gv.boolean, keyBoolean(archive.core, 'tombstone-commits') ?? false),
    gv.entryOf('ostree.summary.indexed-deltas', gv.boolean, true),
    ...(collection ? [gv.entryOf('ostree.summary.collection-id', gv.string, collection)] : []),
    gv.entryOf(DELTA_FILTER_KEY, gv.bytes, tables.filter),
    ...(heads.some(({ id }) => archive.size(bagListPath(id)) !== null)
      ? [gv.entryOf(BAGS_KEY, gv.uint32be, BAG_VERSION)]
      : []),
    ...collectionEntries(archive, tables),
    ...flatpakEntries(heads),
  ];
  // What other programs put there stays, such as a Flatpak repository's title.
  const replaced = new Set([...ours.map(({ key }) => key), LAST_MODIFIED, DELTA_LIST_KEY, BAGS_KEY, COLLECTION_MAP]);
  const theirs = (previous?.metadata ?? []).filter(({ key }) => !replaced.has(key));
  return (time) =>
    gv.encode(summaryCodec, { refs, metadata: [gv.entryOf(LAST_MODIFIED, gv.uint64be, time), ...ours, ...theirs] });
}

/** Writes the summary after everything that is staged, unless only its time would change. Returns whether it changed. */
export async function writeSummary(
  archive: Archive,
  heads: ReadonlyMap<string, Checksum>,
  tables: DeltaTables,
  signers: Signers,
): Promise<boolean> {
  const previous = previousSummary(archive);
  const previousTime = gv.lookup(previous?.metadata ?? [], LAST_MODIFIED, gv.uint64be) ?? 0n;
  const summaryAt = buildSummary(archive, heads, tables, previous);
  const same = summaryAt(previousTime);
  const changed = !archive.read('summary')?.equals(same);
  const now = BigInt(Math.floor(Date.now() / 1000));
  const bytes = changed ? summaryAt(now > previousTime ? now : previousTime + 1n) : same;

  if (!signers.isEmpty) {
    const earlier = archive.read(summarySignaturePath(bytes));
    const signature = gv.encode(
      gv.dictionary,
      await signers.sign(bytes, earlier ? gv.decode(gv.dictionary, earlier) : []),
    );
    for (const path of [summarySignaturePath(bytes), 'summary.sig']) archive.stage(path, signature);
  }
  archive.stage('summary', bytes);
  await archive.flush();
  if (signers.isEmpty) archive.remove('summary.sig');
  return changed;
}
