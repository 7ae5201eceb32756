/* What a pull holds in memory beside Node and its buffers. The figures are fitted to pulls in cgroups. Nothing here does I/O. */

import { type Algorithm, type Checksum, DIGEST_SIZE } from '../formats/ids.js';
import { MiB } from '../formats/limits.js';
import { tableCost } from '../formats/repository/commit-table.js';
import type { PackedSplitstream } from '../formats/repository/splitstream.js';
import type { MemoryBudget } from '../native/memory-budget.js';
import { abbreviate, sum } from '../text.js';
import type { DeltaStep } from './routes/delta/pricing.js';

/** Bytes for each object: its id, its digest, its entry in a directory, and their indexes. */
const ROW = 130;
/** Its place in the image or in the new stream, which are not made at the same time. */
const STORING_ROW = 90;
/** The data of one that has not come yet, which is mostly a file's header. */
const USUAL_DATA = 72;
/** The name and the digest of a staged file, and what the kernel cannot free of its inode. */
const STAGED_FILE = 180;
/** An object in a parsed superblock, and in a bag's parsed index. */
const LISTED_IN_DELTA = 140;
const LISTED_IN_BAG = 320;
/** The dictionary that libostree and cfstore pack a part with. Only as much of it is used as the part unpacks to. */
const USUAL_DICTIONARY = 32 * MiB;
/** A part this small costs little to try, and often unpacks to far less than it makes. */
const SMALL_PART = MiB;
/** The least that ingest, the network and the page cache need while a delta or a bag holds the rest. */
export const LEAST_BUFFERS: number = 8 * MiB;

/** The size of a pull's table. */
export interface Load {
  objects: number;
  /** Of the objects that are here. */
  dataBytes: number;
  /** How many are still to come, and how many files will have been staged by the end. */
  absent: number;
  staged: number;
}

function dataOf({ dataBytes, absent }: Load): number {
  return dataBytes + USUAL_DATA * absent;
}

export function neededToFetch(load: Load): number {
  return dataOf(load) + ROW * load.objects + STAGED_FILE * load.staged;
}

/** The new stream holds all the data once more. */
export function neededToStore(load: Load): number {
  return neededToFetch(load) + dataOf(load) + STORING_ROW * load.objects;
}

/** Throws if a stored commit is too large even to unpack. */
export function requireRoomToRead(
  memory: MemoryBudget,
  id: Checksum,
  stream: PackedSplitstream,
  algorithm: Algorithm,
): void {
  const { contentSize, objectRefs, body } = stream;
  const objects = objectRefs.length / DIGEST_SIZE[algorithm];
  const load = { objects, dataBytes: contentSize - objects * tableCost(0), absent: 0, staged: 0 };
  const toRead = contentSize + objectRefs.length + body.length;
  memory.require(toRead, `commit ${abbreviate(id)}`, neededToStore(load));
}

/** Pricing a delta gives each of its objects a row. */
export function neededToList(objects: number): number {
  return (LISTED_IN_DELTA + ROW) * objects;
}

export function heldByDeltas(steps: DeltaStep[]): number {
  return LISTED_IN_DELTA * sum(steps, ({ superblock }) => sum(superblock.parts, ({ objects }) => objects.length));
}

/** A superblock does not say what a part unpacks to, but that is seldom much more than the objects that it makes. */
export function neededByDeltas(load: Load, steps: DeltaStep[]): number {
  const parts = steps.flatMap((step) => step.parts);
  const largest = parts.reduce((most, { size, contentSize }) => Math.max(most, size > SMALL_PART ? contentSize : 0), 0);
  const made = sum(parts, ({ objects }) => objects.length);
  const after = { ...load, absent: made, staged: load.staged + made };
  const unpacking = neededToFetch(after) + Math.min(largest, USUAL_DICTIONARY) + LEAST_BUFFERS;
  return heldByDeltas(steps) + Math.max(unpacking, neededToStore(after));
}

export function heldByBags(files: number): number {
  return LISTED_IN_BAG * files;
}
