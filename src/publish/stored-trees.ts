/* What a publish takes from the job's own store, and so need not read from the archive. */

import { rethrowUnexpected } from '../errors.js';
import { type Checksum, isChecksum } from '../formats/ids.js';
import type { CommitObject } from '../formats/ostree/commit.js';
import { CommitTree } from '../formats/repository/commit-tree.js';
import { ABSENT } from '../formats/repository/object-table.js';
import type { OperationOptions } from '../operation.js';
import { commitStreamDigest, loadCommit } from '../store/commits.js';
import type { Repository } from '../store/repository.js';
import type { Archive } from './archive.js';
import { exportTree } from './export-objects.js';
import { sourceOf } from './promotion.js';
import { type FileReader, storeReader } from './readers.js';
import type { Release } from './selection.js';

/** Lends the archive the stored tree of one release at a time, since each can take much memory. */
export class StoredTrees {
  readonly #repository: Repository | null;
  readonly #archive: Archive;
  #tree: CommitTree | null = null;

  constructor(repository: Repository | null, archive: Archive) {
    [this.#repository, this.#archive] = [repository, archive];
  }

  /** Null if the store does not have the release. */
  lend(release: Release | undefined): CommitTree | null {
    if (!this.#repository || !release?.stored) return null;
    if (this.#tree?.id === release.id) return this.#tree;
    const { id, commit, made, stored } = release;
    const tree = loadCommit(this.#repository, stored);
    this.#tree = made ? new CommitTree({ id, commit, bytes: made.bytes }, tree.table) : tree;
    this.#archive.objects.borrowFrom(this.#tree);
    return this.#tree;
  }

  /** The commit that a delta starts from, and a reader that downloads none of its files if the store has them. */
  async deltaSource(id: Checksum): Promise<{ from: CommitTree; reader: FileReader }> {
    const { objects, directory } = this.#archive;
    const from = directory ? null : this.#storedTwin(await objects.commit(id));
    if (!from) return { from: await objects.tree(id), reader: objects };
    const store = storeReader(this.#repository as Repository, [from]);
    const isStored = (file: Checksum): boolean => from.table.kindOf(from.table.ids.findHex(file)) !== ABSENT;
    const download = (file: Checksum, error: unknown): Promise<Buffer> => {
      rethrowUnexpected(error);
      return objects.content(file);
    };
    const reader: FileReader = {
      header: (file) => (isStored(file) ? store : objects).header(file),
      content: (file) =>
        isStored(file) ? store.content(file).catch((error) => download(file, error)) : objects.content(file),
      servedSize: (file) => objects.servedSize(file),
      prefetch: (files, what) =>
        objects.prefetch(
          files.filter((file) => !isStored(file)),
          what,
        ),
    };
    return { from, reader };
  }

  /** A published commit with its tree from the store, which has that commit or the one that it was made of. */
  #storedTwin(published: CommitObject): CommitTree | null {
    const repository = this.#repository;
    try {
      for (const id of [published.id, sourceOf(published.commit) ?? '']) {
        if (!repository || !isChecksum(id) || !commitStreamDigest(repository, id)) continue;
        const { commit, table } = loadCommit(repository, id);
        if (commit.rootTree === published.commit.rootTree && commit.rootMeta === published.commit.rootMeta)
          return new CommitTree(published, table);
      }
    } catch (error) {
      rethrowUnexpected(error);
    }
    return null;
  }

  /** Stages what the archive lacks of a release, but not its commit object. Returns how many objects that was. */
  async export(ref: string, release: Release, previous: Checksum | null, options: OperationOptions): Promise<number> {
    const { objects } = this.#archive;
    if (!release.isNamed && !this.#archive.directory && (await objects.hasCommit(release.id))) return 0;
    const tree = this.lend(release);
    if (!tree) return 0;
    // Naming a commit again is how its lost objects are brought back, so then nothing is taken on trust.
    const isRepair = await objects.hasCommitObject(release.id);
    const bases = isRepair ? [] : [previous, release.commit.parent].flatMap((id) => id ?? []);
    return exportTree(this.#repository as Repository, this.#archive, tree, { label: ref, bases }, options);
  }
}
