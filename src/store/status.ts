/* `status`: what is stored, mounted and booted. It asks no server, writes nothing, and reads no tree. */
import { problemOf } from '../errors.js';
import type { Checksum, VerityDigest } from '../formats/ids.js';
import { type Commit, metadataText } from '../formats/ostree/commit.js';
import type { Part } from '../formats/ostree/partial-commit.js';
import { partOf } from '../formats/ostree/partial-commit.js';
import type { Signer } from '../formats/ostree/signatures.js';
import { type OperationOptions, warn } from '../operation.js';
import { readCommit } from './commits.js';
import { bootedImage, bootRef, kernelArgument, listPreparedImages } from './in-use/boot.js';
import { listMounts, type RepositoryMount } from './in-use/list.js';
import { heldPins } from './in-use/pins.js';
import { hasLostServer, hasUpper, isFuse } from './in-use/table.js';
import {
  commitOf,
  isAbandoned,
  isServed,
  isStored,
  keyOf,
  listPending,
  type PendingCommit,
  type Progress,
  readProgress,
} from './pending.js';
import type { EndOfLife } from './refs/end-of-life.js';
import { endOfLifeOf, recordedPull } from './refs/end-of-life.js';
import { DEFAULT_GENERATIONS, listGenerations } from './refs/generations.js';
import { readCommitRecord, readRefRecord } from './refs/records.js';
import { currentCommit, listCommitRefs, readRefCommit } from './refs/ref-names.js';
import { commitOfImage } from './refs/revisions.js';
import type { Repository } from './repository.js';
import { type InterruptedPull, listInterruptedPulls } from './write/staging.js';

/** A commit's version and time. Both are null if the commit cannot be read. */
export interface Version {
  version: string | null;
  /** In Unix seconds. */
  timestamp: number | null;
}

export interface RefStatus extends Version {
  name: string;
  /** Null if the ref is damaged. */
  commit: Checksum | null;
  signers: Signer[];
  endOfLife: EndOfLife | null;
  /** Set if the ref has only some paths of a commit. */
  partOf: Part | null;
}

/** An image that is in use, and how it stands to its ref. */
export interface ImageStatus extends Version {
  image: VerityDigest;
  commit: Checksum | null;
  ref: string | null;
  /** Whether the ref now has another commit. */
  outdated: boolean;
}

export interface MountStatus extends ImageStatus {
  target: string;
  /** Whether the kernel refuses a file that does not match the image. */
  verity: boolean;
  writable: boolean;
  fuse: boolean;
  /** Whether its server has gone, so that its files cannot be read: for an on-demand mount, those that have not arrived. */
  dead: boolean;
}

export interface BootStatus extends ImageStatus {
  argument: string;
}

/** A commit that is or was mounted on demand, and has not all arrived. */
export interface PendingStatus extends Progress {
  ref: string;
  commit: Checksum;
  /** Whether a server is running for it. */
  serving: boolean;
}

/** A commit that no ref has now, but that gc keeps. */
export interface KeptCommit {
  commit: Checksum;
  /** An earlier generation is kept as far as gc's `keep` says; this goes by the default. */
  reasons: ('earlier' | 'mounted' | 'boot')[];
}

export interface StoreStatus {
  path: string;
  sealed: boolean;
  refs: RefStatus[];
  mounts: MountStatus[];
  booted: BootStatus | null;
  /** By `prepareBoot` or `deploy`. */
  prepared: BootStatus[];
  onDemand: PendingStatus[];
  interruptedPulls: InterruptedPull[];
  kept: KeptCommit[];
}

/** The caller holds the lock. */
export function readStatus(repository: Repository, options: OperationOptions): StoreStatus {
  const report = new StatusReport(repository, options);
  const booted = bootedImage(repository);
  return {
    path: repository.path,
    sealed: repository.sealed,
    refs: report.refs,
    mounts: listMounts(repository).map((mount) => report.onMount(mount)),
    booted: booted && report.onBoot(booted),
    prepared: listPreparedImages(repository).map((image) => report.onBoot(image)),
    onDemand: report.pending.map((pending) => ({
      ref: pending.name,
      commit: pending.commit,
      ...readProgress(repository, keyOf(pending)),
      serving: isServed(repository, keyOf(pending)),
    })),
    interruptedPulls: listInterruptedPulls(repository),
    kept: report.kept(),
  };
}

