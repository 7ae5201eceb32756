/*
 * The xattrs of an image being written.
 *
 *   entry         u8 suffix length, u8 prefix index, u16 value length, suffix, value; 4-byte aligned
 *   shared table  the entries that several inodes have
 *   inode's area  u32 name filter, u8 number of ids, 7 zeros; u32 ids of shared entries; its other entries
 */
import { byteString, compareStrings, viewOf } from '../bytes.js';
import { copyBytes, NONE } from '../columns.js';
import type { Xattr } from '../inode.js';
import type { Output } from '../output.js';
import { BLOCK, XATTR_HEADER_SIZE, XATTR_PREFIXES } from './layout.js';
import type { PointerFormat } from './overlay.js';
import { xxh32 } from './xxh32.js';

const FILTER_SEED = 0x25bbe08f;
const MAX_SHARED_PER_INODE = 128;

interface Name {
  full: string;
  index: number;
  suffix: DataView;
  suffixLength: number;
  filterBit: number;
  entries: Map<string, XattrEntry>;
}

/** One distinct name and value. */
export interface XattrEntry {
  readonly name: Name;
  readonly value: string;
  /** Set for an entry that stands for whatever value its pointer is bound to. */
  readonly pointer: Pointer | null;
  valueSize: number;
  /** How many inodes have it. */
  uses: number;
  /** Its place in the shared table, or NONE. */
  offset: number;
}

function parseName(full: string): Name {
  // mkcomposefs never uses the prefix for Lustre.
  const index = XATTR_PREFIXES.findLastIndex((prefix) => prefix !== 'lustre.' && full.startsWith(prefix));
  const suffix = Buffer.from(full.slice(XATTR_PREFIXES[index]?.length), 'latin1');
  return {
    full,
    index,
    suffix: viewOf(suffix),
    suffixLength: suffix.length,
    filterBit: xxh32(suffix, FILTER_SEED + index) & 31,
    entries: new Map(),
  };
}

function newEntry(name: Name, value: string, pointer: Pointer | null): XattrEntry {
  return { name, value, pointer, valueSize: value.length, uses: 0, offset: NONE };
}

function sizeOf({ name, valueSize }: XattrEntry): number {
  return (4 + name.suffixLength + valueSize + 3) & ~3;
}

/** Of several with one name, the last counts. */
function inNameOrder(entries: XattrEntry[]): XattrEntry[] {
  entries.sort((a, b) => compareStrings(a.name.full, b.name.full));
  return entries.filter(({ name }, index) => name !== entries[index + 1]?.name);
}

function writeEntry(output: Output, at: number, { name, value, valueSize, pointer }: XattrEntry): void {
  const { suffix, suffixLength } = name;
  output.view.setInt32(at, suffixLength | (name.index << 8) | (valueSize << 16), true);
  copyBytes(suffix, 0, suffixLength, output.view, at + 4);
  if (pointer === null) output.text(at + 4 + suffixLength, value);
  else pointer.writeValue(output.view, at + 4 + suffixLength);
}

/**
 * An xattr that nearly every file has, each with a value of its own. The values are known by small keys and counted in
 * a column; only those that are shared become entries.
 */
export class Pointer {
  readonly entry: XattrEntry;
  readonly #format: PointerFormat;
  /** By key: 0, 1, or 2 for more. */
  readonly #uses: Uint8Array;
  readonly #shared = new Map<number, XattrEntry>();
  #key = 0;

  constructor(format: PointerFormat) {
    this.entry = newEntry(parseName(format.name), '', this);
    this.#format = format;
    this.#uses = new Uint8Array(format.keys);
  }

  get sharedEntries(): Iterable<XattrEntry> {
    return this.#shared.values();
  }

  /** Counts one more inode as having this value. */
  use(key: number): void {
    const uses = this.#uses[key] as number;
    if (uses === 2) return;
    this.#uses[key] = uses + 1;
    if (uses === 0) return;
    const value = Buffer.alloc(this.#format.size(key));
    this.#format.write(key, viewOf(value), 0);
    this.#shared.set(key, newEntry(this.entry.name, byteString(value), null));
  }

  /** Makes `entry` stand for this value. */
  bind(key: number): void {
    this.#key = key;
    this.entry.valueSize = this.#format.size(key);
    this.entry.offset = this.#uses[key] === 2 ? (this.#shared.get(key) as XattrEntry).offset : NONE;
  }

  writeValue(target: DataView, at: number): void {
    this.#format.write(this.#key, target, at);
  }
}

export class XattrTable {
  readonly #names = new Map<string, Name>();
  #shared: XattrEntry[] = [];

  has(name: string): boolean {
    return this.#names.has(name);
  }

  /** The entries for `xattrs` and `pointers`, in the order that an inode lists them. */
  intern(xattrs: readonly Xattr[], pointers: readonly Pointer[]): XattrEntry[] {
    return inNameOrder([...xattrs.map((xattr) => this.#entryOf(xattr)), ...pointers.map(({ entry }) => entry)]);
  }

  /** Once all uses are counted, places what is shared. Returns the size of the shared table. */
  share(pointers: readonly Pointer[]): number {
    this.#shared = [
      ...[...this.#names.values()].flatMap(({ entries }) => [...entries.values()].filter(({ uses }) => uses > 1)),
      ...pointers.flatMap(({ sharedEntries }) => [...sharedEntries]),
    ].sort(
      (a, b) =>
        compareStrings(b.name.full, a.name.full) || b.valueSize - a.valueSize || compareStrings(b.value, a.value),
    );
    let offset = 0;
    for (const entry of this.#shared) {
      entry.offset = offset;
      offset += sizeOf(entry);
    }
    return offset;
  }

  writeShared(output: Output, tableStart: number): Iterable<Buffer> {
    return output.each(this.#shared.length, (index) => {
      const entry = this.#shared[index] as XattrEntry;
      writeEntry(output, output.reserve(tableStart + entry.offset, sizeOf(entry)), entry);
    });
  }

  #entryOf({ name: full, value }: Xattr): XattrEntry {
    const name = this.#names.get(full) ?? parseName(full);
    this.#names.set(full, name);
    const entry = name.entries.get(value) ?? newEntry(name, value, null);
    name.entries.set(value, entry);
    return entry;
  }
}

/** Valid only after `share`, and with the pointers bound. So is `writeArea`. */
export function areaSize(entries: readonly XattrEntry[]): number {
  if (entries.length === 0) return 0;
  let size = XATTR_HEADER_SIZE;
  for (let index = 0, ids = 0; index < entries.length; index++) {
    const entry = entries[index] as XattrEntry;
    size += entry.offset >= 0 && ids++ < MAX_SHARED_PER_INODE ? 4 : sizeOf(entry);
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
    at += sizeOf(entry);
  }
}
