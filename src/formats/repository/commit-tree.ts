/* A commit's objects seen as a tree. Directories are read as they are reached, and shared subtrees are never expanded. */
import { CfstoreError, malformed } from '../../errors.js';
import { abbreviate, formatCount } from '../../text.js';
import { decodeUtf8 } from '../bytes.js';
import { NONE, selectRows } from '../columns.js';
import type { Checksum } from '../ids.js';
import type { Attributes } from '../inode.js';
import { MAX_DEPTH, MAX_ENTRIES } from '../limits.js';
import type { Commit, CommitObject } from '../ostree/commit.js';
import { parseDirmeta } from '../ostree/directory.js';
import { ABSENT, type ObjectTable } from './object-table.js';
import { parseStoredFile, type StoredFile } from './stored-object.js';

export function checkTreeSize(entries: number, depth: number): void {
  if (depth > MAX_DEPTH) {
    throw new CfstoreError('LIMIT', `the tree is deeper than the limit of ${formatCount(MAX_DEPTH)} directories`);
  }
  if (entries > MAX_ENTRIES) {
    throw new CfstoreError('LIMIT', `the tree has more than the limit of ${formatCount(MAX_ENTRIES)} entries`);
  }
}

/** The rows that a commit reaches, each once. */
export interface CommitContents {
  /** Each comes after those that it contains. */
  dirtrees: Int32Array;
  dirmetas: Int32Array;
  /** Ascending, so that going through them reads the table's columns from front to back. */
  files: Int32Array;
  /** By row: how many names a file has. Zero for any other row. */
  nameCounts: Int32Array;
}

interface SubtreeSize {
  entries: number;
  height: number;
}

/** Objects are named by their rows in `table`, which may have those of other commits too. */
export class CommitTree implements CommitObject {
  readonly id: Checksum;
  readonly bytes: Buffer;
  readonly commit: Commit;
  readonly table: ObjectTable;
  readonly #attributes = new Map<number, Attributes>();
  /** In the order of `CommitContents.dirtrees`. */
  readonly #sizes = new Map<number, SubtreeSize>();
  #contents: CommitContents | undefined;

  constructor({ id, bytes, commit }: CommitObject, table: ObjectTable) {
    this.id = id;
    this.bytes = bytes;
    this.commit = commit;
    this.table = table;
  }

  get rootTree(): number {
    return this.table.rowOf(this.commit.rootTree);
  }

  get rootMeta(): number {
    return this.table.rowOf(this.commit.rootMeta);
  }

  /** Throws if the table lacks the object. */
  require(row: number): number {
    if (this.table.kindOf(row) !== ABSENT) return row;
    throw malformed(`the commit lacks its object ${abbreviate(this.table.idOf(row))}`);
  }

  /** The first of a dirtree's entries in `table.entries`. */
  open(dirtree: number): number {
    return this.table.entries.open(this.require(dirtree));
  }

  attributes(dirmeta: number): Attributes {
    const attributes = this.#attributes.get(dirmeta) ?? parseDirmeta(this.table.dataOf(this.require(dirmeta)));
    this.#attributes.set(dirmeta, attributes);
    return attributes;
  }

  file(row: number): StoredFile {
    return parseStoredFile(this.table.objectOf(this.require(row)));
  }

  /** Refuses a directory that is past the limits on depth and entries. Call it before expanding one. */
  checkSize(dirtree: number): void {
    this.#measure(dirtree, 0);
  }

  /** Reads every dirtree, and checks the size. The dirmetas and files that it lists need not be in the table yet. */
  contents(): CommitContents {
    this.#contents ??= this.#listContents();
    return this.#contents;
  }

  /** Up to `limit` paths of each wanted object. A directory that is absent or invalid is passed over. */
  locate(wanted: ReadonlySet<number>, limit: number): Map<number, string[]> {
    const { rootTree, rootMeta } = this;
    const { entries } = this.table;
    const holders = new Map<number, { dirtree: number; entry: number }[]>();
    const dirtrees = new Set([rootTree]);
    for (const dirtree of dirtrees) {
      if (!this.#isReadable(dirtree)) continue;
      for (let entry = this.open(dirtree); entry < entries.endOf(dirtree); entry++) {
        if (entries.dirmetaOf(entry) !== NONE) dirtrees.add(entries.objectOf(entry));
        for (const row of [entries.objectOf(entry), entries.dirmetaOf(entry)]) {
          if (!wanted.has(row) && !dirtrees.has(row)) continue;
          if (!holders.get(row)?.push({ dirtree, entry })) holders.set(row, [{ dirtree, entry }]);
        }
      }
    }

    const pathsOf = (row: number): string[] => {
      const paths = row === rootMeta ? ['/'] : [];
      const climbing = [{ from: row, below: '' }];
      for (let step = climbing.pop(); step && paths.length < limit; step = climbing.pop()) {
        if (step.from === rootTree) paths.push(decodeUtf8(step.below) || '/');
        for (const { dirtree, entry } of (holders.get(step.from) ?? []).slice(0, limit).reverse())
          climbing.push({ from: dirtree, below: `/${entries.nameOf(dirtree, entry)}${step.below}` });
      }
      return paths.sort();
    };
    return new Map([...wanted].map((row) => [row, pathsOf(row)]));
  }

  #measure(dirtree: number, depth: number): SubtreeSize {
    const known = this.#sizes.get(dirtree);
    if (known) return known;
    checkTreeSize(0, depth);
    const { entries } = this.table;
    const first = this.open(dirtree);
    const end = entries.endOf(dirtree);
    const size = { entries: end - first, height: 0 };
    for (let entry = first; entry < end; entry++) {
      if (entries.dirmetaOf(entry) === NONE) continue;
      const child = this.#measure(entries.objectOf(entry), depth + 1);
      size.entries += child.entries;
      size.height = Math.max(size.height, child.height + 1);
    }
    checkTreeSize(size.entries, size.height);
    this.#sizes.set(dirtree, size);
    return size;
  }

  #listContents(): CommitContents {
    const { rootTree, rootMeta, table } = this;
    const { entries } = table;
    this.checkSize(rootTree);
    const dirtrees = Int32Array.from(this.#sizes.keys());
    const appearances = new Int32Array(table.size);
    const nameCounts = new Int32Array(table.size);
    const dirmetas = new Set([rootMeta]);
    appearances[rootTree] = 1;
    for (let index = dirtrees.length - 1; index >= 0; index--) {
      const dirtree = dirtrees[index] as number;
      const times = appearances[dirtree] as number;
      for (let entry = entries.open(dirtree), end = entries.endOf(dirtree); entry < end; entry++) {
        const row = entries.objectOf(entry);
        if (entries.dirmetaOf(entry) !== NONE) {
          dirmetas.add(entries.dirmetaOf(entry));
          appearances[row] = (appearances[row] as number) + times;
        } else {
          nameCounts[row] = (nameCounts[row] as number) + times;
        }
      }
    }
    const files = selectRows(nameCounts.length, (row) => nameCounts[row] !== 0);
    return { dirtrees, dirmetas: Int32Array.from(dirmetas), files, nameCounts };
  }

  #isReadable(dirtree: number): boolean {
    try {
      this.open(dirtree);
      return true;
    } catch (error) {
      if (error instanceof CfstoreError) return false;
      throw error;
    }
  }
}
