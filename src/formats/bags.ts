/*
 * Many small objects in one file, to be fetched in ranges. docs/publishing-formats.md is the specification.
 * Integers are big-endian, as elsewhere in OSTree.
 *
 *   bag        "OSTREBAG", u32 version, u32 count; count index entries; the objects, as they are served singly
 *   entry      checksum, u32 offset, u32 length, u32 size when unpacked
 *   bag list   `(ua(ayyuuay))`: version; for each bag its SHA-256, kind, size, count, and a bit for each
 *              object that the commit uses
 */
import { CfstoreError, malformed } from '../errors.js';
import { byteString, sliceExactly } from './bytes.js';
import * as gv from './gvariant/codecs.js';
import { CHECKSUM_SIZE, type Checksum, checksumAt, fanOut } from './ids.js';
import { MiB } from './limits.js';
import { checksumField } from './ostree/fields.js';

export const BAGS_KEY = 'cfstore.bags';
export const BAG_VERSION = 1;
/** What a publisher aims at. */
export const BAG_SIZE: number = 4 * MiB;
export const MAX_BAG_SIZE: number = 16 * MiB;

const MAGIC = 'OSTREBAG';
const HEADER_SIZE = 16;
const ENTRY_SIZE = CHECKSUM_SIZE + 12;
const KINDS = ['directories', 'files'] as const;

export type BagKind = (typeof KINDS)[number];

export interface BagEntry {
  id: Checksum;
  offset: number;
  length: number;
  contentSize: number;
}

export interface ListedBag {
  id: Checksum;
  kind: BagKind;
  size: number;
  count: number;
  /** Bit i is `1 << (i % 8)` of byte `i / 8`. */
  used: Buffer;
}

const listCodec = gv.struct({
  version: gv.uint32be,
  bags: gv.array(
    gv.struct({ id: checksumField, kind: gv.byte, size: gv.uint32be, count: gv.uint32be, used: gv.bytes }),
    100_000,
  ),
});

export function bagPath(id: Checksum): string {
  return `bags/${fanOut(id)}.bag`;
}

export function bagListPath(commit: Checksum): string {
  return `bag-lists/${fanOut(commit)}.list`;
}

/** How many bytes from its start hold a bag's index. */
export function bagIndexSize(count: number): number {
  return HEADER_SIZE + count * ENTRY_SIZE;
}

export function encodeBag(objects: readonly { id: Checksum; bytes: Buffer; contentSize: number }[]): Buffer {
  const index = Buffer.alloc(bagIndexSize(objects.length));
  index.write(MAGIC);
  index.writeUInt32BE(BAG_VERSION, 8);
  index.writeUInt32BE(objects.length, 12);
  let [at, offset] = [HEADER_SIZE, index.length];
  for (const { id, bytes, contentSize } of objects) {
    at += index.write(id, at, 'hex');
    for (const field of [offset, bytes.length, Math.min(contentSize, 0xffffffff)]) at = index.writeUInt32BE(field, at);
    offset += bytes.length;
  }
  return Buffer.concat([index, ...objects.map(({ bytes }) => bytes)]);
}

/** `start` is at least the index, of a bag of `size` bytes. The entries ascend and do not overlap. */
export function parseBagIndex(start: Buffer, size: number): BagEntry[] {
  if (start.length < HEADER_SIZE || byteString(start, 0, 8) !== MAGIC || start.readUInt32BE(8) !== BAG_VERSION) {
    throw malformed('it is not a bag of a known version');
  }
  const index = sliceExactly(start, 0, bagIndexSize(start.readUInt32BE(12)), "a bag's index");
  const entries: BagEntry[] = [];
  for (let [at, end] = [HEADER_SIZE, index.length]; at < index.length; at += ENTRY_SIZE) {
    const [offset, length, contentSize] = [0, 4, 8].map((field) => index.readUInt32BE(at + CHECKSUM_SIZE + field)) as [
      number,
      number,
      number,
    ];
    if (offset < end || length === 0 || offset + length > size) throw malformed("a bag's entry is out of bounds");
    end = offset + length;
    entries.push({ id: checksumAt(index, at), offset, length, contentSize });
  }
  return entries;
}

export function usedBits(flags: readonly boolean[]): Buffer {
  const bits = Buffer.alloc(Math.ceil(flags.length / 8));
  for (const [index, isSet] of flags.entries()) if (isSet) (bits[index >> 3] as number) |= 1 << (index & 7);
  return bits;
}

export function isUsed({ used }: ListedBag, index: number): boolean {
  return ((used[index >> 3] ?? 0) & (1 << (index & 7))) !== 0;
}

export function encodeBagList(bags: readonly ListedBag[]): Buffer {
  return gv.encode(listCodec, {
    version: BAG_VERSION,
    bags: bags.map((bag) => ({ ...bag, kind: KINDS.indexOf(bag.kind) })),
  });
}

/** A bag of an unknown kind is left out. */
export function parseBagList(bytes: Buffer): ListedBag[] {
  if (bytes.length >= 4 && bytes.readUInt32BE() !== BAG_VERSION)
    throw new CfstoreError('UNSUPPORTED', 'it has an unknown version');
  return gv.decode(listCodec, bytes).bags.flatMap((bag) => {
    if (bag.size > MAX_BAG_SIZE || bagIndexSize(bag.count) > bag.size || bag.used.length !== Math.ceil(bag.count / 8)) {
      throw malformed('it lists a bag of an impossible size');
    }
    const kind = KINDS[bag.kind];
    return kind ? { ...bag, kind } : [];
  });
}
