/* What refs keep alive, by the rules of composefs-rs, so that either program's gc is safe for the other's data. */
import { damaged, withContext } from '../errors.js';
import { imageObjects } from '../formats/erofs/reader.js';
import type { VerityDigest } from '../formats/ids.js';
import { LINK_KINDS, type LinkKind, listEntryNames, listRefNames, readEntry, readRef, readStream } from './links.js';
import { readObject } from './objects.js';
import type { Repository } from './repository.js';

export interface Root {
  kind: LinkKind;
  ref: string;
}

export function listRoots(repository: Repository): Root[] {
  return LINK_KINDS.flatMap((kind) => listRefNames(repository, kind).map((ref) => ({ kind, ref })));
}

export class Reachability {
  readonly live: Set<VerityDigest> = new Set();
  readonly #repository: Repository;
  /** Only a stream that has an entry is followed. Any other named ref is a leaf. */
  readonly #streams: Set<VerityDigest>;
  readonly #walked: Record<LinkKind, Set<VerityDigest>> = { streams: new Set(), images: new Set() };

  constructor(repository: Repository, streams: Iterable<VerityDigest>) {
    this.#repository = repository;
    this.#streams = new Set(streams);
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

  #walkImage(image: VerityDigest): void {
    if (this.#walked.images.has(image)) return;
    this.#walked.images.add(image);
    this.live.add(image);
    for (const digest of imageObjects(readObject(this.#repository, image), this.#repository.algorithm))
      this.live.add(digest);
  }

  #walkStream(first: VerityDigest): void {
    const pending = [first];
    for (let stream = pending.pop(); stream; stream = pending.pop()) {
      if (this.#walked.streams.has(stream)) continue;
      this.#walked.streams.add(stream);
      this.live.add(stream);
      const { objectRefs, namedRefs } = readStream(this.#repository, stream);
      for (const digest of objectRefs) this.live.add(digest);
      for (const digest of namedRefs.values()) {
        this.live.add(digest);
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
