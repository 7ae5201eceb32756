/*
 * A Bloom filter over OSTree ids, tested in place. Little-endian.
 *
 *    0  "CFSBLOOM"
 *    8  u32 version, 1
 *   12  u32 number of probes, at most 8
 *   16  u64 number of bits, a multiple of 8
 *   24  u64 number of ids that have set a bit
 *   32  the bits; bit i is `1 << (i % 8)` of byte `i / 8`
 *
 * An id is already a uniform hash, so probe k is simply its k-th u32 modulo the number of bits.
 */
import { malformed } from '../../errors.js';
import { alignUp, byteString, readUint64, writeUint64 } from '../bytes.js';

const MAGIC = 'CFSBLOOM';
const VERSION = 1;
const COUNT_FIELD = 24;
const HEADER_SIZE = 32;

/** Together these give 0.82% false positives when the filter is full. */
const PROBES = 7;
const BITS_PER_ID = 10;

export class BloomFilter {
  readonly bytes: Buffer;
  readonly bits: number;
  readonly probes: number;

  static create(capacity: number): BloomFilter {
    const bits = alignUp(Math.max(1, capacity) * BITS_PER_ID, 8);
    const bytes = Buffer.alloc(HEADER_SIZE + bits / 8);
    bytes.write(MAGIC);
    bytes.writeUInt32LE(VERSION, 8);
    bytes.writeUInt32LE(PROBES, 12);
    writeUint64(bytes, 16, bits);
    return new BloomFilter(bytes);
  }

  constructor(bytes: Buffer) {
    if (bytes.length <= HEADER_SIZE || byteString(bytes, 0, 8) !== MAGIC || bytes.readUInt32LE(8) !== VERSION) {
      throw malformed('it is not a Bloom filter of a known version');
    }
    this.bytes = bytes;
    this.probes = bytes.readUInt32LE(12);
    this.bits = readUint64(bytes, 16);
    if (this.probes < 1 || this.probes > 8 || this.bits !== (bytes.length - HEADER_SIZE) * 8) {
      throw malformed("the Bloom filter's header does not match its size");
    }
  }

  /** How many ids it takes before false positives near 1%. */
  get capacity(): number {
    return Math.floor(this.bits / BITS_PER_ID);
  }

  get count(): number {
    return readUint64(this.bytes, COUNT_FIELD);
  }

  mayContain(id: Buffer, at = 0): boolean {
    for (let probe = 0; probe < this.probes; probe++) {
      const bit = this.#bitOf(id, at + 4 * probe);
      if (((this.bytes[HEADER_SIZE + (bit >>> 3)] as number) & (1 << (bit & 7))) === 0) return false;
    }
    return true;
  }

  /** An id that changes no bit uses no room, so adding one twice is free. */
  add(id: Buffer, at = 0): void {
    this.addEach(id, at, 1, 0);
  }

  /** Adds `count` ids, the first at `first` and each `stride` bytes after the last. */
  addEach(ids: Buffer, first: number, count: number, stride: number): void {
    const { bytes, probes } = this;
    let added = 0;
    for (let index = 0; index < count; index++) {
      let changed = 0;
      for (let probe = 0; probe < probes; probe++) {
        const bit = this.#bitOf(ids, first + index * stride + 4 * probe);
        const byte = bytes[HEADER_SIZE + (bit >>> 3)] as number;
        changed |= ~byte & (1 << (bit & 7));
        bytes[HEADER_SIZE + (bit >>> 3)] = byte | (1 << (bit & 7));
      }
      if (changed !== 0) added++;
    }
    writeUint64(bytes, COUNT_FIELD, this.count + added);
  }

  /** From the share of bits that are really set. */
  falsePositiveRate(): number {
    let set = 0;
    for (let at = HEADER_SIZE; at < this.bytes.length; at++) {
      for (let byte = this.bytes[at] as number; byte !== 0; byte &= byte - 1) set++;
    }
    return (set / this.bits) ** this.probes;
  }

  #bitOf(id: Buffer, at: number): number {
    const word =
      ((id[at] as number) |
        ((id[at + 1] as number) << 8) |
        ((id[at + 2] as number) << 16) |
        ((id[at + 3] as number) << 24)) >>>
      0;
    // The shifts make it a division of integers, where it would be a slow one of doubles.
    return word < this.bits ? word : (word % (this.bits >>> 0)) >>> 0;
  }
}
