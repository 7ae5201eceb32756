/* An archive's static deltas: which to make, and the indexes through which clients find them. */
import { CfstoreError, malformed, problemOf, rethrowUnexpected } from '../errors.js';
import {
  type DeltaName,
  deltaDirectory,
  deltaIndexPath,
  encodeDeltaIndex,
  formatDeltaName,
} from '../formats/delta/names.js';
import { encodeDeltaFilter, encodeRouteIndex, type RouteEntry, routeIndexPath } from '../formats/delta/routes.js';
import { encodeSuperblock, parseSuperblock, type Superblock } from '../formats/delta/superblock.js';
import { type Checksum, checksumOf } from '../formats/ids.js';
import { ostreeObjectPath } from '../formats/ostree/names.js';
import { type OperationOptions, warn } from '../operation.js';
import { describeDelta } from '../pull/routes/delta/offers.js';
import { cheapestChains, costOf } from '../pull/routes/delta/pricing.js';
import { listLocalDeltas } from '../remote/sources/local.js';
import { quote, sum } from '../text.js';
import type { Archive } from './archive.js';
import { compileDelta } from './delta/compile.js';
import { NOTES, versionsOf } from './versions.js';

/** A delta must cost at most this share of its single objects. */
const WORTHWHILE = 0.9;
/** The most starting points that one ref's route index serves. */
const MAX_STARTS = 1000;

export interface Strategy {
  /** From how many earlier versions. */
  latest: number;
  scratch: boolean;
}

export function parseStrategies(texts: readonly string[] = ['incremental']): Strategy {
  const strategy = { latest: 0, scratch: false };
  for (const text of texts) {
    const count = text === 'incremental' ? 1 : Number(/^latest:(\d{1,3})$/.exec(text)?.[1] ?? 0);
    if (!count && text !== 'scratch' && !(text === 'none' && texts.length === 1)) {
      throw new CfstoreError(
        'USAGE',
        `${quote(text)} is not a strategy for deltas`,
        'Use incremental, latest:N or scratch, or none alone.',
      );
    }
    strategy.latest = Math.max(strategy.latest, count);
    strategy.scratch ||= text === 'scratch';
  }
  return strategy;
}

export function wantedDeltas(
  archive: Archive,
  heads: ReadonlyMap<string, Checksum>,
  { latest, scratch }: Strategy,
): DeltaName[] {
  return [...heads]
    .filter(([, to]) => archive.hasCommit(to))
    .flatMap(([ref, to]) =>
      [...versionsOf(archive, ref, to, latest).slice(1), ...(scratch ? [null] : [])].map((from) => ({ from, to })),
    );
}

export interface MadeDelta extends DeltaName {
  size: number;
  /** What its objects cost singly. */
  objectsSize: number;
  /** False if it saved too little, and was dropped. */
  published: boolean;
}

function droppedNote(name: DeltaName): string {
  return `${NOTES}/dropped/${formatDeltaName(name)}`;
}

/** Throws unless the superblock can be read and each part is there. */
function readDelta(archive: Archive, name: DeltaName): { bytes: Buffer; superblock: Superblock } {
  const directory = deltaDirectory(name);
  const bytes = archive.read(`${directory}/superblock`);
  if (!bytes) throw malformed('it has no superblock');
  const superblock = parseSuperblock(bytes);
  const lost = superblock.parts.find(
    ({ index, inline, size }) => !inline && archive.size(`${directory}/${index}`) !== size,
  );
  if (lost) throw malformed(`its part ${lost.index} is missing or has the wrong size`);
  return { bytes, superblock };
}

function hasDelta(archive: Archive, name: DeltaName): boolean {
  try {
    readDelta(archive, name);
    return true;
  } catch (error) {
    rethrowUnexpected(error);
    return false;
  }
}

