/* Keeps a pull from filling the disk that the system runs on. */

import { existsSync } from 'node:fs';
import { dirname } from 'node:path';
import { CfstoreError, FREE_SPACE } from '../../errors.js';
import { alignUp } from '../../formats/bytes.js';
import { DIGEST_SIZE } from '../../formats/ids.js';
import { MiB } from '../../formats/limits.js';
import { diskSpace } from '../../native/files.js';
import type { Reserve } from '../../options/kinds.js';
import { parseReserve } from '../../options/parsers.js';
import { formatSize, quote } from '../../text.js';
import type { Repository } from '../repository.js';

/** By default the lesser of these is kept free, as in libostree. */
const DEFAULT_SHARE = 0.03;
const MAX_DEFAULT = 1e9;
const VERITY_BLOCK = 4096;
/** XFS holds back this many more for each file that it has not placed yet. */
const SPARE_BLOCKS = 3;
/** Other programs write too, so the free space is asked for again after this much. */
const RECHECK_INTERVAL = 32 * MiB;

/** Null stands for the default that depends on the disk's size. */
export function defaultReserve(): Reserve | null {
  return process.env.CFSTORE_RESERVE || null;
}

function reserveBytes(reserve: Reserve | null, total: number): number {
  if (reserve === null) return Math.min(total * DEFAULT_SHARE, MAX_DEFAULT);
  const bytes = parseReserve(reserve, total);
  if (bytes !== undefined) return bytes;
  throw new CfstoreError(
    'USAGE',
    `the reserve ${quote(String(reserve))} is neither a size nor a percentage`,
    'Write it like 500MB or 3%.',
  );
}

function nearestExisting(path: string): string {
  return existsSync(path) ? path : nearestExisting(dirname(path));
}

export class SpaceGuard {
  readonly #path: string;
  readonly #reserve: number;
  readonly #blockSize: number;
  /** The size of a file's fs-verity tree, as a share of its own. */
  readonly #treeShare: number;
  /** What the files that wait to be written will take, beyond what `#unclaimed` counts. */
  readonly #aboutToBeHeld: () => number;
  /** What may be claimed before the disk is asked again. */
  #credit = 0;
  /** The free space at the start, less all that has been claimed. It counts files that are not written yet. */
  #unclaimed: number;

  /** The repository need not exist yet. */
  constructor({ path, sealed, algorithm }: Repository, reserve: Reserve | null, waitingFiles = (): number => 0) {
    this.#path = nearestExisting(path);
    const { free, total, blockSize, isXfs } = diskSpace(this.#path);
    this.#blockSize = blockSize || VERITY_BLOCK;
    this.#treeShare = sealed ? 1 / (VERITY_BLOCK / DIGEST_SIZE[algorithm] - 1) : 0;
    this.#reserve = reserveBytes(reserve, total);
    this.#unclaimed = free;
    this.#aboutToBeHeld = (): number => (isXfs ? waitingFiles() * this.heldUntilSynced(1) : 0);
  }

  /** Throws unless `bytes` more would fit. Returns how much there is to spare. */
  require(bytes: number): number {
    const { free, total } = diskSpace(this.#path);
    // Some filesystems, such as ramfs, report no size at all.
    if (total === 0) return Number.POSITIVE_INFINITY;
    const available = Math.min(Math.max(0, free - this.#aboutToBeHeld()), this.#unclaimed);
    const spare = available - this.#reserve - bytes;
    if (spare >= 0 || bytes === 0) return spare;
    const reserve = this.#reserve > 0 ? `, of which ${formatSize(this.#reserve)} is reserved (see --reserve)` : '';
    const problem = `it needs ${formatSize(-spare)} more on the disk: ${formatSize(bytes)} to write, and ${formatSize(available)} free${reserve}`;
    throw new CfstoreError('NO_SPACE', problem, FREE_SPACE);
  }

  /** Before writing a file of this size. */
  claim(size: number): void {
    const bytes = this.#footprint(size);
    const held = this.heldUntilSynced(size);
    if (held > this.#credit) this.#credit = held + Math.min(RECHECK_INTERVAL, this.require(bytes) / 2);
    this.#credit -= held;
    this.#unclaimed -= bytes;
  }

  /** For a claimed file that was removed again. */
  release(size: number): void {
    this.#unclaimed += this.#footprint(size);
  }

  heldUntilSynced(size: number): number {
    return this.#footprint(size) + SPARE_BLOCKS * this.#blockSize;
  }

  /** What a file of this size takes on the disk. A sealed one has its tree and its descriptor after it. */
  #footprint(size: number): number {
    const seal = this.#treeShare > 0 ? alignUp(Math.ceil(size * this.#treeShare), this.#blockSize) : 0;
    return alignUp(size, this.#blockSize) + seal;
  }
}
