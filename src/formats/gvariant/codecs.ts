/*
 * GVariant serialisation, as typed codecs that compose.
 *
 *   fixed-size value          aligned to its size
 *   array of fixed elements   the elements, back to back
 *   any other array           the elements, then the end offset of each
 *   tuple                     the members, then, in reverse, the end offset of each variable member but the last
 *   variant                   the value, a NUL, its type
 *
 * Offsets are little-endian, and as narrow as the container's size allows. Reading accepts only the
 * normal form, so whatever decodes encodes back to the same bytes. A variant's value stays undecoded
 * until it is asked for by type, so input never chooses what gets parsed or how deeply.
 */

import { malformed } from '../../errors.js';
import { alignUp, type ByteString, byteString, decodeUtf8, encodeUtf8, isValidUtf8 } from '../bytes.js';
import { MAX_BUFFER_SIZE, tooLarge } from '../limits.js';
import { checkWidth, invalid, narrowestWidth, offsetTable, offsetWidth } from './offsets.js';

export interface Codec<T> {
  readonly signature: string;
  readonly alignment: number;
  /** Zero if the size varies. */
  readonly fixedSize: number;
  read(bytes: Buffer, start: number, end: number): T;
  write(output: Output, value: T): void;
}

/** A growing buffer. `claim` may replace `bytes`, so call it first. */
export class Output {
  bytes: Buffer = Buffer.allocUnsafe(64);
  length = 0;

  claim(count: number): number {
    const at = this.length;
    this.length += count;
    if (this.length > this.bytes.length) {
      if (this.length > MAX_BUFFER_SIZE) throw tooLarge('the result', MAX_BUFFER_SIZE);
      const grown = Buffer.allocUnsafe(Math.min(MAX_BUFFER_SIZE, Math.max(this.length, 2 * this.bytes.length)));
      this.bytes.copy(grown, 0, 0, at);
      this.bytes = grown;
    }
    return at;
  }

  put(bytes: Uint8Array): void {
    const at = this.claim(bytes.length);
    this.bytes.set(bytes, at);
  }

  putText(text: string, encoding: 'latin1' | 'hex'): void {
    const at = this.claim(encoding === 'hex' ? text.length / 2 : text.length);
    this.bytes.write(text, at, encoding);
  }

  align(alignment: number): void {
    for (let at = this.claim(alignUp(this.length, alignment) - this.length); at < this.length; at++) this.bytes[at] = 0;
  }
}

/** The result may hold views of `bytes`. */
export function decode<T>(codec: Codec<T>, bytes: Buffer): T {
  if (codec.fixedSize > 0 && bytes.length !== codec.fixedSize) throw invalid('a value has the wrong size');
  return codec.read(bytes, 0, bytes.length);
}

export function encode<T>(codec: Codec<T>, value: T): Buffer {
  const output = new Output();
  codec.write(output, value);
  return output.bytes.subarray(0, output.length);
}

function scalar<T>(
  signature: string,
  size: number,
  read: (bytes: Buffer, at: number) => T,
  write: (bytes: Buffer, value: T, at: number) => void,
): Codec<T> {
  return {
    signature,
    alignment: size,
    fixedSize: size,
    read,
    write(output: Output, value: T): void {
      const at = output.claim(size);
      write(output.bytes, value, at);
    },
  };
}

export const byte: Codec<number> = scalar(
  'y',
  1,
  (bytes, at) => bytes.readUInt8(at),
  (bytes, value, at) => bytes.writeUInt8(value, at),
);

export const boolean: Codec<boolean> = scalar(
  'b',
  1,
  (bytes, at) => {
    if (bytes.readUInt8(at) > 1) throw invalid('a boolean is neither 0 nor 1');
    return bytes[at] === 1;
  },
  (bytes, value, at) => bytes.writeUInt8(Number(value), at),
);

export const uint32be: Codec<number> = scalar(
  'u',
  4,
  (bytes, at) => bytes.readUInt32BE(at),
  (bytes, value, at) => bytes.writeUInt32BE(value, at),
);

export const uint32le: Codec<number> = scalar(
  'u',
  4,
  (bytes, at) => bytes.readUInt32LE(at),
  (bytes, value, at) => bytes.writeUInt32LE(value, at),
);

