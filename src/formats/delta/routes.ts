/*
 * How a summary tells which deltas lead to a ref's head without listing them. docs/publishing-formats.md
 * is the specification.
 *
 *   delta filter   a Bloom filter over the pairs (start, head) that a delta or a chain connects
 *   route index    `(ua(ayaytays))`: version; each delta's from, to, size, superblock hash and algorithm
 */
import { CfstoreError } from '../../errors.js';
import * as gv from '../gvariant/codecs.js';
import { CHECKSUM_SIZE, type Checksum, idBytes } from '../ids.js';
import { checksumField, sizeField } from '../ostree/fields.js';
import { BloomFilter } from '../repository/bloom-filter.js';
import type { ListedDelta } from './names.js';

export const DELTA_FILTER_KEY = 'cfstore.delta-filter';
export const ROUTE_INDEX_KEY = 'cfstore.route-index';

const VERSION = 1;
const ALGORITHM = 'ostree-static-delta';
const SCRATCH = '0'.repeat(2 * CHECKSUM_SIZE) as Checksum;
/** Rounding would give a smaller filter too many false positives. */
const MIN_FILTER_CAPACITY = 64;

export interface RouteEntry extends ListedDelta {
  /** Of its superblock, parts and fallbacks together. */
  size: number;
}

export const routeIndexCodec: gv.Codec<{
  version: number;
  deltas: (RouteEntry & { from: Checksum; algorithm: string })[];
}> = gv.struct({
  version: gv.uint32be,
  deltas: gv.array(
    gv.struct({ from: checksumField, to: checksumField, size: sizeField, digest: checksumField, algorithm: gv.string }),
    4096,
  ),
});

export function routeIndexPath(hash: Checksum): string {
  return `delta-routes/${hash}`;
}

/** Each word depends on both ids. If they set bits apart, any two commits that are in the filter would be a hit. */
export function pairKey(start: Checksum | null, head: Checksum): Buffer {
  const [key, other] = [idBytes(start ?? SCRATCH), idBytes(head)];
  for (let at = 0; at < CHECKSUM_SIZE; at += 4)
    key.writeUInt32LE((key.readUInt32LE(at) + 3 * other.readUInt32LE(at)) % 2 ** 32, at);
  return key;
}

export function encodeDeltaFilter(pairs: readonly [start: Checksum | null, head: Checksum][]): Buffer {
  const filter = BloomFilter.create(Math.max(MIN_FILTER_CAPACITY, pairs.length));
  for (const [start, head] of pairs) filter.add(pairKey(start, head));
  return filter.bytes;
}

export function encodeRouteIndex(deltas: readonly RouteEntry[]): Buffer {
  return gv.encode(routeIndexCodec, {
    version: VERSION,
    deltas: deltas.map((delta) => ({ ...delta, from: delta.from ?? SCRATCH, algorithm: ALGORITHM })),
  });
}

/** A delta of an unknown algorithm is left out. */
export function parseRouteIndex(bytes: Buffer): RouteEntry[] {
  if (bytes.length >= 4 && bytes.readUInt32BE() !== VERSION)
    throw new CfstoreError('UNSUPPORTED', 'it has an unknown version');
  const known = gv.decode(routeIndexCodec, bytes).deltas.filter(({ algorithm }) => algorithm === ALGORITHM);
  return known.map(({ from, to, size, digest }) => ({ from: from === SCRATCH ? null : from, to, size, digest }));
}
