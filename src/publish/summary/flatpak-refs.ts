/* What Flatpak reads about a ref from a summary, and never from its commit. It will not install a ref that lacks this. */
import { withContext } from '../../errors.js';
import { alignUp } from '../../formats/bytes.js';
import { NONE } from '../../formats/columns.js';
import * as gv from '../../formats/gvariant/codecs.js';
import type { Checksum } from '../../formats/ids.js';
import { MiB, tooLarge } from '../../formats/limits.js';
import { metadataText } from '../../formats/ostree/commit.js';
import { flatpakArchitecture } from '../../formats/ostree/summary-index.js';
import type { CommitTree } from '../../formats/repository/commit-tree.js';
import { quote } from '../../text.js';
import type { Archive } from '../archive.js';
import { objectsInPathOrder } from '../readers.js';
import type { Head } from './heads.js';

/** Of Flatpak's own cache of this data, which it reads back from the subsummaries. */
const CACHE_VERSION = 2;
const MAX_METADATA_FILE = MiB;
const MAX_SUBSETS = 100;
/** Flatpak counts what a file takes on disk in these. */
const SECTOR = 512;

interface RefData {
  installedSize: bigint;
  downloadSize: bigint;
  /** The text of the app's or runtime's `metadata` file. */
  metadata: string;
}

export interface FlatpakRef {
  data: RefData;
  /** What only some refs have, such as a notice that one has reached its end of life. */
  sparse: gv.Dictionary;
  subsets: string[];
}

export const refDataCodec: gv.Codec<RefData> = gv.struct({
  installedSize: gv.uint64be,
  downloadSize: gv.uint64be,
  metadata: gv.string,
});
/** How the catalog keeps it. */
const flatpakRefCodec = gv.struct<FlatpakRef>({
  data: refDataCodec,
  sparse: gv.dictionary,
  subsets: gv.array(gv.string, MAX_SUBSETS),
});
const int32le: gv.Codec<number> = { ...gv.uint32le, signature: 'i' };
const extraDataCodec = gv.array(
  gv.struct({ name: gv.bytes, downloadSize: gv.uint64be, installedSize: gv.uint64be, sum: gv.bytes, uri: gv.string }),
);

export const CACHE_VERSION_ENTRY: gv.Entry<gv.Variant> = gv.entryOf('xa.cache-version', gv.uint32le, CACHE_VERSION);

