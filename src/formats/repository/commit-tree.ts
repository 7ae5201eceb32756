/* A commit's objects seen as a tree. Subtrees can be shared, so nothing here expands them. */
import { CfstoreError, malformed } from '../../errors.js';
import { abbreviate, formatCount } from '../../text.js';
import { decodeUtf8 } from '../bytes.js';
import type { Checksum } from '../ids.js';
import type { Attributes } from '../inode.js';
import { MAX_DEPTH, MAX_ENTRIES } from '../limits.js';
import { type Commit, parseCommit } from '../ostree/commit.js';
import { parseDirmeta, parseDirtree, type TreeEntry } from '../ostree/directory.js';
import type { CommitTable } from './commit-table.js';
import { parseStoredFile, type StoredFile, type StoredObject } from './stored-object.js';

export function checkTreeSize(entries: number, depth: number): void {
  if (depth > MAX_DEPTH) {
    throw new CfstoreError('LIMIT', `the tree is deeper than the limit of ${formatCount(MAX_DEPTH)} directories`);
  }
  if (entries > MAX_ENTRIES) {
    throw new CfstoreError('LIMIT', `the tree has more than the limit of ${formatCount(MAX_ENTRIES)} entries`);
  }
}

export class CommitTree {
  readonly id: Checksum;
  readonly commit: Commit;
  /** A pull fills this in as objects arrive. */
  readonly objects: Map<Checksum, StoredObject>;
  readonly #entries = new Map<Checksum, TreeEntry[]>();
  readonly #attributes = new Map<Checksum, Attributes>();
  #files: Map<Checksum, number> | undefined;

  constructor({ commit, objects }: CommitTable) {
    this.id = commit;
    this.objects = objects;
    this.commit = parseCommit(this.object(commit).data);
  }

  object(id: Checksum): StoredObject {
    const object = this.objects.get(id);
    if (!object) throw malformed(`the commit lacks its object ${abbreviate(id)}`);
    return object;
  }

  entries(dirtree: Checksum): TreeEntry[] {
    const entries = this.#entries.get(dirtree) ?? parseDirtree(this.object(dirtree).data);
    this.#entries.set(dirtree, entries);
    return entries;
  }

  attributes(dirmeta: Checksum): Attributes {
    const attributes = this.#attributes.get(dirmeta) ?? parseDirmeta(this.object(dirmeta).data);
    this.#attributes.set(dirmeta, attributes);
    return attributes;
  }

  file(id: Checksum): StoredFile {
    return parseStoredFile(this.object(id));
  }

  /** Each dirtree once, after those it contains. Refuses a tree past the limits on depth and entries. */
  dirtrees(): Checksum[] {
    const sizes = new Map<Checksum, { entries: number; height: number }>();
    const measure = (dirtree: Checksum, depth: number): { entries: number; height: number } => {
      checkTreeSize(0, depth);
      const size = { entries: this.entries(dirtree).length, height: 0 };
      for (const entry of this.entries(dirtree)) {
        if ('file' in entry) continue;
        const child = sizes.get(entry.tree) ?? measure(entry.tree, depth + 1);
        size.entries += child.entries;
        size.height = Math.max(size.height, child.height + 1);
      }
      checkTreeSize(size.entries, size.height);
      sizes.set(dirtree, size);
      return size;
    };
    measure(this.commit.rootTree, 0);
    return [...sizes.keys()];
  }

  /** Each file object, with the number of names it has. */
  files(): ReadonlyMap<Checksum, number> {
    this.#files ??= this.#countNames();
    return this.#files;
  }

  #countNames(): Map<Checksum, number> {
    const appearances = new Map([[this.commit.rootTree, 1]]);
    const names = new Map<Checksum, number>();
    for (const dirtree of this.dirtrees().reverse()) {
      const times = appearances.get(dirtree) as number;
      for (const entry of this.entries(dirtree)) {
        if ('file' in entry) names.set(entry.file, (names.get(entry.file) ?? 0) + times);
        else appearances.set(entry.tree, (appearances.get(entry.tree) ?? 0) + times);
      }
    }
    return names;
  }

  /** Up to `limit` paths of each wanted object. A directory that is absent or invalid is passed over. */
  locate(wanted: ReadonlySet<Checksum>, limit: number): Map<Checksum, string[]> {
    const { rootTree, rootMeta } = this.commit;
    const holders = new Map<Checksum, { dirtree: Checksum; name: string }[]>();
    const dirtrees = new Set([rootTree]);
    for (const dirtree of dirtrees) {
      for (const entry of this.#entriesIfValid(dirtree)) {
        if ('tree' in entry) dirtrees.add(entry.tree);
        for (const id of 'file' in entry ? [entry.file] : [entry.tree, entry.meta]) {
          if (!wanted.has(id) && !dirtrees.has(id)) continue;
          if (!holders.has(id)) holders.set(id, []);
          holders.get(id)?.push({ dirtree, name: entry.name });
        }
      }
    }

    const pathsOf = (id: Checksum): string[] => {
      const paths = id === rootMeta ? ['/'] : [];
      const climbing = [{ from: id, below: '' }];
      for (let step = climbing.pop(); step && paths.length < limit; step = climbing.pop()) {
        if (step.from === rootTree) paths.push(decodeUtf8(step.below) || '/');
        const above = (holders.get(step.from) ?? []).slice(0, limit).reverse();
        for (const { dirtree, name } of above) climbing.push({ from: dirtree, below: `/${name}${step.below}` });
      }
      return paths.sort();
    };
    return new Map([...wanted].map((id) => [id, pathsOf(id)]));
  }

  #entriesIfValid(dirtree: Checksum): TreeEntry[] {
    try {
      return this.entries(dirtree);
    } catch (error) {
      if (error instanceof CfstoreError) return [];
      throw error;
    }
  }
}
