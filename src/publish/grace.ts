/*
 * A cache may go on serving a summary after it is replaced, and a client may be halfway through it. So whatever a new
 * summary stops needing gets an empty marker, and stays until that marker is old.
 */

import { basename } from 'node:path';
import { type Checksum, isChecksum } from '../formats/ids.js';
import type { Options } from '../options/table.js';
import type { Archive } from './archive.js';
import { type Entry, NOTES } from './storage/storage.js';

const MARKERS = `${NOTES}/replaced`;
const DEFAULT_HOURS = 24;

export type GraceOptions = Pick<Options<'publish'>, 'grace'>;

/** `commits` is no folder of the repository: it stands for a commit and all that it leads to. */
type Kind = 'summaries' | 'delta-routes' | 'commits';

export class Grace {
  readonly #archive: Archive;
  readonly #period: number;
  readonly #retired = new Set<string>();
  readonly #markers = new Map<Kind, Promise<Entry[]>>();

  constructor(archive: Archive, { grace = DEFAULT_HOURS }: GraceOptions) {
    this.#archive = archive;
    this.#period = 3_600_000 * grace;
  }

  /** Starts the period of these files. It must be staged before the summary that does without them. */
  retire(paths: Iterable<string>): void {
    for (const path of paths) {
      if (this.#period === 0 || this.#retired.has(path)) continue;
      this.#retired.add(path);
      this.#archive.put(`${MARKERS}/${path}`, '');
    }
  }

  retireCommits(commits: Iterable<Checksum>): void {
    this.retire([...commits].map((commit) => `commits/${commit}`));
  }

  isYoung({ age }: Entry): boolean {
    return Math.max(0, age) < this.#period;
  }

  async commits(): Promise<Checksum[]> {
    return [...(await this.#protected('commits'))].map((path) => basename(path)).filter(isChecksum);
  }

  /** Those of a folder's unneeded files whose time is up. One that was never marked counts from when it was written. */
  async expired(kind: Exclude<Kind, 'commits'>, unneeded: Entry[]): Promise<Entry[]> {
    const old = unneeded.filter((entry) => !this.isYoung(entry));
    const kept = old.length > 0 ? await this.#protected(kind) : null;
    return old.filter(({ path }) => !kept?.has(path));
  }

  async expiredMarkers(kind: Kind): Promise<Entry[]> {
    return (await this.#list(kind)).filter((marker) => !this.isYoung(marker) && !this.#retired.has(markedBy(marker)));
  }

  #list(kind: Kind): Promise<Entry[]> {
    const listing = this.#markers.get(kind) ?? this.#archive.list(`${MARKERS}/${kind}`);
    this.#markers.set(kind, listing);
    return listing;
  }

  async #protected(kind: Kind): Promise<Set<string>> {
    const marked = (await this.#list(kind)).filter((marker) => this.isYoung(marker)).map(markedBy);
    return new Set([...marked, ...[...this.#retired].filter((path) => path.startsWith(`${kind}/`))]);
  }
}

function markedBy({ path }: Entry): string {
  return path.slice(MARKERS.length + 1);
}
