/* Typed arrays that grow. A hundred thousand objects and strings cost ten times their content; columns cost nothing. */
import { sum } from '../text.js';

/** In a column of row numbers: no row. */
export const NONE = -1;

/** Up to here, a loop copies faster than a call that first makes a view of the source. */
const SHORT_COPY = 96;

type Column = Uint8Array | Int32Array | Uint32Array | Float64Array;

/** `column` if it has `length` elements, or else a longer copy. New elements are zero, and take no memory until used. */
export function withRoom<T extends Column>(column: T, length: number): T {
  if (length <= column.length) return column;
  const size = Math.max(length, 2 * column.length);
  const grown = Buffer.isBuffer(column)
    ? Buffer.alloc(size)
    : new (column.constructor as new (size: number) => T)(size);
  grown.set(column);
  return grown as T;
}

/** The numbers below `count` that pass a test. */
export function selectRows(count: number, test: (row: number) => boolean): Int32Array {
  const rows = new Int32Array(count);
  let length = 0;
  for (let row = 0; row < count; row++) if (test(row)) rows[length++] = row;
  return rows.subarray(0, length);
}

/** As `rows.filter`, which gathers its result in an ordinary array first. */
export function filterRows(rows: Int32Array, test: (row: number) => boolean): Int32Array {
  const kept = new Int32Array(rows.length);
  let length = 0;
  for (let index = 0; index < rows.length; index++)
    if (test(rows[index] as number)) kept[length++] = rows[index] as number;
  return kept.subarray(0, length);
}

export function concatColumns(columns: readonly Int32Array[]): Int32Array {
  const all = new Int32Array(sum(columns, ({ length }) => length));
  columns.reduce((at, column) => {
    all.set(column, at);
    return at + column.length;
  }, 0);
  return all;
}

/** It goes by words, as `compareBytes` does: in JavaScript, a byte costs as much to read or write as four. */
export function copyBytes(source: DataView, start: number, end: number, target: DataView, at: number): void {
  const length = end - start;
  if (length > SHORT_COPY) {
    bytesOf(target, at, length).set(bytesOf(source, start, length));
  } else if (length < 4) {
    for (let offset = 0; offset < length; offset++) target.setUint8(at + offset, source.getUint8(start + offset));
  } else {
    for (let offset = 0; offset < length - 4; offset += 4)
      target.setInt32(at + offset, source.getInt32(start + offset, true), true);
    target.setInt32(at + length - 4, source.getInt32(end - 4, true), true);
  }
}

function bytesOf({ buffer, byteOffset, byteLength }: DataView, start: number, length: number): Uint8Array {
  if (start + length > byteLength) throw new RangeError('a copy is out of bounds');
  return new Uint8Array(buffer, byteOffset + start, length);
}

/** Negative, zero or positive, in byte order. */
export function compareBytes(
  a: DataView,
  aAt: number,
  aLength: number,
  b: DataView,
  bAt: number,
  bLength: number,
): number {
  const common = Math.min(aLength, bLength);
  let offset = 0;
  for (; offset + 4 <= common; offset += 4) {
    const left = a.getUint32(aAt + offset);
    const right = b.getUint32(bAt + offset);
    if (left !== right) return left < right ? -1 : 1;
  }
  for (; offset < common; offset++) {
    const difference = a.getUint8(aAt + offset) - b.getUint8(bAt + offset);
    if (difference !== 0) return difference;
  }
  return aLength - bLength;
}

/** Whether these bytes are ASCII, with no NUL and no `forbidden` among them. */
export function isPlainText(bytes: DataView, start: number, end: number, forbidden: number): boolean {
  const pattern = forbidden * 0x01010101;
  let at = start;
  for (; at + 4 <= end; at += 4) {
    // Taking one from each byte sets the top bit of any that was zero.
    const word = bytes.getInt32(at, true);
    if (((word | (word - 0x01010101) | ((word ^ pattern) - 0x01010101)) & 0x80808080) !== 0) return false;
  }
  for (; at < end; at++) {
    const byte = bytes.getInt8(at);
    if (byte <= 0 || byte === forbidden) return false;
  }
  return true;
}

/** A list of small integers. */
export class IntList {
  length = 0;
  /** Longer than the list, and replaced as it grows. */
  items: Int32Array;

  constructor(capacity = 16) {
    this.items = new Int32Array(capacity);
  }

  push(value: number): void {
    if (this.length === this.items.length) this.items = withRoom(this.items, this.length + 1);
    this.items[this.length++] = value;
  }

  /** A view, which later pushes leave alone. */
  toArray(): Int32Array {
    return this.items.subarray(0, this.length);
  }
}
