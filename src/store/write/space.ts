/* Keeps a pull from filling the disk that the system runs on. */
import { CfstoreError, FREE_SPACE } from '../../errors.js';
import { alignUp } from '../../formats/bytes.js';
import { MiB } from '../../formats/limits.js';
import { diskSpace } from '../../native/files.js';
import { formatSize, parseSize, quote } from '../../text.js';

/** Bytes, or text such as `500MB` or `3%`. */
export type Reserve = number | string;

const BLOCK = 4096;
/** Other programs write too, so the free space is asked for again after this much. */
const RECHECK_INTERVAL = 32 * MiB;

export function defaultReserve(): Reserve {
  return process.env.CFSTORE_RESERVE || '3%';
}

function reserveBytes(reserve: Reserve, total: number): number {
  const percent = /^(\d\d?(?:\.\d+)?)%$/.exec(String(reserve).trim())?.[1];
  const bytes = percent ? (total * Number(percent)) / 100 : parseSize(String(reserve));
  if (bytes !== undefined) return bytes;
  throw new CfstoreError(
    'USAGE',
    `the reserve ${quote(String(reserve))} is neither a size nor a percentage`,
    'Write it like 500MB or 3%.',
  );
}

export class SpaceGuard {
  readonly #path: string;
  readonly #reserve: number;
  /** What may be claimed before the disk is asked again. */
  #credit = 0;
  /** The free space at the start, less all that has been claimed. It counts files that are not written yet. */
  #unclaimed: number;

  constructor(path: string, reserve: Reserve) {
    const { free, total } = diskSpace(path);
    this.#path = path;
    this.#reserve = reserveBytes(reserve, total);
    this.#unclaimed = free;
  }

  /** Throws unless `bytes` more would fit. Returns how much there is to spare. */
  require(bytes: number): number {
    const { free, total } = diskSpace(this.#path);
    // Some filesystems, such as ramfs, report no size at all.
    if (total === 0) return Number.POSITIVE_INFINITY;
    const available = Math.min(free, this.#unclaimed);
    const spare = available - this.#reserve - bytes;
    if (spare >= 0 || bytes === 0) return spare;
    const reserve = this.#reserve > 0 ? `, of which ${formatSize(this.#reserve)} is reserved (see --reserve)` : '';
    const problem = `it needs ${formatSize(-spare)} more on the disk: ${formatSize(bytes)} to write, and ${formatSize(available)} free${reserve}`;
    throw new CfstoreError('NO_SPACE', problem, FREE_SPACE);
  }

  /** Before writing a file of this size. */
  claim(size: number): void {
    const bytes = alignUp(size, BLOCK);
    if (bytes > this.#credit) this.#credit = bytes + Math.min(RECHECK_INTERVAL, this.require(bytes));
    this.#credit -= bytes;
    this.#unclaimed -= bytes;
  }

  /** For a claimed file that was removed again. */
  release(size: number): void {
    this.#unclaimed += alignUp(size, BLOCK);
  }
}
