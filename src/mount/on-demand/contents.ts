/* The objects that an index names, numbered as its table's digests, and the check that it tells the truth about them. */
import { CfstoreError } from '../../errors.js';
import { filterRows, NONE, selectRows } from '../../formats/columns.js';
import type { VerityDigest } from '../../formats/ids.js';
import { encodeHashedHeader } from '../../formats/ostree/file.js';
import { ObjectTable } from '../../formats/repository/object-table.js';
import { parseUntrustedFile, type StoredObject } from '../../formats/repository/stored-object.js';
import { closing } from '../../native/files.js';
import { hashEach } from '../../native/hashing.js';
import { Cache } from '../../store/cache/lookup.js';
import { findContents, objectPath } from '../../store/objects.js';
import type { Repository } from '../../store/repository.js';
import { abbreviate } from '../../text.js';

export interface Verdicts {
  /** The contents that are stored, and of which every row is true. */
  right: number[];
  /** Those of which a row is not. */
  wrong: number[];
}

/** Several rows have one content if they differ only in owner, mode or xattrs. */
export class Contents {
  readonly table: ObjectTable;
  readonly count: number;
  readonly #firstRows: Int32Array;
  readonly #nextRows: Int32Array;

  constructor(table: ObjectTable) {
    this.table = table;
    this.count = table.digests.size;
    this.#firstRows = new Int32Array(this.count).fill(NONE);
    this.#nextRows = new Int32Array(table.size);
    for (let row = 0; row < table.size; row++) {
      const content = table.digestOf(row);
      if (content === NONE) continue;
      this.#nextRows[row] = this.#firstRows[content] as number;
      this.#firstRows[content] = row;
    }
  }

  select(test: (content: number) => boolean): Int32Array {
    return selectRows(this.count, test);
  }

  rowOf(content: number): number {
    return this.#firstRows[content] as number;
  }

  rowsOf(content: number): number[] {
    const rows: number[] = [];
    for (let row = this.rowOf(content); row !== NONE; row = this.#nextRows[row] as number) rows.push(row);
    return rows;
  }

  digestOf(content: number): VerityDigest {
    return this.table.digests.hexOf(content) as VerityDigest;
  }

  sizeOf(content: number): number {
    return this.table.fileSizeOf(this.rowOf(content));
  }

  /** Whether a row is just this object, which has been checked against the row's id. */
  agreesWith(row: number, { data, digest }: StoredObject): boolean {
    return digest === this.digestOf(this.table.digestOf(row)) && data.equals(this.table.dataOf(row));
  }

  lie(content: number): CfstoreError {
    const problem = `the index is wrong about file ${abbreviate(this.table.idOf(this.rowOf(content)))}`;
    return new CfstoreError('MALFORMED', problem, 'Its publisher must publish it again. A pull needs no index.');
  }

  /** Those of these contents that are in `objects/`. */
  async findStored(
    repository: Repository,
    contents: Int32Array,
    { byNameOnly = false }: { byNameOnly?: boolean } = {},
  ): Promise<Int32Array> {
    const rows = contents.map((content) => this.rowOf(content));
    const present = await findContents(repository, this.table, rows, { byNameOnly });
    return contents.filter((_, index) => present[index] === 1);
  }

  /** Checks contents that are in `objects/`: by the cache where it knows their files, and otherwise by reading them. */
  async checkStored(repository: Repository, contents: Int32Array, signal?: AbortSignal): Promise<Verdicts> {
    if (contents.length === 0) return { right: [], wrong: [] };
    const known = new ObjectTable(this.table.algorithm);
    const doubtful = closing(new Cache(repository), (cache) => {
      const isConfirmed = (row: number): boolean => {
        const copy = known.ids.addMember(this.table.ids, row);
        return cache.copyFile(known, copy) && this.agreesWith(row, known.objectOf(copy));
      };
      return Array.from(contents).flatMap((content) => this.rowsOf(content).filter((row) => !isConfirmed(row)));
    });
    const { wrong, unreadable } = await this.readRows(doubtful, (digest) => objectPath(repository, digest), signal);
    const right = filterRows(contents, (content) => !wrong.has(content) && !unreadable.has(content));
    return { right: [...right], wrong: [...wrong] };
  }

  /** Hashes each row's header and content. A file that does not match its own digest is damaged, which is no lie. */
  async readRows(
    rows: number[],
    pathOf: (digest: VerityDigest) => string,
    signal?: AbortSignal,
  ): Promise<Record<'wrong' | 'unreadable', Set<number>>> {
    const { table } = this;
    const [wrong, unreadable] = [new Set<number>(), new Set<number>()];
    await hashEach(rows, {
      algorithm: table.algorithm,
      signal,
      requestFor: (row) => ({
        path: pathOf(this.digestOf(table.digestOf(row))),
        header: encodeHashedHeader(parseUntrustedFile(table.objectOf(row))),
      }),
      onResult: (row, result) => {
        const content = table.digestOf(row);
        if (result instanceof Error || result.digest !== this.digestOf(content)) unreadable.add(content);
        else if (result.checksum !== table.idOf(row) || result.size !== table.fileSizeOf(row)) wrong.add(content);
      },
    });
    return { wrong, unreadable };
  }
}
