import { ifPossible } from '../../../errors.js';
import { NONE } from '../../../formats/columns.js';
import type { Checksum } from '../../../formats/ids.js';
import type { CommitTree } from '../../../formats/repository/commit-tree.js';
import { FILE, type ObjectTable } from '../../../formats/repository/object-table.js';
import type { StoredObject } from '../../../formats/repository/stored-object.js';
import { countAbsent, findContents } from '../../../store/objects.js';
import type { Repository } from '../../../store/repository.js';
import type { ReadOnlySession } from '../../session.js';

/** This many files stand for the rest when a base is checked. */
const SAMPLE = 512;

/** The stored commit that a delta starts from. */
export class DeltaBase {
  readonly commit: Checksum;
  readonly #repository: Repository;
  readonly #table: ObjectTable;

  /** Null if the commit is not stored, or cannot be read. */
  static open({ repository, inventory }: ReadOnlySession, commit: Checksum): DeltaBase | null {
    return ifPossible(() => new DeltaBase(repository, inventory.storedCommit(commit))) ?? null;
  }

  constructor(repository: Repository, { id, table }: CommitTree) {
    this.commit = id;
    this.#repository = repository;
    this.#table = table;
  }

  find(id: Checksum): StoredObject | null {
    const row = this.#table.ids.findHex(id);
    return this.#table.kindOf(row) === FILE ? this.#table.objectOf(row) : null;
  }

  /** The share of its files that are gone. Ids are hashes, so every n-th row is a fair sample. */
  async missingShare(): Promise<number> {
    const table = this.#table;
    const stride = Math.ceil(table.size / SAMPLE);
    const sample = Int32Array.from({ length: Math.ceil(table.size / stride) }, (_, index) => index * stride).filter(
      (row) => table.digestOf(row) !== NONE,
    );
    return (
      countAbsent(await findContents(this.#repository, table, sample, { byNameOnly: false })) / (sample.length || 1)
    );
  }
}
