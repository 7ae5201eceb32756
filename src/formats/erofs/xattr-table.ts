/*
 * The xattrs of an image being written.
 *
 *   entry         u8 suffix length, u8 prefix index, u16 value length, suffix, value; 4-byte aligned
 *   shared table  the entries that several inodes have
 *   inode's area  u32 name filter, u8 number of ids, 7 zeros; u32 ids of shared entries; its other entries
 */
import { compareStrings } from '../bytes.js';
import type { Xattr } from '../inode.js';
import { BLOCK, OVERLAY, XATTR_HEADER_SIZE, XATTR_PREFIXES } from './layout.js';
import type { Output } from './output.js';
import { METACOPY_VALUE, REDIRECT_VALUE, type ValueFormat } from './overlay.js';
import type { ImageNode } from './tree.js';
import { xxh32 } from './xxh32.js';

const FILTER_SEED = 0x25bbe08f;
const MAX_SHARED_PER_INODE = 128;

const PLAIN_VALUE: ValueFormat = {
  size: (key: string): number => key.length,
  write: (output: Output, at: number, key: string): void => output.text(at, key),
};

interface Name {
  full: string;
  index: number;
  suffix: Buffer;
  filterBit: number;
  format: ValueFormat;
  entries: Map<string, XattrEntry>;
}

/** One distinct name and value. */
export interface XattrEntry {
  readonly name: Name;
  /** The value, as the name's format takes it. */
  readonly key: string;
  readonly size: number;
  /** How many inodes have it. */
  uses: number;
  /** Its place in the shared table, or -1. */
  offset: number;
}

export const NO_XATTRS: readonly XattrEntry[] = [];

function parseName(full: string, format: ValueFormat): Name {
  // mkcomposefs never uses the prefix for Lustre.
  const index = XATTR_PREFIXES.findLastIndex((prefix) => prefix !== 'lustre.' && full.startsWith(prefix));
  const suffix = Buffer.from(full.slice(XATTR_PREFIXES[index]?.length), 'latin1');
  const filterBit = xxh32(suffix, FILTER_SEED + index) & 31;
  return { full, index, suffix, filterBit, format, entries: new Map() };
}

function entryOf(name: Name, key: string): XattrEntry {
  let entry = name.entries.get(key);
  if (entry === undefined) {
    entry = { name, key, size: (4 + name.suffix.length + name.format.size(key) + 3) & ~3, uses: 0, offset: -1 };
    name.entries.set(key, entry);
  }
  return entry;
}

/** Of several with one name, the last counts. */
function inNameOrder(entries: XattrEntry[]): XattrEntry[] {
  if (entries.every(({ name }, index) => index === 0 || (entries[index - 1] as XattrEntry).name.full < name.full))
    return entries;
  entries.sort((a, b) => compareStrings(a.name.full, b.name.full));
  return entries.filter(({ name }, index) => name !== entries[index + 1]?.name);
}

function writeEntry(output: Output, at: number, { name, key }: XattrEntry): void {
  output.view.setUint32(at, name.suffix.length | (name.index << 8) | (name.format.size(key) << 16), true);
  output.bytes.set(name.suffix, at + 4);
  name.format.write(output, at + 4 + name.suffix.length, key);
}

export class XattrTable {
  readonly #names = new Map<string, Name>();
  readonly #metacopy = parseName(OVERLAY.metacopy, METACOPY_VALUE);
  readonly #redirect = parseName(OVERLAY.redirect, REDIRECT_VALUE);
  readonly #shared: XattrEntry[] = [];

  has(name: string): boolean {
    return this.#names.has(name);
  }

  /** The entries for `xattrs`, and those that lead to the bytes of `external`, in the order an inode lists them. */
  intern(xattrs: readonly Xattr[], external: ImageNode | null): readonly XattrEntry[] {
    const pointers = external === null ? NO_XATTRS : this.#pointers(external);
    if (xattrs.length === 0) return pointers;
    return inNameOrder(xattrs.map(({ name, value }) => entryOf(this.#name(name), value)).concat(pointers));
  }

  /** Counts one more inode as having `entries`. */
  use(entries: readonly XattrEntry[]): void {
    for (let index = 0; index < entries.length; index++) {
      const entry = entries[index] as XattrEntry;
      if (++entry.uses === 2) this.#shared.push(entry);
    }
  }

  /** Once all uses are counted, places what is shared. Returns the size of the shared table. */
  share(): number {
    this.#shared.sort(
      (a, b) => compareStrings(b.name.full, a.name.full) || b.key.length - a.key.length || compareStrings(b.key, a.key),
    );
    let offset = 0;
    for (const entry of this.#shared) {
      entry.offset = offset;
      offset += entry.size;
    }
    return offset;
  }

  writeShared(output: Output, tableStart: number): void {
    for (const entry of this.#shared) writeEntry(output, tableStart + entry.offset, entry);
  }

  #pointers({ digest, payload }: ImageNode): XattrEntry[] {
    const metacopy = entryOf(this.#metacopy, digest ?? '');
    return payload ? [metacopy, entryOf(this.#redirect, payload)] : [metacopy];
  }

  #name(full: string): Name {
    let name = this.#names.get(full);
    if (name === undefined) {
      name = parseName(full, PLAIN_VALUE);
      this.#names.set(full, name);
    }
    return name;
  }
}

/** Valid only after `share`. */
export function areaSize(entries: readonly XattrEntry[]): number {
  if (entries.length === 0) return 0;
  let size = XATTR_HEADER_SIZE;
  for (let index = 0, ids = 0; index < entries.length; index++) {
    const entry = entries[index] as XattrEntry;
    size += entry.offset >= 0 && ids++ < MAX_SHARED_PER_INODE ? 4 : entry.size;
  }
  return size;
}

export function writeArea(output: Output, start: number, entries: readonly XattrEntry[], tableStart: number): void {
  if (entries.length === 0) return;
  let filter = ~0;
  let at = start + XATTR_HEADER_SIZE;
  let ids = 0;
  for (let index = 0; index < entries.length; index++) {
    const { name, offset } = entries[index] as XattrEntry;
    filter &= ~(1 << name.filterBit);
    if (offset < 0 || ids === MAX_SHARED_PER_INODE) continue;
    output.view.setUint32(at, ((tableStart % BLOCK) + offset) / 4, true);
    at += 4;
    ids++;
  }
  output.view.setInt32(start, filter, true);
  output.bytes[start + 4] = ids;
  for (let index = 0; index < entries.length; index++) {
    const entry = entries[index] as XattrEntry;
    if (entry.offset >= 0 && ids-- > 0) continue;
    writeEntry(output, at, entry);
    at += entry.size;
  }
}
