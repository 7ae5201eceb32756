/* Builds the directories of a NodeTable from whole paths, as a dump lists them. */
import { CfstoreError, malformed } from '../../errors.js';
import { formatCount, quote } from '../../text.js';
import type { ByteString } from '../bytes.js';
import { byteString, decodeUtf8, toBuffer } from '../bytes.js';
import { checkName } from '../inode.js';
import { MAX_ENTRIES } from '../limits.js';
import type { NodeTable } from './node-table.js';

function listedTwice(path: string): Error {
  return malformed(`${quote(decodeUtf8(path))} is listed twice`);
}

/** A string of its own. A slice would keep alive all the text that it was cut from. */
function copyOf(text: string): string {
  return byteString(toBuffer(text as ByteString));
}

/** A directory being filled. Dumps are usually sorted, and a name that sorts last is new without a search. */
class Directory {
  readonly #table: NodeTable;
  readonly #node: number;
  readonly #entries: number[] = [];
  #byName: Map<string, number> | null = null;

  constructor(table: NodeTable, node: number) {
    this.#table = table;
    this.#node = node;
  }

  find(name: string): number | undefined {
    this.#byName ??= new Map(this.#entries.map((entry) => [this.#table.nameOf(entry), entry]));
    return this.#byName.get(name);
  }

  /** False if the name is taken. */
  add(entry: number): boolean {
    const count = this.#entries.length;
    const sortsLast =
      this.#byName === null && (count === 0 || this.#table.compareNames(this.#entries[count - 1] as number, entry) < 0);
    if (!sortsLast) {
      const name = this.#table.nameOf(entry);
      if (this.find(name) !== undefined) return false;
      this.#byName?.set(name, entry);
    }
    this.#entries.push(entry);
    return true;
  }

  finish(): void {
    this.#table.setEntries(this.#node, this.#byName ? this.#table.sortEntries(this.#entries) : this.#entries);
  }
}

/** Puts entries in place one by one, and resolves hardlinks, which may point forwards, at the end. */
export class PathTree {
  readonly #table: NodeTable;
  /** By path, with '' for the root. */
  readonly #directories = new Map<string, Directory>();
  readonly #links = new Map<number, { owner: string; line: number }>();
  #count = 0;
  #parentPath = '';
  #parent: Directory | undefined;

  constructor(table: NodeTable) {
    this.#table = table;
  }

  add(path: ByteString, node: number): void {
    const isDirectory = this.#table.isDirectory(node);
    const isRoot = this.#directories.size === 0 && path === '/' && isDirectory;
    if (isRoot) this.#table.root = node;
    else this.#addEntry(path, node, false);
    if (isDirectory) this.#directories.set(isRoot ? '' : copyOf(path), new Directory(this.#table, node));
  }

  addHardlink(path: ByteString, owner: ByteString, line: number): void {
    this.#links.set(this.#addEntry(path, 0, true), { owner: copyOf(owner), line });
  }

  finish(): void {
    for (const entry of this.#links.keys()) this.#resolve(entry);
    if (this.#directories.size === 0) throw malformed('it is empty');
    for (const directory of this.#directories.values()) directory.finish();
  }

  #addEntry(path: ByteString, node: number, hardlink: boolean): number {
    if (this.#directories.size === 0) throw malformed('the first line must be the directory "/"');
    if (path[0] !== '/') throw malformed(`the path ${quote(decodeUtf8(path))} is not absolute`);
    if (path === '/') throw listedTwice(path);
    const slash = path.lastIndexOf('/');
    const name = path.slice(slash + 1) as ByteString;
    checkName(name);
    const parent = this.#directoryAt(path.slice(0, slash));
    if (!parent) throw malformed(`no earlier line makes the directory that holds ${quote(decodeUtf8(path))}`);
    const entry = this.#table.addEntryNamed(name, node, hardlink);
    if (!parent.add(entry)) throw listedTwice(path);
    if (++this.#count > MAX_ENTRIES)
      throw new CfstoreError('LIMIT', `there are over ${formatCount(MAX_ENTRIES)} entries`);
    return entry;
  }

  /** It is mostly that of the path before. */
  #directoryAt(path: string): Directory | undefined {
    if (this.#parent === undefined || path !== this.#parentPath) {
      this.#parent = this.#directories.get(path);
      this.#parentPath = path;
    }
    return this.#parent;
  }

  #entryAt(path: string): number | undefined {
    const slash = path.lastIndexOf('/');
    return slash < 0 ? undefined : this.#directoryAt(path.slice(0, slash))?.find(path.slice(slash + 1));
  }

  /** Follows a chain of hardlinks once, and settles all of it. */
  #resolve(first: number): void {
    const table = this.#table;
    const chain = new Set<number>();
    let entry = first;
    for (let link = this.#links.get(entry); link; link = this.#links.get(entry)) {
      chain.add(entry);
      const owner = this.#entryAt(link.owner);
      if (
        owner === undefined ||
        chain.has(owner) ||
        (!table.isHardlink(owner) && table.isDirectory(table.nodeOf(owner)))
      ) {
        throw malformed(`line ${link.line}: the hardlink to ${quote(decodeUtf8(link.owner))} does not lead to a file`);
      }
      entry = owner;
    }
    for (const link of chain) {
      table.setTarget(link, table.nodeOf(entry), true);
      this.#links.delete(link);
    }
  }
}
