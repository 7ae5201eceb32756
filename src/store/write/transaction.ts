/*
 * Every addition to a repository, in the order that survives a power cut:
 *
 *   stage files, sync, rename them into objects/, sync, make entries, sync those, swap refs, sync those
 *
 * So a name in objects/ always has its content, an entry its objects, and a ref its entry.
 * The caller holds the repository's lock throughout.
 */

import { closeSync, openSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { IdSet } from '../../formats/byte-sets.js';
import type { VerityDigest } from '../../formats/ids.js';
import type { Encoding } from '../../formats/output.js';
import type { Owner } from '../../native/addon.js';
import { syncFilesystem, syncPath } from '../../native/files.js';
import { hashEach } from '../../native/hashing.js';
import type { IngestSpec } from '../../native/ingest.js';
import { MemoryBudget } from '../../native/memory-budget.js';
import { moveObjects } from '../../native/mover.js';
import { asOwnerOf, foreignOwnerOf } from '../../native/owner.js';
import type { Reserve } from '../../options/kinds.js';
import { entryLink, isCurrent, type Link, type LinkKind, refLink } from '../links.js';
import { isSealedAs, objectPath, objectsPath } from '../objects.js';
import { checkWritable, type Repository } from '../repository.js';
import { makeFolder, PRIVATE_FOLDER, readStateFile, statePath } from '../state.js';
import { accessPath } from '../writable.js';
import { Ingest } from './ingest.js';
import { SpaceGuard } from './space.js';
import { StagedObjects } from './staged-objects.js';
import { claimStaging, removeStaging, type StagingFolder } from './staging.js';

export class Transaction {
  readonly repository: Repository;
  readonly staging: StagingFolder;
  readonly space: SpaceGuard;
  readonly memory: MemoryBudget;
  readonly ingest: Ingest;
  readonly #staged: StagedObjects;
  readonly #owner: Owner | null;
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

  constructor(
    repository: Repository,
    resumeKey?: string,
    reserve: Reserve | null = 0,
    memory: MemoryBudget = new MemoryBudget(),
  ) {
    checkWritable(repository);
    this.memory = memory;
    this.ingest = new Ingest(memory);
    this.space = new SpaceGuard(repository, reserve, () => this.ingest.openFiles);
    this.repository = repository;
    this.#staged = new StagedObjects(repository.algorithm);
    this.staging = claimStaging(repository, resumeKey);
    this.#owner = foreignOwnerOf(this.staging.path);
    this.#syncErrorFd = openSync(this.staging.path, 'r');
  }

  /** A name in the staging folder that nothing has. */
  newPath(): string {
    return `${this.staging.path}/${this.#prefix}-${this.#serial++}`;
  }

  /** How to ingest a file into this transaction. Pass the result to `register` once it is known to be good. */
  specFor(size: number, header: Uint8Array | null, deflated: boolean, inline = false): IngestSpec {
    const { algorithm, sealed } = this.repository;
    return {
      path: inline ? null : this.newPath(),
      header,
      size,
      deflated,
      algorithm,
      seal: sealed,
      owner: this.#owner,
    };
  }

  /** Records a staged file. It reaches `objects/` only if `keep` names it. */
  register(digest: VerityDigest, path: string, size: number): void {
    this.#staged.add(digest, path.slice(this.staging.path.length + 1));
    this.noteWritten(this.space.heldUntilSynced(size));
  }

  /** Syncs in the background now and then. The disk then works while the network does, and its cache can be dropped. */
  noteWritten(bytes: number): void {
    this.#unsynced += bytes;
    if (this.#unsynced < this.memory.shareFor('unsynced') || this.#writeback) return;
    this.#unsynced = 0;
    this.#writeback = syncFilesystem(this.repository.path).then(() => {
      this.#writeback = null;
    });
    this.#writeback.catch(() => {});
  }

  /** Where an object can be read now. Not while a flush is running. */
  pathOf(digest: VerityDigest): string {
    const name = this.#staged.nameOf(this.#staged.digests.findHex(digest));
    return name ? `${this.staging.path}/${name}` : objectPath(this.repository, digest);
  }

  /** Takes members of a set of digests. One that was not staged here is taken to be in the repository already. */
  keep(wanted: IdSet, members: Int32Array): void {
    const { digests } = this.#staged;
    for (let index = 0; index < members.length; index++)
      this.#staged.keep(digests.findMember(wanted, members[index] as number));
  }

  /** The same for one. */
  keepOne(digest: VerityDigest): void {
    this.#staged.keep(this.#staged.digests.findHex(digest));
  }

  /** An encoding goes to its file as it is made, and is hashed on another thread. */
  async addObject(content: Buffer | Encoding): Promise<VerityDigest> {
    const spec = this.specFor(Buffer.isBuffer(content) ? content.length : content.size, null, false);
    const { digest } = await (Buffer.isBuffer(content)
      ? this.ingest.whole(spec, content)
      : this.ingest.chunked(spec, content.chunks));
    this.register(digest, spec.path as string, 0);
    this.keepOne(digest);
    return digest;
  }

  setEntry(kind: LinkKind, name: string, digest: VerityDigest): void {
    this.#entries.push(entryLink(kind, name, digest));
  }

  /** Replaces a file under `cfstore/`, before any ref moves. */
  setFile(folder: string, name: string, content: Buffer): void {
    const path = statePath(this.repository.path, folder, name);
    makeFolder(this.repository.path, statePath(this.repository.path, folder), PRIVATE_FOLDER);
    if (!readStateFile(path)?.equals(content)) this.#files.set(path, content);
  }

  /** Refs are swapped in the order they were set. */
  setRef(name: string, entry: string, kind: LinkKind = 'streams'): void {
    this.#refs.push(refLink(kind, name, entry));
  }

  /** Starts to move the kept objects into place. `commit` waits for that, and reports its failure. */
  flush(): void {
    const kept = this.#staged.takeKept();
    if (kept.length === 0) return;
    // With nothing to wait for, it is under way before the caller's next long computation.
    const moves = this.#moving?.then(() => this.#publish(kept)) ?? this.#publish(kept);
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
    else if (refs.length > 0) {
      const folders = new Set(refs.map(({ path }) => join(this.repository.path, path.split('/')[0] as string)));
      for (const path of [this.staging.path, ...folders]) syncPath(path);
    }
    this.#renamed = false;

    for (const moves of prepared) {
      for (const [from, to] of moves) this.#rename(from, to);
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

  #rename(from: string, to: string): void {
    asOwnerOf(this.staging.path, () => renameSync(from, to));
  }

  #prepareFile(to: string, content: Buffer): [from: string, to: string] {
    const from = this.newPath();
    asOwnerOf(this.staging.path, () => writeFileSync(from, content, { flush: true }));
    return [from, to];
  }

  #prepareLink({ path, target }: Link): [from: string, to: string] {
    const [from, to] = [this.newPath(), join(accessPath(this.repository.path), path)];
    makeFolder(this.repository.path, dirname(to));
    asOwnerOf(this.staging.path, () => symlinkSync(target, from));
    return [from, to];
  }

  async #publish(members: Int32Array): Promise<void> {
    const staged = this.#staged;
    const digests = staged.digests.pack(members);
    const root = objectsPath(this.repository);
    // Objects hold the content of files that only root may read in the image.
    makeFolder(this.repository.path, root, PRIVATE_FOLDER);
    const folders = new Set<number>();
    for (let at = 0; at < digests.length; at += staged.digests.width) folders.add(digests[at] as number);
    for (const folder of folders) makeFolder(this.repository.path, `${root}/${folder.toString(16).padStart(2, '0')}`);

    this.#renamed = true;
    this.#unsynced = 0;
    const names = staged.packNames(members);
    const taken = await moveObjects({
      stagingFd: this.#syncErrorFd,
      root,
      owner: this.#owner,
      digests,
      names,
      count: members.length,
    });
    await this.#replaceDamaged(taken.map((index) => staged.digests.hexOf(members[index] as number) as VerityDigest));
    staged.markMoved(members);
  }

  /** An object that already exists stays, unless it is the very damage that made us fetch it again. */
  #replaceDamaged(existing: VerityDigest[]): Promise<void> {
    const { repository } = this;
    return hashEach(existing, {
      algorithm: repository.algorithm,
      requestFor: (digest) => ({ path: objectPath(repository, digest) }),
      onResult: (digest, result) => {
        const path = objectPath(repository, digest);
        if ('digest' in result && result.digest === digest && (!repository.sealed || isSealedAs(path, digest))) return;
        if (result instanceof Error && result.code === 'EINVAL') rmSync(path, { recursive: true });
        this.#rename(this.pathOf(digest), path);
      },
    });
  }
}

/** Commits what `work` adds. If it throws, nothing is left behind. */
export async function transact<T>(
  repository: Repository,
  work: (transaction: Transaction) => T | Promise<T>,
  reserve?: Reserve | null,
  memory?: MemoryBudget,
): Promise<T> {
  const transaction = new Transaction(repository, undefined, reserve, memory);
  try {
    const result = await work(transaction);
    await transaction.commit();
    return result;
  } finally {
    await transaction.close({ keepStaging: false });
  }
}