export const uint64be: Codec<bigint> = scalar(
  't',
  8,
  (bytes, at) => bytes.readBigUInt64BE(at),
  (bytes, value, at) => bytes.writeBigUInt64BE(value, at),
);

export const uint64le: Codec<bigint> = scalar(
  't',
  8,
  (bytes, at) => bytes.readBigUInt64LE(at),
  (bytes, value, at) => bytes.writeBigUInt64LE(value, at),
);

/** A variable-size value that needs no alignment. */
export function leaf<T>(signature: string, read: Codec<T>['read'], write: Codec<T>['write']): Codec<T> {
  return { signature, alignment: 1, fixedSize: 0, read, write };
}

export const bytes: Codec<Buffer> = leaf(
  'ay',
  (source, start, end) => source.subarray(start, end),
  (output, value) => output.put(value),
);

/** A string as its UTF-8 bytes. */
export const rawString: Codec<ByteString> = leaf(
  's',
  (source, start, end) => {
    if (end === start || source[end - 1] !== 0) throw invalid('a string is not terminated');
    if (end - start === 1) return '' as ByteString;
    if (end - start > 2 ** 28) throw invalid('a string is too long');
    const value = byteString(source, start, end - 1);
    if (value.includes('\0') || !isValidUtf8(value)) throw invalid('a string holds a NUL or is not UTF-8');
    return value;
  },
  (output, value) => output.putText(`${value}\0`, 'latin1'),
);

export const string: Codec<string> = convert(rawString, decodeUtf8, encodeUtf8);

/** The same bytes, seen as another TypeScript type. */
export function convert<A, B>(codec: Codec<A>, from: (value: A) => B, to: (value: B) => A): Codec<B> {
  return {
    ...codec,
    read: (source: Buffer, start: number, end: number): B => from(codec.read(source, start, end)),
    write: (output: Output, value: B): void => codec.write(output, to(value)),
  };
}

/** A value left as its bytes, to be decoded later or never. */
export function undecoded(codec: Codec<unknown>): Codec<Buffer> {
  return { ...codec, read: bytes.read, write: bytes.write };
}

function writeOffsets(output: Output, start: number, ends: number[]): void {
  const width = narrowestWidth(output.length - start, ends.length);
  let at = output.claim(width * ends.length);
  for (const end of ends) at = output.bytes.writeUIntLE(end - start, at, width);
}

/** The first position from `at` that is aligned, counting from `start`. */
function skipPadding(source: Buffer, start: number, at: number, alignment: number): number {
  let position = at;
  for (; (position - start) % alignment !== 0; position++) {
    if (source[position] !== 0) throw invalid('padding is not zero');
  }
  return position;
}

/** `maxCount` keeps a small input from becoming a huge number of objects. */
export function array<T>(element: Codec<T>, maxCount = 10_000_000): Codec<T[]> {
  const { alignment, fixedSize } = element;
  const checkCount = (count: number): void => {
    if (!Number.isInteger(count)) throw invalid('an array ends inside an element');
    if (count > maxCount) throw malformed(`a list has more than the limit of ${maxCount} elements`);
  };

  const readFixed = (source: Buffer, start: number, end: number): T[] => {
    checkCount((end - start) / fixedSize);
    const values: T[] = [];
    for (let at = start; at < end; at += fixedSize) values.push(element.read(source, at, at + fixedSize));
    return values;
  };

  const readVariable = (source: Buffer, start: number, end: number): T[] => {
    if (start === end) return [];
    const width = offsetWidth(end - start);
    const table = start + source.readUIntLE(end - width, width);
    if (table >= end) throw invalid('an offset is out of range');
    checkCount((end - table) / width);
    checkWidth(width, table - start, (end - table) / width);
    const values: T[] = [];
    for (let slot = table, previous = start; slot < end; slot += width) {
      const from = skipPadding(source, start, previous, alignment);
      previous = start + source.readUIntLE(slot, width);
      if (previous < from || previous > table) throw invalid('an offset is out of range');
      values.push(element.read(source, from, previous));
    }
    return values;
  };

  return {
    signature: `a${element.signature}`,
    alignment,
    fixedSize: 0,
    read: fixedSize > 0 ? readFixed : readVariable,
    write(output: Output, values: T[]): void {
      const start = output.length;
      const ends: number[] = [];
      for (const value of values) {
        output.align(alignment);
        element.write(output, value);
        if (fixedSize === 0) ends.push(output.length);
      }
      writeOffsets(output, start, ends);
    },
  };
}