/** Stages a delta, its superblock last. Null if it was made, or dropped, before. `force` keeps it whatever it saves. */
export async function addDelta(
  archive: Archive,
  name: DeltaName,
  force: boolean,
  options: OperationOptions,
): Promise<MadeDelta | null> {
  const directory = deltaDirectory(name);
  if (hasDelta(archive, name) || (!force && archive.size(droppedNote(name)) !== null)) return null;
  const commitMeta = archive.read(ostreeObjectPath(name.to, 'commitmeta')) ?? null;
  const job = {
    from: name.from && archive.tree(name.from),
    to: archive.tree(name.to),
    reader: archive,
    commitMeta,
    allowFallbacks: true,
  };
  const { superblock, parts, singly } = await compileDelta({ ...job, label: describeDelta(name) }, options);

  const bytes = encodeSuperblock(superblock);
  const files = [...superblock.parts, ...superblock.fallbacks];
  const size = bytes.length + sum(files, (file) => file.size);
  const published = force || costOf({ requests: 1 + files.length, downloadBytes: size }) <= WORTHWHILE * costOf(singly);
  if (published) {
    for (const [index, part] of parts.entries()) archive.stage(`${directory}/${index}`, part);
    archive.stage(`${directory}/superblock`, bytes);
  } else {
    archive.stage(droppedNote(name), '');
  }
  return { ...name, size, objectsSize: singly.downloadBytes, published };
}

/** Every delta that can be served. libostree checks only the signatures inside a superblock, so those are brought up to date. */
export function surveyDeltas(archive: Archive, options: OperationOptions): RouteEntry[] {
  // A stray copy, such as `NAME~`, can read as the same name.
  const names = new Map(listLocalDeltas(archive.path).map((name) => [formatDeltaName(name), name]));
  return [...names.values()].flatMap((name) => {
    const path = `${deltaDirectory(name)}/superblock`;
    if (archive.size(path) === null) return [];
    try {
      let { bytes, superblock } = readDelta(archive, name);
      const commitMeta = archive.read(ostreeObjectPath(name.to, 'commitmeta'));
      if (commitMeta && !superblock.signed && !superblock.commitMeta?.equals(commitMeta)) {
        bytes = encodeSuperblock({ ...superblock, commitMeta });
        archive.stage(path, bytes);
      }
      const files = [...superblock.parts.filter(({ inline }) => !inline), ...superblock.fallbacks];
      return { ...name, digest: checksumOf(bytes), size: bytes.length + sum(files, (file) => file.size) };
    } catch (error) {
      warn(options, `leaving out ${describeDelta(name)}: ${problemOf(error)}`);
      return [];
    }
  });
}

export interface DeltaTables {
  deltas: RouteEntry[];
  filter: Buffer;
  /** The hash of the route index of each head that has one. */
  routeIndexes: Map<Checksum, Checksum>;
}

/** Stages libostree's index for each target, and ours for each head. */
export function indexDeltas(archive: Archive, deltas: RouteEntry[], heads: Iterable<Checksum>): DeltaTables {
  const sorted = deltas.toSorted((a, b) => (formatDeltaName(a) < formatDeltaName(b) ? -1 : 1));
  const indexes = new Set(sorted.map(({ to }) => deltaIndexPath(to)));
  // libostree fails a pull over a delta that is listed and cannot be had.
  for (const path of archive.list('delta-indexes'))
    if (path.endsWith('.index') && !indexes.has(path)) archive.remove(path);
  archive.stageIndexedDeltas();
  for (const to of new Set(sorted.map((delta) => delta.to)))
    archive.stage(deltaIndexPath(to), encodeDeltaIndex(sorted.filter((delta) => delta.to === to)));

  const pairs: [Checksum | null, Checksum][] = [];
  const routeIndexes = new Map<Checksum, Checksum>();
  for (const head of new Set(heads)) {
    const chains = [...cheapestChains(sorted, head)].slice(0, MAX_STARTS);
    if (chains.length === 0) continue;
    // The first delta of each start's cheapest chain: together they hold every such chain.
    const index = encodeRouteIndex(chains.map(([, chain]) => chain[0] as RouteEntry));
    archive.stage(routeIndexPath(checksumOf(index)), index);
    routeIndexes.set(head, checksumOf(index));
    for (const [start] of chains) pairs.push([start, head]);
  }
  return { deltas: sorted, filter: encodeDeltaFilter(pairs), routeIndexes };
}
