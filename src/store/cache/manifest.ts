/*
 * The cache's splitstream, behind `streams/refs/caches/ostree`.
 *
 *   content     the digests of the commit streams it has indexed; as refs, they would keep those alive
 *   named refs  `filter`, then `files.N` and `directories.N`: object maps, with 0 the newest
 */
import { damaged } from '../../errors.js';
import type { VerityDigest } from '../../formats/ids.js';
import type { PackedSplitstream } from '../../formats/repository/splitstream.js';
import {
  encodeDigests,
  encodeSplitstream,
  inlineBody,
  inlineContent,
  parseDigests,
} from '../../formats/repository/splitstream.js';
import { readEntry, readRef, readStream } from '../links.js';
import type { Repository } from '../repository.js';
import type { Transaction } from '../write/transaction.js';

export const CACHE_REF = 'caches/ostree';

/** "cfscach1" */
const CONTENT_TYPE = Buffer.from('cfscach1').readBigUInt64LE();
const ENTRY_PREFIX = 'ostree-cache-';
const FILTER_REF = 'filter';

export type MapKind = 'files' | 'directories';

export const MAP_KINDS: readonly MapKind[] = ['files', 'directories'];

/** All that a lookup needs. */
export interface CacheParts {
  filter: VerityDigest;
  /** Newest first. */
  maps: Record<MapKind, VerityDigest[]>;
}

export interface Manifest extends CacheParts {
  streams: VerityDigest[];
}

export interface StoredManifest extends Manifest {
  digest: VerityDigest;
}

export function cacheEntry(digest: VerityDigest): string {
  return ENTRY_PREFIX + digest;
}

export function isCacheEntry(entry: string): boolean {
  return entry.startsWith(ENTRY_PREFIX);
}

/** Null if there is no cache. Throws if there is a damaged one. */
export function readManifest(repository: Repository): StoredManifest | null {
  const found = readCacheParts(repository);
  if (!found) return null;
  const { digest, stream, filter, maps } = found;
  return { digest, streams: parseDigests(inlineContent(stream), repository.algorithm), filter, maps };
}

/** The same without decoding the list of commits, which grows with the store. */
export function readCacheParts(
  repository: Repository,
): (CacheParts & { digest: VerityDigest; stream: PackedSplitstream }) | null {
  const entry = readRef(repository, 'streams', CACHE_REF);
  if (entry === undefined) return null;
  const digest = readEntry(repository, 'streams', entry);
  if (!digest) throw damaged("the cache's ref points at nothing");
  const stream = readStream(repository, digest);
  const filter = stream.namedRefs.get(FILTER_REF);
  if (stream.contentType !== CONTENT_TYPE || !filter) throw damaged("the cache's stream is of an unknown kind");

  const mapsOf = (kind: MapKind): VerityDigest[] => {
    const maps: VerityDigest[] = [];
    for (let map = stream.namedRefs.get(`${kind}.0`); map; map = stream.namedRefs.get(`${kind}.${maps.length}`))
      maps.push(map);
    return maps;
  };
  return { digest, stream, filter, maps: { files: mapsOf('files'), directories: mapsOf('directories') } };
}

export async function writeManifest(
  transaction: Transaction,
  { streams, filter, maps }: Manifest,
): Promise<StoredManifest> {
  const namedRefs = new Map([[FILTER_REF, filter]]);
  for (const kind of MAP_KINDS) for (const [index, map] of maps[kind].entries()) namedRefs.set(`${kind}.${index}`, map);
  const stream = {
    contentType: CONTENT_TYPE,
    objectRefs: [],
    namedRefs,
    ...inlineBody(encodeDigests(streams.toSorted())),
  };
  const digest = await transaction.addObject(encodeSplitstream(stream, transaction.repository.algorithm));
  transaction.setEntry('streams', cacheEntry(digest), digest);
  transaction.setRef(CACHE_REF, cacheEntry(digest));
  return { digest, streams, filter, maps };
}

/** Every object that the cache consists of. */
export function cacheObjects({ digest, filter, maps }: StoredManifest): VerityDigest[] {
  return [digest, filter, ...maps.files, ...maps.directories];
}