/** An appstream ref is for one subset, which its name has before the architecture. Other refs have none in theirs. */
export function placeOf(ref: string): { architecture: string | undefined; subset: string | undefined } {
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

/** By ref. Null for a repository that shows no sign of Flatpak, whatever its refs are called. */
export async function describeFlatpakRefs(archive: Archive, heads: Head[]): Promise<Map<string, FlatpakRef> | null> {
  const isFlatpaks = archive.config.has('flatpak') || (await archive.exists('summary.idx'));
  if (!isFlatpaks && !heads.some(({ facts }) => facts.isFlatpak)) return null;
  const described = new Map<string, FlatpakRef>();
  for (const { name, id, facts } of heads.filter(({ name, facts }) => facts.isFlatpak || flatpakArchitecture(name))) {
    try {
      const ref = facts.flatpak ? gv.decode(flatpakRefCodec, facts.flatpak) : await describeCommit(archive, id);
      // What is said of a partial commit holds only until the rest has come.
      if (!facts.flatpak && (await archive.objects.hasCommit(id))) facts.flatpak = gv.encode(flatpakRefCodec, ref);
      described.set(name, ref);
    } catch (error) {
      throw withContext(error, `cannot describe ${quote(name)} to Flatpak`);
    }
  }
  return described;
}

async function describeCommit(archive: Archive, id: Checksum): Promise<FlatpakRef> {
  const { commit } = await archive.objects.commit(id);
  const lookUp = <T>(key: string, codec: gv.Codec<T>): T | undefined => gv.lookup(commit.metadata, key, codec);
  const [installed, download] = ['xa.installed-size', 'xa.download-size'].map((key) => lookUp(key, gv.uint64be));
  const sizes =
    installed === undefined || download === undefined
      ? await measure(archive, id)
      : { installedSize: installed, downloadSize: download };
  const extras = lookUp('xa.extra-data-sources', extraDataCodec) ?? [];
  const withExtras = (field: keyof typeof sizes, start: bigint = sizes[field]): bigint =>
    BigInt.asUintN(
      64,
      extras.reduce((total, extra) => total + extra[field], start),
    );

  const optional = <T>(key: string, codec: gv.Codec<T>, value: T | undefined): gv.Dictionary =>
    value === undefined ? [] : [gv.entryOf(key, codec, value)];
  const tokenType = lookUp('xa.token-type', int32le);
  const extraSize = extras.length > 0 ? { count: extras.length, size: withExtras('downloadSize', 0n) } : undefined;
  return {
    data: {
      installedSize: withExtras('installedSize'),
      downloadSize: withExtras('downloadSize'),
      metadata: metadataText(commit, 'xa.metadata') ?? (await readMetadataFile(archive, id)),
    },
    sparse: [
      ...optional('eol', gv.string, lookUp('ostree.endoflife', gv.string)),
      ...optional('eolr', gv.string, lookUp('ostree.endoflife-rebase', gv.string)),
      ...optional('tokt', int32le, tokenType !== undefined && tokenType < 2 ** 31 ? tokenType : undefined),
      ...optional('eds', gv.struct({ count: gv.uint32le, size: gv.uint64le }), extraSize),
    ],
    subsets: lookUp('xa.subsets', gv.array(gv.string, MAX_SUBSETS)) ?? [],
  };
}

/** For a commit that does not state its sizes, such as an appstream ref's. A file counts each time that it appears. */
async function measure(archive: Archive, commit: Checksum): Promise<Omit<RefData, 'metadata'>> {
  const { objects } = archive;
  if (!(await objects.hasCommit(commit))) return { installedSize: 0n, downloadSize: 0n };
  const tree = await objects.tree(commit);
  const known = new Map<number, [installed: number, download: number]>();
  await archive.inParallel(
    objectsInPathOrder(tree, (_, type) => type === 'file'),
    async ({ id }) => {
      const { size, target } = await objects.header(id);
      known.set(tree.table.rowOf(id), target ? [0, 0] : [alignUp(size, SECTOR), await objects.servedSize(id)]);
    },
  );
  const ofDirectory = (dirtree: number): [number, number] => {
    const total: [number, number] = [0, 0];
    for (const { object } of entriesOf(tree, dirtree)) {
      const sizes = known.get(object) ?? ofDirectory(object);
      known.set(object, sizes);
      total[0] += sizes[0];
      total[1] += sizes[1];
    }
    return total;
  };
  const [installedSize = 0n, downloadSize = 0n] = ofDirectory(tree.rootTree).map(BigInt);
  return { installedSize, downloadSize };
}

function* entriesOf(tree: CommitTree, dirtree: number): Generator<{ name: string; object: number; isFile: boolean }> {
  const { entries } = tree.table;
  for (let entry = tree.open(dirtree); entry < entries.endOf(dirtree); entry++) {
    const isFile = entries.dirmetaOf(entry) === NONE;
    yield { name: entries.nameOf(dirtree, entry), object: entries.objectOf(entry), isFile };
  }
}

async function readMetadataFile({ objects }: Archive, commit: Checksum): Promise<string> {
  if (!(await objects.hasCommit(commit))) return '';
  const tree = await objects.tree(commit);
  for (const { name, object, isFile } of entriesOf(tree, tree.rootTree)) {
    if (name !== 'metadata' || !isFile) continue;
    const id = tree.table.idOf(object);
    if ((await objects.header(id)).size > MAX_METADATA_FILE) throw tooLarge('its /metadata', MAX_METADATA_FILE);
    return (await objects.content(id)).toString().replace(/\0.*/s, '');
  }
  return '';
}

/** The form that the plain summary has it in. */
export function flatpakCaches(refs: [name: string, FlatpakRef][]): gv.Dictionary {
  const cache = refs.map(([key, { data }]) => ({ key, value: data }));
  const sparse = refs.flatMap(([key, ref]) => (ref.sparse.length > 0 ? { key, value: ref.sparse } : []));
  return [
    gv.entryOf('xa.cache', gv.variant, gv.toVariant(gv.dictionaryOf(refDataCodec), cache)),
    gv.entryOf('xa.sparse-cache', gv.dictionaryOf(gv.dictionary), sparse),
  ];
}
