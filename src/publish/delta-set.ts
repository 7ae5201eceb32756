/* The deltas that an archive can serve. The catalog knows them, so a superblock is read only if it may have changed. */
import { dirname } from 'node:path';
import { malformed } from '../errors.js';
import type { CatalogedDelta } from '../formats/catalog.js';
import { type DeltaName, deltaDirectory, formatDeltaName, parseDeltaDirectory } from '../formats/delta/names.js';
import { encodeSuperblock, parseSuperblock, type Superblock } from '../formats/delta/superblock.js';
import { type Checksum, checksumOf } from '../formats/ids.js';
import { ostreeObjectPath } from '../formats/ostree/names.js';
import { type OperationOptions, warn } from '../operation.js';
import { describeDelta } from '../pull/routes/delta/offers.js';
import { listLocalDeltas } from '../remote/sources/local.js';
import { sum } from '../text.js';
import type { Archive } from './archive.js';
import { damageOf, type Entry } from './storage/storage.js';

type Contents = Omit<Superblock, 'bigEndian' | 'signed'>;

export function superblockPath(name: DeltaName): string {
  return `${deltaDirectory(name)}/superblock`;
}

/** Null for a file that is not in a delta's own folder. A stray copy, such as `NAME~`, can read as the same name. */
export function deltaOfFile({ path }: Entry): DeltaName | null {
  const name = parseDeltaDirectory(path.split('/').slice(1, 3).join(''));
  return name && deltaDirectory(name) === dirname(path) ? name : null;
}

export class DeltaSet {
  /** The commits whose deltas are no longer as the catalog has them. */
  readonly changedTargets: Set<Checksum> = new Set();
  readonly #archive: Archive;
  readonly #options: OperationOptions;
  readonly #deltas: Map<string, CatalogedDelta>;

  constructor(archive: Archive, cataloged: readonly CatalogedDelta[], options: OperationOptions) {
    [this.#archive, this.#options] = [archive, options];
    this.#deltas = new Map(cataloged.map((delta) => [formatDeltaName(delta), delta]));
  }

  /** In the order of their names. */
  get all(): CatalogedDelta[] {
    return [...this.#deltas.keys()].sort().map((name) => this.#deltas.get(name) as CatalogedDelta);
  }

  leadingTo(commit: Checksum): CatalogedDelta[] {
    return this.all.filter(({ to }) => to === commit);
  }

  /** Notices what others have added, replaced or removed. Without `byListing`, it does so only where that costs little. */
  async survey({ byListing }: { byListing: boolean }): Promise<void> {
    const archive = this.#archive;
    if (!byListing && !archive.directory) return;
    const found = await (byListing ? this.#listWithParts() : this.#listSuperblocks(archive.directory as string));
    for (const [key, delta] of this.#deltas) if (!found.has(key)) this.drop(delta);
    const doubtful = [...found].filter(([key, { version, partsSize }]) => {
      const known = this.#deltas.get(key);
      return version === null || known?.version !== version || known.partsSize !== (partsSize ?? known.partsSize);
    });
    await archive.inParallel(doubtful, ([, { name }]) => this.#read(name, { warns: true }));
  }

  /** Null unless it is there and whole. */
  find(name: DeltaName): Promise<Superblock | null> {
    return this.#read(name, { warns: false });
  }

  /** Its parts have been staged. */
  stage(superblock: Contents): void {
    this.#archive.endStep();
    this.#put(superblock);
  }

  drop(name: DeltaName): void {
    if (this.#deltas.delete(formatDeltaName(name))) this.changedTargets.add(name.to);
  }

  /** libostree checks only the signatures inside a superblock, so those of the deltas to these commits are brought up to date. */
  async updateSignatures(isTarget: (commit: Checksum) => boolean): Promise<void> {
    const archive = this.#archive;
    await archive.inParallel(
      this.all.filter(({ to }) => isTarget(to)),
      async (name) => {
        const commitMeta = await archive.read(ostreeObjectPath(name.to, 'commitmeta'));
        const superblock = commitMeta && (await this.#read(name, { warns: true }));
        if (superblock && !superblock.signed && !superblock.commitMeta?.equals(commitMeta))
          this.#put({ ...superblock, commitMeta });
      },
    );
  }

  /** For the catalog, once everything is flushed. */
  withVersions(): CatalogedDelta[] {
    const { versions } = this.#archive;
    const versionOf = (delta: CatalogedDelta): string | null =>
      delta.version ?? versions.get(superblockPath(delta)) ?? null;
    return this.all.map((delta) => ({ ...delta, version: versionOf(delta) }));
  }

  async #listWithParts(): Promise<Map<string, Found>> {
    const entries = await this.#archive.list('deltas');
    this.#archive.remember(entries);
    const partsSizes = new Map<string, number>();
    for (const { path, size } of entries.filter(({ path }) => /\/\d+$/.test(path)))
      partsSizes.set(dirname(path), (partsSizes.get(dirname(path)) ?? 0) + (size ?? 0));
    const found = new Map<string, Found>();
    for (const entry of entries) {
      const name = entry.path.endsWith('/superblock') && deltaOfFile(entry);
      if (name)
        found.set(formatDeltaName(name), {
          name,
          version: entry.version,
          partsSize: partsSizes.get(dirname(entry.path)) ?? 0,
        });
    }
    return found;
  }

  async #listSuperblocks(directory: string): Promise<Map<string, Found>> {
    const found = new Map<string, Found>();
    for (const name of listLocalDeltas(directory)) {
      const entry = await this.#archive.stat(superblockPath(name));
      if (entry) found.set(formatDeltaName(name), { name, version: entry.version });
    }
    return found;
  }

  async #read(name: DeltaName, { warns }: { warns: boolean }): Promise<Superblock | null> {
    const [archive, path] = [this.#archive, superblockPath(name)];
    try {
      const version = (await archive.stat(path))?.version ?? null;
      const bytes = await archive.read(path);
      if (!bytes) throw malformed('it has no superblock');
      const superblock = parseSuperblock(bytes);
      if (formatDeltaName(superblock) !== formatDeltaName(name)) throw malformed('its superblock is that of another');
      for (const { index, inline, size } of superblock.parts) {
        if (!inline && (await archive.size(`${deltaDirectory(name)}/${index}`)) !== size)
          throw malformed(`its part ${index} is missing or has the wrong size`);
      }
      this.#record(superblock, bytes, version);
      return superblock;
    } catch (error) {
      const damage = damageOf(error);
      if (warns) warn(this.#options, `leaving out ${describeDelta(name)}: ${damage}`);
      this.drop(name);
      return null;
    }
  }

  #put(superblock: Contents): void {
    const bytes = encodeSuperblock(superblock);
    this.#archive.put(superblockPath(superblock), bytes);
    this.#record(superblock, bytes, null);
  }

  #record({ from, to, parts, fallbacks }: Contents, bytes: Buffer, version: string | null): void {
    const partsSize = sum(parts, ({ inline, size }) => (inline ? 0 : size));
    const [key, digest] = [formatDeltaName({ from, to }), checksumOf(bytes)];
    if (this.#deltas.get(key)?.digest !== digest) this.changedTargets.add(to);
    const size = bytes.length + partsSize + sum(fallbacks, (file) => file.size);
    this.#deltas.set(key, { from, to, size, digest, version, partsSize });
  }
}

interface Found {
  name: DeltaName;
  /** Of its superblock. */
  version: string | null;
  partsSize?: number;
}
