/*
 * The one figure that all buffers follow. Node and a job's tables take what they must, and the rest is spare: buffers
 * get shares of that, and with less they make the job slower. docs/limits.md has the figures.
 */
import { CfstoreError } from '../errors.js';
import type { Size } from '../options/kinds.js';
import { parseSize } from '../options/parsers.js';
import { quote } from '../text.js';
import { freeMemory, ownMemory } from './free-memory.js';

const MiB = 2 ** 20;
/** Node's heap and stacks, the part of its code that must stay in memory, and some page cache to write through. */
const RUNTIME = 48 * MiB;
/** This much of what the process holds already counts as `RUNTIME`. Any more is a host program's. */
const RUNTIME_AT_START = 24 * MiB;

type Use = 'ingest' | 'network' | 'unsynced' | 'ranges';

/** Each buffer's part of what is spare, and its least and its largest size. A delta's parts get what these leave. */
const SHARES: Record<Use, { part: number; least: number; most: number }> = {
  /** Bytes on their way to a file, and the room to inflate them in. */
  ingest: { part: 1 / 6, least: 2 * MiB, most: 18 * MiB },
  /** What a server may send before it is read. */
  network: { part: 1 / 8, least: MiB, most: 16 * MiB },
  /** Files and spooled downloads that the disk has not been asked for yet. Until then they are memory too. */
  unsynced: { part: 1 / 8, least: 4 * MiB, most: 32 * MiB },
  /** Ranges of bags. */
  ranges: { part: 1 / 4, least: 4 * MiB, most: 96 * MiB },
};

function formatMemory(bytes: number): string {
  return `${Math.ceil(bytes / MiB)} MiB`;
}

function parseSetting(setting: Size, name: string): number {
  const bytes = typeof setting === 'number' ? setting : parseSize(setting);
  if (bytes) return bytes;
  throw new CfstoreError('USAGE', `${name} is ${quote(String(setting))}, which is not a size`, 'Write it like 128MiB.');
}

export class MemoryBudget {
  /** For the whole process. */
  readonly bytes: number;
  /** What the job's tables take. Whoever has them keeps this current. */
  held = 0;
  /** A job that fits only with swap is slow, but not refused. */
  readonly #withSwap: number;
  /** Where the figure comes from, and how to raise it. */
  readonly #origin: string;
  readonly #remedy: string;

  /** Without a setting, it is `$CFSTORE_MEMORY`, or else what is free. */
  constructor(setting?: Size) {
    const given = setting ?? (process.env.CFSTORE_MEMORY || undefined);
    if (given !== undefined) {
      const name = setting === undefined ? '$CFSTORE_MEMORY' : '--memory';
      this.bytes = this.#withSwap = parseSetting(given, name);
      this.#origin = `${name} allows`;
      this.#remedy = `Raise ${name}.`;
      return;
    }
    const { ram, swap, boundBy } = freeMemory();
    this.bytes = ram + Math.min(ownMemory(), RUNTIME_AT_START);
    this.#withSwap = this.bytes + swap;
    this.#origin = `${boundBy} leaves`;
    const cure = boundBy === 'its cgroup' ? 'Raise that limit (MemoryMax= in a unit)' : 'Stop other programs';
    this.#remedy = `${cure} or add swap; --memory overrides the figure.`;
  }

  /** What is left for buffers. It may be negative. */
  get spare(): number {
    return this.bytes - RUNTIME - this.held;
  }

  shareFor(use: Use): number {
    const { part, least, most } = SHARES[use];
    return Math.floor(Math.max(least, Math.min(most, part * this.spare)));
  }

  /** Whether a job that needs this much beside Node can do without swap. */
  fits(bytes: number): boolean {
    return RUNTIME + bytes <= this.bytes;
  }

  /** The same need, as a figure for the whole process. */
  describe(bytes: number): string {
    return formatMemory(RUNTIME + bytes);
  }

  /** Throws if `bytes` beside Node would get the process killed. `inAll` is for a job that will need more later. */
  require(bytes: number, what: string, inAll: number = bytes): void {
    if (RUNTIME + bytes <= this.#withSwap) return;
    const available = `${this.#origin} ${Math.floor(this.#withSwap / MiB)} MiB`;
    throw new CfstoreError(
      'NO_MEMORY',
      `${what} needs at least ${this.describe(inAll)} of memory, and ${available}`,
      this.#remedy,
    );
  }
}