class StatusReport {
  readonly refs: RefStatus[];
  readonly pending: PendingCommit[];
  readonly #repository: Repository;
  readonly #options: OperationOptions;
  readonly #reasons = new Map<Checksum, Set<KeptCommit['reasons'][number]>>();

  constructor(repository: Repository, options: OperationOptions) {
    this.#repository = repository;
    this.#options = options;
    this.pending = listPending(repository).filter(({ commit }) => !isStored(repository, commit));
    this.refs = listCommitRefs(repository).map((name) => {
      const commit = currentCommit(repository, name);
      const { signers } = commit ? readCommitRecord(repository, commit) : { signers: [] };
      return { name, commit, ...this.#describe(commit), signers };
    });
  }

  onMount({ entry, image, record }: RepositoryMount): MountStatus {
    const fuse = isFuse(entry);
    const commit = record ? record.commit : commitOfImage(this.#repository, image);
    if (!this.#pendingOf(commit)) this.#keep(commit, 'mounted');
    return {
      target: entry.target,
      ...this.#onImage(image, commit, record ? record.ref : this.#refOf(commit)),
      verity: fuse ? this.#repository.sealed : entry.options.includes('verity=require'),
      writable: entry.options[0] === 'rw' && entry.isFilesystemWritable && hasUpper(entry),
      fuse,
      dead: hasLostServer(entry) || isAbandoned(this.#repository, record),
    };
  }

  onBoot(image: VerityDigest): BootStatus {
    const repository = this.#repository;
    const commit = readRefCommit(repository, bootRef(image)) ?? commitOfImage(repository, image);
    this.#keep(commit, 'boot');
    return { ...this.#onImage(image, commit, this.#refOf(commit)), argument: kernelArgument(repository, image) };
  }

  /** The commits that gc keeps. Call it last, since the other methods collect reasons. A pin also covers mounts in other namespaces, and files that are still open after an unmount. */
  kept(): KeptCommit[] {
    const repository = this.#repository;
    for (const { name } of this.refs)
      for (const { commit } of listGenerations(repository, name).slice(0, DEFAULT_GENERATIONS))
        this.#keep(commit, 'earlier');
    for (const pin of heldPins(repository)) this.#keep(readRefCommit(repository, pin) ?? null, 'mounted');
    const current = new Set(this.refs.map(({ commit }) => commit));
    return [...this.#reasons].flatMap(([commit, reasons]) =>
      current.has(commit) ? [] : { commit, reasons: [...reasons] },
    );
  }

  #keep(commit: Checksum | null, reason: KeptCommit['reasons'][number]): void {
    if (commit) this.#reasons.set(commit, (this.#reasons.get(commit) ?? new Set()).add(reason));
  }

  #onImage(image: VerityDigest, commit: Checksum | null, ref: string | null): ImageStatus {
    const { version, timestamp } = this.#describe(commit);
    const latest = this.refs.find(({ name }) => name === ref)?.commit;
    const outdated = Boolean(latest) && latest !== commit && latest !== this.#pendingOf(commit)?.previous;
    return { ref, commit, image, version, timestamp, outdated };
  }

  #pendingOf(id: Checksum | null): PendingCommit | undefined {
    return this.pending.find(({ commit }) => commit === id);
  }

  #readCommit(id: Checksum): Commit {
    const pending = this.#pendingOf(id);
    return pending ? commitOf(pending).commit : readCommit(this.#repository, id);
  }

  /** Guesses the ref of a mount that has no record: one that has the commit, or else one that had it. */
  #refOf(commit: Checksum | null): string | null {
    const had = ({ name }: RefStatus): boolean =>
      listGenerations(this.#repository, name).some((generation) => generation.commit === commit) ||
      readRefRecord(this.#repository, name).rolledBack.some((id) => id === commit);
    return commit && ((this.refs.find((ref) => ref.commit === commit) ?? this.refs.find(had))?.name ?? null);
  }

  #describe(id: Checksum | null): Version & Pick<RefStatus, 'endOfLife' | 'partOf'> {
    try {
      if (id) {
        const commit = this.#readCommit(id);
        const version = metadataText(commit, 'version') ?? null;
        return {
          version,
          timestamp: Number(commit.timestamp),
          endOfLife: endOfLifeOf(
            this.#repository,
            commit,
            recordedPull(readCommitRecord(this.#repository, id), commit),
          ),
          partOf: partOf(commit),
        };
      }
    } catch (error) {
      warn(this.#options, problemOf(error));
    }
    return { version: null, timestamp: null, endOfLife: null, partOf: null };
  }
}
