/* Packs an archive's small objects into bags, and lists for each commit the bags that cover it. */
import { problemOf } from '../errors.js';
import {
  BAG_SIZE,
  type BagEntry,
  type BagKind,
  bagIndexSize,
  bagListPath,
  bagPath,
  encodeBag,
  encodeBagList,
  type ListedBag,
  parseBagIndex,
  parseBagList,
  usedBits,
} from '../formats/bags.js';
import { type Checksum, checksumOf } from '../formats/ids.js';
import { MiB } from '../formats/limits.js';
import { ostreeObjectPath } from '../formats/ostree/names.js';
import { storedFileSize } from '../formats/repository/stored-object.js';
import { type OperationOptions, warn } from '../operation.js';
import { sum } from '../text.js';
import type { Archive } from './archive.js';
import { objectsInPathOrder, type Placed } from './readers.js';

/** A larger object is worth a request of its own. */
const MAX_OBJECT_SIZE = 2 * MiB;
/** Each is unpacked in memory, to check it. */
const MAX_CONTENT_SIZE = 64 * MiB;
/** A bag with less than this share of its bytes in use is repacked by a prune. */
const MIN_LIVE_SHARE = 0.5;

interface Bag {
  id: Checksum;
  kind: BagKind;
  size: number;
  entries: BagEntry[];
}

export class BagPacker {
  /** How many bags this run has made. */
  made = 0;
  readonly #archive: Archive;
  readonly #options: OperationOptions;
  /** Oldest first. Null for one that cannot be used. */
  readonly #bags = new Map<Checksum, Bag | null>();
  readonly #homes = new Map<Checksum, Bag>();
  /** By the oldest version that uses each, which a repacked bag keeps. */
  readonly #listed = new Set<Bag>();

  constructor(archive: Archive, options: OperationOptions) {
    this.#archive = archive;
    this.#options = options;
  }

  /** Learns of the bags that these commits' lists name. They come oldest first. */
  load(commits: readonly Checksum[]): void {
    for (const commit of commits) {
      const list = this.#tolerate(bagListPath(commit), (bytes) => parseBagList(bytes)) ?? [];
      for (const { id, kind, size } of list.toReversed()) {
        if (this.#bags.has(id)) continue;
        const entries =
          this.#archive.size(bagPath(id)) === size &&
          this.#tolerate(bagPath(id), (bytes) => checksumOf(bytes) === id && parseBagIndex(bytes, size));
        if (entries) this.#adopt({ id, kind, size, entries });
        else this.#bags.set(id, null);
      }
    }
  }

  /** Forgets the bags that are mostly dead, so that `cover` packs what lives in them again, under new names. */
  dropMostlyDead(isLive: (id: Checksum) => boolean): void {
    for (const bag of this.#bags.values()) {
      if (
        !bag ||
        sum(bag.entries, ({ id, length }) => (isLive(id) ? length : 0)) >=
          MIN_LIVE_SHARE * sum(bag.entries, ({ length }) => length)
      )
        continue;
      this.#bags.set(bag.id, null);
      for (const { id } of bag.entries) if (this.#homes.get(id) === bag) this.#homes.delete(id);
    }
  }

  /** Stages bags for whatever of a commit has none, and then its list. Returns the bags in that list. */
  cover(commit: Checksum): Checksum[] {
    const objects = objectsInPathOrder(this.#archive.tree(commit));
    const homeless = objects.filter(({ id }) => !this.#homes.has(id));
    this.#pack(
      'directories',
      homeless.filter(({ type }) => type !== 'file'),
    );
    this.#pack(
      'files',
      homeless.filter(({ type }) => type === 'file'),
    );

    const wanted = new Set(objects.map(({ id }) => id));
    const inUse = new Set(objects.map(({ id }) => this.#homes.get(id)));
    for (const bag of this.#bags.values()) if (bag && inUse.has(bag)) this.#listed.add(bag);
    const list = [...this.#listed]
      .reverse()
      .filter((bag) => inUse.has(bag))
      .map((bag): ListedBag => {
        const used = bag.entries.map(({ id }) => wanted.has(id) && this.#homes.get(id) === bag);
        return { id: bag.id, kind: bag.kind, size: bag.size, count: used.length, used: usedBits(used) };
      });
    this.#archive.stage(bagListPath(commit), encodeBagList(list));
    return list.map(({ id }) => id);
  }

  #pack(kind: BagKind, objects: Placed[]): void {
    const archive = this.#archive;
    let [batch, size]: [Parameters<typeof encodeBag>[0][number][], number] = [[], 0];
    const finish = (): void => {
      if (batch.length === 0) return;
      const bytes = encodeBag(batch);
      const id = checksumOf(bytes);
      archive.stage(bagPath(id), bytes);
      this.#adopt({ id, kind, size: bytes.length, entries: parseBagIndex(bytes, bytes.length) });
      this.made++;
      [batch, size] = [[], 0];
    };
    for (const { id, type } of objects) {
      const path = ostreeObjectPath(id, type === 'file' ? 'filez' : type);
      if ((archive.size(path) ?? 0) > MAX_OBJECT_SIZE) continue;
      if (type === 'file' && archive.header(id).size > MAX_CONTENT_SIZE) continue;
      // A bag never changes, so damage that got into one would outlive its repair.
      if (type === 'file') archive.content(id);
      const bytes = archive.read(path) as Buffer;
      batch.push({
        id,
        bytes,
        contentSize: type === 'file' ? storedFileSize({ data: bytes, digest: null }) : bytes.length,
      });
      size += bytes.length;
      if (size + bagIndexSize(batch.length) >= BAG_SIZE) finish();
    }
    finish();
  }

  #adopt(bag: Bag): void {
    this.#bags.delete(bag.id);
    this.#bags.set(bag.id, bag);
    for (const { id } of bag.entries) if (!this.#homes.has(id)) this.#homes.set(id, bag);
  }

  #tolerate<T>(path: string, parse: (bytes: Buffer) => T): T | undefined {
    try {
      const bytes = this.#archive.read(path);
      return bytes && parse(bytes);
    } catch (error) {
      warn(this.#options, `replacing ${path}: ${problemOf(error)}`);
      return undefined;
    }
  }
}