/** A tuple, with a name for each member. */
export function struct<T extends object>(fields: { [K in keyof T]: Codec<T[K]> }): Codec<T> {
  const members = Object.entries<Codec<unknown>>(fields).map(([key, codec], index, all) => ({
    key: key as keyof T,
    codec,
    framed: codec.fixedSize === 0 && index < all.length - 1,
  }));
  const alignment = Math.max(...members.map(({ codec }) => codec.alignment));
  const offsets = members.filter(({ framed }) => framed).length;
  const packedSize = members.reduce((size, { codec }) => alignUp(size, codec.alignment) + codec.fixedSize, 0);
  const fixedSize = members.every(({ codec }) => codec.fixedSize > 0) ? alignUp(packedSize, alignment) : 0;

  return {
    signature: `(${members.map(({ codec }) => codec.signature).join('')})`,
    alignment,
    fixedSize,
    read(source: Buffer, start: number, end: number): T {
      const width = offsetWidth(end - start);
      const table = offsetTable(start, end, offsets);
      const value = {} as Record<keyof T, unknown>;
      let at = start;
      let slot = end;
      for (const { key, codec, framed } of members) {
        const from = skipPadding(source, start, at, codec.alignment);
        if (framed) slot -= width;
        at = framed ? start + source.readUIntLE(slot, width) : codec.fixedSize > 0 ? from + codec.fixedSize : table;
        if (at < from || at > table) throw invalid('an offset is out of range');
        value[key] = codec.read(source, from, at);
      }
      if (fixedSize > 0) at = skipPadding(source, start, at, alignment);
      if (at !== table) throw invalid('a tuple has bytes left over');
      return value as T;
    },
    write(output: Output, value: T): void {
      const start = output.length;
      const ends: number[] = [];
      for (const { key, codec, framed } of members) {
        output.align(codec.alignment);
        codec.write(output, value[key]);
        if (framed) ends.unshift(output.length);
      }
      if (fixedSize > 0) output.align(alignment);
      writeOffsets(output, start, ends);
    },
  };
}

export interface Variant {
  signature: string;
  bytes: Buffer;
}

export const variant: Codec<Variant> = {
  signature: 'v',
  alignment: 8,
  fixedSize: 0,
  read(source: Buffer, start: number, end: number): Variant {
    let separator = end - 1;
    while (separator >= start && source[separator] !== 0) separator--;
    if (separator < start || separator === end - 1 || end - separator > 256) throw invalid('a variant has no type');
    return { signature: byteString(source, separator + 1, end), bytes: source.subarray(start, separator) };
  },
  write(output: Output, value: Variant): void {
    output.put(value.bytes);
    output.putText(`\0${value.signature}`, 'latin1');
  },
};

export function toVariant<T>(codec: Codec<T>, value: T): Variant {
  return { signature: codec.signature, bytes: encode(codec, value) };
}

export interface Entry<T> {
  key: string;
  value: T;
}

/** An ordered list of entries: the order is part of the bytes, and so of checksums. */
export function dictionaryOf<T>(value: Codec<T>): Codec<Entry<T>[]> {
  const entry = struct<Entry<T>>({ key: string, value });
  return array({ ...entry, signature: `{s${value.signature}}` }, 1_000_000);
}

export function entryOf<T>(key: string, codec: Codec<T>, value: T): Entry<Variant> {
  return { key, value: toVariant(codec, value) };
}

export type Dictionary = Entry<Variant>[];

export const dictionary: Codec<Dictionary> = dictionaryOf(variant);

/** As in libostree, a value of another type counts as absent. */
export function lookup<T>(entries: Dictionary, key: string, codec: Codec<T>): T | undefined {
  const found = entries.find((entry) => entry.key === key)?.value;
  return found?.signature === codec.signature ? decode(codec, found.bytes) : undefined;
}
