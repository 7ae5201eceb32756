/* Packs an archive's small objects into bags, and lists for each commit the bags that cover it. */
import { setImmediate } from 'node:timers/promises';
import { inGroups } from '../concurrency.js';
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
import type { CommitTree } from '../formats/repository/commit-tree.js';
import { type OperationOptions, warn } from '../operation.js';
import { sum } from '../text.js';
import type { Archive } from './archive.js';
import { metadataBytes, objectsInPathOrder, type Placed } from './readers.js';
import { damageOf } from './storage/storage.js';

/** A larger object is worth a request of its own. */
const MAX_OBJECT_SIZE = 2 * MiB;
/** Each is unpacked in memory, to check it. */
const MAX_CONTENT_SIZE = 64 * MiB;
/** A bag with less than this share of its bytes in use is repacked by a prune. */
const MIN_LIVE_SHARE = 0.5;
/** With more objects than this that the archive had already and that have no bag, other refs' bags are searched for them. */
const MAX_REPACKED = 64;
const OBJECTS_AT_ONCE = 256;

export interface Covering {
  /** How many of the commit's objects this run has added. */
  newObjects: number;
  /** Other commits whose bags may hold the rest, the likeliest first. */
  neighbours: readonly Checksum[];
}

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

  /** Learns of the bags that these commits' lists name. They come oldest first. Without `verify`, only indexes are read. */
  async load(commits: readonly Checksum[], { verify }: { verify: boolean }): Promise<void> {
    const archive = this.#archive;
    const lists = new Map<Checksum, ListedBag[] | undefined>();
    await archive.inParallel(commits, async (commit) => {
      const path = bagListPath(commit);
      const read = (): Promise<ListedBag[] | undefined> =>
        archive.read(path).then((bytes) => bytes && parseBagList(bytes));
      lists.set(commit, await this.#tolerate(path, read));
    });
    const listed = commits.flatMap((commit) => lists.get(commit)?.toReversed() ?? []);
    const unknown = new Map(listed.filter(({ id }) => !this.#bags.has(id)).map((bag) => [bag.id, bag]));
    const indexes = new Map<Checksum, BagEntry[] | undefined>();
    await archive.inParallel([...unknown.values()], async (bag) =>
      indexes.set(bag.id, await this.#tolerate(bagPath(bag.id), () => this.#readIndex(bag, verify))),
    );
    for (const { id, kind, size } of unknown.values()) {
      const entries = indexes.get(id);
      if (entries) this.#adopt({ id, kind, size, entries });
      else this.#bags.set(id, null);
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
  async cover(commit: Checksum, { newObjects, neighbours }: Covering): Promise<Checksum[]> {
    const tree = await this.#archive.objects.tree(commit);
    const objects = objectsInPathOrder(tree);
    const isHomeless = ({ id }: Placed): boolean => !this.#homes.has(id);
    let homeless = await this.#smallAmong(tree, objects.filter(isHomeless));
    for (const neighbour of neighbours) {
      if (homeless.length - newObjects <= MAX_REPACKED) break;
      await this.load([neighbour], { verify: false });
      homeless = homeless.filter(isHomeless);
    }
    await this.#pack(
      tree,
      'directories',
      homeless.filter(({ type }) => type !== 'file'),
    );
    await this.#pack(
      tree,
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
    this.#archive.endStep();
    await this.#archive.stage(bagListPath(commit), encodeBagList(list));
    return list.map(({ id }) => id);
  }

  async #readIndex({ id, size, count }: ListedBag, verify: boolean): Promise<BagEntry[] | undefined> {
    const [archive, path] = [this.#archive, bagPath(id)];
    if (archive.directory && (await archive.size(path)) !== size) return undefined;
    const bytes = await (verify ? archive.read(path) : archive.readStart(path, bagIndexSize(count)));
    return bytes && (!verify || checksumOf(bytes) === id) ? parseBagIndex(bytes, size) : undefined;
  }

  async #smallAmong(tree: CommitTree, objects: Placed[]): Promise<Placed[]> {
    const { objects: reader } = this.#archive;
    const large = new Set<Placed>();
    await this.#archive.inParallel(objects, async (object) => {
      const { id, type } = object;
      const size = type === 'file' ? (await reader.header(id)).size : metadataBytes(tree, id).length;
      // Only a file that is near the limit is worth asking about.
      const served =
        type === 'file' && (this.#archive.directory || size > MAX_OBJECT_SIZE / 2) ? await reader.servedSize(id) : size;
      if (served > MAX_OBJECT_SIZE || size > MAX_CONTENT_SIZE) large.add(object);
    });
    return objects.filter((object) => !large.has(object));
  }

  async #pack(tree: CommitTree, kind: BagKind, objects: Placed[]): Promise<void> {
    const archive = this.#archive;
    let [batch, size]: [Parameters<typeof encodeBag>[0][number][], number] = [[], 0];
    const finish = (): void => {
      if (batch.length === 0) return;
      const bytes = encodeBag(batch);
      const id = checksumOf(bytes);
      archive.put(bagPath(id), bytes);
      this.#adopt({ id, kind, size: bytes.length, entries: parseBagIndex(bytes, bytes.length) });
      this.made++;
      [batch, size] = [[], 0];
    };
    for (const group of inGroups(objects, OBJECTS_AT_ONCE)) {
      if (kind === 'files')
        await archive.objects.prefetch(
          group.map(({ id }) => id),
          'content',
        );
      for (const { id, type } of group) {
        // A bag never changes, so damage that got into one would outlive its repair. Both readers check.
        const file = type === 'file' ? await archive.objects.fileObject(id) : null;
        const bytes = file?.served ?? metadataBytes(tree, id);
        batch.push({ id, bytes, contentSize: (file?.content ?? bytes).length });
        size += bytes.length;
        if (size + bagIndexSize(batch.length) >= BAG_SIZE) finish();
      }
      // Timers must get their turn, since one of them keeps a bucket's lock.
      await setImmediate();
    }
    finish();
  }

  #adopt(bag: Bag): void {
    this.#bags.delete(bag.id);
    this.#bags.set(bag.id, bag);
    for (const { id } of bag.entries) if (!this.#homes.has(id)) this.#homes.set(id, bag);
  }

  async #tolerate<T>(path: string, read: () => Promise<T>): Promise<T | undefined> {
    try {
      return await read();
    } catch (error) {
      warn(this.#options, `replacing ${path}: ${damageOf(error)}`);
      return undefined;
    }
  }
}
