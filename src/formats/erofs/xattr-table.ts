/*
 * The xattrs of an image being written.
 *
 *   entry         u8 suffix length, u8 prefix index, u16 value length, suffix, value; 4-byte aligned
 *   shared table  the entries that several inodes have
 *   inode's area  u32 name filter, u8 number of ids, 7 zeros; u32 ids of shared entries; its other entries
 */
import { alignUp, compareStrings } from '../bytes.js';
import { BLOCK, XATTR_HEADER_SIZE, XATTR_PREFIXES } from './layout.js';
import { xxh32 } from './xxh32.js';

const FILTER_SEED = 0x25bbe08f;
const MAX_SHARED_PER_INODE = 128;

interface Name {
  full: string;
  index: number;
  suffix: string;
  filterBit: number;
  values: Map<string, XattrEntry>;
}

/** One distinct name and value. */
export interface XattrEntry {
  readonly name: Name;
  readonly value: string;
  readonly size: number;
  /** How many inodes have it. */
  uses: number;
  /** Its place in the shared table, or -1. */
  offset: number;
}

export interface XattrArea {
  shared: XattrEntry[];
  local: XattrEntry[];
  size: number;
}

function parseName(full: string): Name {
  // mkcomposefs never uses the prefix for Lustre.
  const index = XATTR_PREFIXES.findLastIndex((prefix) => prefix !== 'lustre.' && full.startsWith(prefix));
  const suffix = full.slice(XATTR_PREFIXES[index]?.length);
  const filterBit = xxh32(Buffer.from(suffix, 'latin1'), FILTER_SEED + index) & 31;
  return { full, index, suffix, filterBit, values: new Map() };
}

function writeEntry(image: Buffer, at: number, { name, value, size }: XattrEntry): number {
  image.writeUInt8(name.suffix.length, at);
  image.writeUInt8(name.index, at + 1);
  image.writeUInt16LE(value.length, at + 2);
  image.write(name.suffix, at + 4, 'latin1');
  image.write(value, at + 4 + name.suffix.length, 'latin1');
  return at + size;
}

export class XattrTable {
  readonly #names = new Map<string, Name>();
  readonly #shared: XattrEntry[] = [];

  has(name: string): boolean {
    return this.#names.has(name);
  }

  /** The entries for one node's xattrs, in the order an inode lists them. */
  intern(xattrs: ReadonlyMap<string, string>): XattrEntry[] {
    const entries: XattrEntry[] = [];
    for (const [full, value] of xattrs) {
      let name = this.#names.get(full);
      if (!name) {
        name = parseName(full);
        this.#names.set(full, name);
      }
      let entry = name.values.get(value);
      if (!entry) {
        entry = { name, value, size: alignUp(4 + name.suffix.length + value.length, 4), uses: 0, offset: -1 };
        name.values.set(value, entry);
      }
      entries.push(entry);
    }
    return entries.sort((a, b) => compareStrings(a.name.full, b.name.full));
  }

  /** Once all uses are counted, decides what is shared. Returns the size of the shared table. */
  share(): number {
    for (const { values } of this.#names.values()) {
      for (const entry of values.values()) if (entry.uses > 1) this.#shared.push(entry);
    }
    this.#shared.sort(
      (a, b) =>
        compareStrings(b.name.full, a.name.full) || b.value.length - a.value.length || compareStrings(b.value, a.value),
    );
    let offset = 0;
    for (const entry of this.#shared) {
      entry.offset = offset;
      offset += entry.size;
    }
    return offset;
  }

  writeShared(image: Buffer, tableStart: number): void {
    for (const entry of this.#shared) writeEntry(image, tableStart + entry.offset, entry);
  }
}

const NO_AREA: XattrArea = { shared: [], local: [], size: 0 };

/** Valid only after `share`. */
export function planArea(entries: readonly XattrEntry[]): XattrArea {
  if (entries.length === 0) return NO_AREA;
  const area: XattrArea = { shared: [], local: [], size: XATTR_HEADER_SIZE };
  for (const entry of entries) {
    const isShared = entry.offset >= 0 && area.shared.length < MAX_SHARED_PER_INODE;
    (isShared ? area.shared : area.local).push(entry);
    area.size += isShared ? 4 : entry.size;
  }
  return area;
}

export function writeArea(image: Buffer, start: number, { shared, local, size }: XattrArea, tableStart: number): void {
  if (size === 0) return;
  let filter = ~0;
  let at = start + XATTR_HEADER_SIZE;
  for (const entry of shared) {
    filter &= ~(1 << entry.name.filterBit);
    at = image.writeUInt32LE(((tableStart % BLOCK) + entry.offset) / 4, at);
  }
  for (const entry of local) {
    filter &= ~(1 << entry.name.filterBit);
    at = writeEntry(image, at, entry);
  }
  image.writeInt32LE(filter, start);
  image.writeUInt8(shared.length, start + 4);
}
