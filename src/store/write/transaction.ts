/*
 * Every addition to a repository, in the order that survives a power cut:
 *
 *   stage files, sync, rename them into objects/, sync, make entries, sync those, swap refs, sync those
 *
 * So a name in objects/ always has its content, an entry its objects, and a ref its entry.
 * The caller holds the repository's lock throughout.
 */
import { closeSync, mkdirSync, openSync, readFileSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { ifPresent } from '../../errors.js';
import type { VerityDigest } from '../../formats/ids.js';
import { MiB } from '../../formats/limits.js';
import { moveFiles, syncFilesystem, syncPath } from '../../native/files.js';
import { hashFiles } from '../../native/hashing.js';
import type { IngestSpec } from '../../native/ingest.js';
import { entryLink, isCurrent, type Link, type LinkKind, streamRefLink } from '../links.js';
import { isSealedAs, objectPath, objectsPath } from '../objects.js';
import { checkWritable, type Repository } from '../repository.js';
import { stateDirectory } from '../state.js';
import { Ingest } from './ingest.js';
import { type Reserve, SpaceGuard } from './space.js';
import { claimStaging, removeStaging, type StagingFolder } from './staging.js';

/** Syncing in the background this often lets the disk work while the network does. */
const WRITEBACK_INTERVAL = 32 * MiB;

export class Transaction {
  readonly repository: Repository;
  readonly staging: StagingFolder;
  readonly space: SpaceGuard;
  readonly ingest: Ingest = new Ingest();
  readonly #staged = new Map<VerityDigest, string>();
  readonly #wanted = new Set<VerityDigest>();
  readonly #entries: Link[] = [];
  readonly #refs: Link[] = [];
  readonly #files = new Map<string, Buffer>();
  /** Keeps this run's file names apart from those an earlier run left. */
  readonly #prefix = Math.random().toString(36).slice(2, 10);
  #serial = 0;
  #unsynced = 0;
  /** A sync reports the write errors since its descriptor was opened, even those that another sync has reported. */
  readonly #syncErrorFd: number;
  /** Each is null when it is not running. One that fails stays, and fails all that waits for it. */
  #writeback: Promise<void> | null = null;
  #moving: Promise<void> | null = null;
  #renamed = false;

  constructor(repository: Repository, resumeKey?: string, reserve: Reserve = 0) {
    checkWritable(repository);
    this.space = new SpaceGuard(repository.path, reserve);
    this.repository = repository;
    this.staging = claimStaging(repository, resumeKey);
    this.#syncErrorFd = openSync(this.staging.path, 'r');
  }

  /** A name in the staging folder that nothing has. */
  newPath(): string {
    return `${this.staging.path}/${this.#prefix}-${this.#serial++}`;
  }

  /** How to ingest a file into this transaction. Pass the result to `register` once it is known to be good. */
  specFor(size: number, header: Uint8Array | null, deflated: boolean, inline = false): IngestSpec {
    const { algorithm, sealed } = this.repository;
    return { path: inline ? null : this.newPath(), header, size, deflated, algorithm, seal: sealed };
  }

  /** Records a staged file. It reaches `objects/` only if `keep` names it. */
  register(digest: VerityDigest, path: string, size: number): void {
    // The first copy stays, since a sync may already have vouched for it.
    if (!this.#staged.has(digest)) this.#staged.set(digest, path);
    this.#unsynced += size;
    if (this.#unsynced < WRITEBACK_INTERVAL || this.#writeback) return;
    this.#unsynced = 0;
    this.#writeback = syncFilesystem(this.repository.path).then(() => {
      this.#writeback = null;
    });
    this.#writeback.catch(() => {});
  }

  /** Where an object can be read now. Not while a flush is running. */
  pathOf(digest: VerityDigest): string {
    return this.#staged.get(digest) ?? objectPath(this.repository, digest);
  }

  /** A digest that was not staged here is taken to be in the repository already. */
  keep(digest: VerityDigest): void {
    if (this.#staged.has(digest)) this.#wanted.add(digest);
  }

  async addObject(bytes: Buffer): Promise<VerityDigest> {
    const spec = this.specFor(bytes.length, null, false);
    const { digest } = await this.ingest.whole(spec, bytes);
    this.register(digest, spec.path as string, 0);
    this.keep(digest);
    return digest;
  }

  setEntry(kind: LinkKind, name: string, digest: VerityDigest): void {
    this.#entries.push(entryLink(kind, name, digest));
  }

  /** Replaces a file under `cfstore/`, before any ref moves. */
  setFile(folder: string, name: string, content: Buffer): void {
    const path = join(stateDirectory(this.repository.path, folder), name);
    if (!ifPresent(() => readFileSync(path))?.equals(content)) this.#files.set(path, content);
  }

  /** Refs are swapped in the order they were set. */
  setRef(name: string, entry: string): void {
    this.#refs.push(streamRefLink(name, entry));
  }

  /** Starts to move the kept objects into place. `commit` waits for that, and reports its failure. */
  flush(): void {
    const digests = [...this.#wanted];
    this.#wanted.clear();
    if (digests.length === 0) return;
    // With nothing to wait for, it is under way before the caller's next long computation.
    const moves = this.#moving?.then(() => this.#publish(digests)) ?? this.#publish(digests);
    const moving: Promise<void> = moves.then(() => {
      if (this.#moving === moving) this.#moving = null;
    });
    this.#moving = moving;
    moving.catch(() => {});
  }

  /** Resolves once objects have stopped moving. */
  async settled(): Promise<void> {
    await this.#moving;
  }

  async commit(): Promise<void> {
    this.flush();
    await this.#moving;
    await this.#writeback;
    const entries = this.#entries.splice(0).filter((link) => !isCurrent(this.repository, link));
    const refs = this.#refs.splice(0).filter((link) => !isCurrent(this.repository, link));
    // All are made before any is placed, so that a full disk cannot stop the swaps halfway.
    const prepared = [
      [...this.#files].map(([path, content]) => this.#prepareFile(path, content)),
      ...[entries, refs].map((links) => links.map((link) => this.#prepareLink(link))),
    ];
    this.#files.clear();
    if (this.#renamed || entries.length > 0) await syncFilesystem(this.repository.path);
    // The ref may name an entry that another process has made and not yet synced.
    else if (refs.length > 0)
      for (const path of [this.staging.path, join(this.repository.path, 'streams')]) syncPath(path);
    this.#renamed = false;

    for (const moves of prepared) {
      for (const [from, to] of moves) renameSync(from, to);
      for (const directory of new Set(moves.map(([, to]) => dirname(to)))) syncPath(directory);
    }
  }

  /** Removes the staging folder, unless a later run is to resume from it. */
  async close({ keepStaging }: { keepStaging: boolean }): Promise<void> {
    try {
      await this.ingest.idle();
      await Promise.allSettled([this.#moving, this.#writeback]);
      if (!(keepStaging && this.staging.resumable)) await removeStaging(this.staging.path);
    } finally {
      closeSync(this.#syncErrorFd);
      this.staging.release();
    }
  }

  #prepareFile(to: string, content: Buffer): [from: string, to: string] {
    const from = this.newPath();
    writeFileSync(from, content, { flush: true });
    return [from, to];
  }

  #prepareLink({ path, target }: Link): [from: string, to: string] {
    const [from, to] = [this.newPath(), join(this.repository.path, path)];
    mkdirSync(dirname(to), { recursive: true });
    symlinkSync(target, from);
    return [from, to];
  }

  async #publish(wanted: VerityDigest[]): Promise<void> {
    const digests = wanted.filter((digest) => this.#staged.has(digest));
    const root = objectsPath(this.repository);
    // Objects hold the content of files that only root may read in the image.
    mkdirSync(root, { recursive: true, mode: 0o700 });
    for (const prefix of new Set(digests.map((digest) => digest.slice(0, 2))))
      mkdirSync(`${root}/${prefix}`, { recursive: true });

    this.#renamed = true;
    this.#unsynced = 0;
    const errors = await moveFiles(
      digests.map((digest) => this.pathOf(digest)),
      digests.map((digest) => objectPath(this.repository, digest)),
      this.#syncErrorFd,
    );
    const failure = errors.find((error) => error && error.code !== 'EEXIST');
    if (failure) throw failure;
    await this.#replaceDamaged(digests.filter((_, index) => errors[index]));
    for (const digest of digests) this.#staged.delete(digest);
  }

  /** An object that already exists stays, unless it is the very damage that made us fetch it again. */
  async #replaceDamaged(existing: VerityDigest[]): Promise<void> {
    const { repository } = this;
    const requests = existing.map((digest) => ({ path: objectPath(repository, digest) }));
    const results = await hashFiles(requests, repository.algorithm);
    existing.forEach((digest, index) => {
      const path = objectPath(repository, digest);
      const result = results[index];
      if (result && 'digest' in result && result.digest === digest && (!repository.sealed || isSealedAs(path, digest)))
        return;
      if (result instanceof Error && result.code === 'EINVAL') rmSync(path, { recursive: true });
      renameSync(this.pathOf(digest), path);
    });
  }
}

/** Commits what `work` adds. If it throws, nothing is left behind. */
export async function transact<T>(
  repository: Repository,
  work: (transaction: Transaction) => T | Promise<T>,
): Promise<T> {
  const transaction = new Transaction(repository);
  try {
    const result = await work(transaction);
    await transaction.commit();
    return result;
  } finally {
    await transaction.close({ keepStaging: false });
  }
}
