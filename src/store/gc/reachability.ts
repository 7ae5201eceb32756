/* What refs keep alive, by the rules of composefs-rs, so that either program's gc is safe for the other's data. */
import { damaged, ifPossible, withContext } from '../../errors.js';
import { IdSet } from '../../formats/byte-sets.js';
import { addImageObjects } from '../../formats/erofs/reader.js';
import type { VerityDigest } from '../../formats/ids.js';
import { DIGEST_SIZE } from '../../formats/ids.js';
import { releaseMemory } from '../../native/mapping.js';
import { imagesIn } from '../commit-images.js';
import { commitEntry, commitOfEntry } from '../commits.js';
import { listMounts } from '../in-use/list.js';
import { LINK_KINDS, type LinkKind, listEntryNames, listRefNames, readEntry, readRef, readStream } from '../links.js';
import { withObject } from '../objects.js';
import type { Repository } from '../repository.js';

export interface Root {
  kind: LinkKind;
  ref: string;
}

/** From the repository's root. */
export function rootPath({ kind, ref }: Root): string {
  return `${kind}/refs/${ref}`;
}

export function listRoots(repository: Repository): Root[] {
  return LINK_KINDS.flatMap((kind) => listRefNames(repository, kind).map((ref) => ({ kind, ref })));
}

export class Reachability {
  readonly live: IdSet;
  readonly #repository: Repository;
  /** Only a stream that has an entry is followed. Any other named ref is a leaf. */
  readonly #streams: Set<VerityDigest>;
  readonly #walked: Record<LinkKind, Set<VerityDigest>> = { streams: new Set(), images: new Set() };

  constructor(repository: Repository, entries: readonly Entry[]) {
    this.live = new IdSet(DIGEST_SIZE[repository.algorithm]);
    this.#repository = repository;
    this.#streams = new Set(entries.filter(({ kind }) => kind === 'streams').map(({ digest }) => digest));
  }

  /** Throws, naming the ref, if anything that has to be read cannot be. */
  addRoot({ kind, ref }: Root): void {
    try {
      const entry = readRef(this.#repository, kind, ref);
      if (entry === undefined) return;
      const digest = readEntry(this.#repository, kind, entry);
      if (!digest) throw damaged(`its entry ${kind}/${entry} is missing`);
      if (kind === 'streams') this.#walkStream(digest);
      else this.#walkImage(digest);
    } catch (error) {
      throw withContext(error, `cannot read ${kind}/refs/${ref}`);
    }
  }

  /** Call last. A mount made through a read-only view, on a full disk or by another program has no pin. */
  addMounted(entries: readonly Entry[], isMounted: (image: VerityDigest) => boolean): void {
    // Its image may have been built for that mount alone.
    const recorded = new Set(
      listMounts(this.#repository).map(({ record }) => record?.commit && commitEntry(record.commit)),
    );
    for (const { name, digest } of entries) if (recorded.has(name)) this.#walkStream(digest);
    const dead = entries.filter(({ digest }) => !this.live.hasHex(digest));
    const mounted = new Set(
      dead.filter(({ kind, digest }) => kind === 'images' && isMounted(digest)).map(({ digest }) => digest),
    );
    for (const { name, digest } of mounted.size > 0 ? dead : []) {
      ifPossible(() => {
        const images = commitOfEntry(name) ? imagesIn(readStream(this.#repository, digest).namedRefs) : [];
        if (images.some((image) => mounted.has(image))) this.#walkStream(digest);
      });
    }
    for (const image of mounted) {
      try {
        if (!this.live.hasHex(image)) this.#walkImage(image);
      } catch (error) {
        throw withContext(error, `cannot read the mounted image ${image}`);
      }
    }
  }

  #walkImage(image: VerityDigest): void {
    if (this.#walked.images.has(image)) return;
    this.#walked.images.add(image);
    this.live.addHex(image);
    withObject(this.#repository, image, (bytes) => addImageObjects(bytes, this.#repository.algorithm, this.live));
  }

  #walkStream(first: VerityDigest): void {
    const pending = [first];
    for (let stream = pending.pop(); stream; stream = pending.pop()) {
      if (this.#walked.streams.has(stream)) continue;
      this.#walked.streams.add(stream);
      this.live.addHex(stream);
      const { objectRefs, namedRefs, body } = readStream(this.#repository, stream);
      releaseMemory(body);
      this.live.addAll(objectRefs);
      for (const digest of namedRefs.values()) {
        this.live.addHex(digest);
        if (this.#streams.has(digest)) pending.push(digest);
      }
    }
  }
}

export interface Entry {
  kind: LinkKind;
  name: string;
  digest: VerityDigest;
}

/** Throws if something among them is not a link to an object. */
export function listEntries(repository: Repository, include: (name: string) => boolean = () => true): Entry[] {
  return LINK_KINDS.flatMap((kind) =>
    listEntryNames(repository, kind)
      .filter(include)
      .flatMap((name) => {
        const digest = readEntry(repository, kind, name);
        return digest ? { kind, name, digest } : [];
      }),
  );
}
