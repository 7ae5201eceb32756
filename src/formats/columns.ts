/* Typed arrays that grow. A hundred thousand objects and strings cost ten times their content; columns cost nothing. */
import { sum } from '../text.js';

/** In a column of row numbers: no row. */
export const NONE = -1;

/** Up to here, a loop copies faster than a call that first makes a view of the source. */
const SHORT_COPY = 128;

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

export function copyBytes(source: Buffer, start: number, end: number, target: Buffer, at: number): void {
  if (end - start > SHORT_COPY) source.copy(target, at, start, end);
  else for (let from = start, to = at; from < end; from++, to++) target[to] = source[from] as number;
}

/** Negative, zero or positive, in byte order. */
export function compareBytes(a: Buffer, aAt: number, aLength: number, b: Buffer, bAt: number, bLength: number): number {
  const common = Math.min(aLength, bLength);
  for (let offset = 0; offset < common; offset++) {
    const difference = (a[aAt + offset] as number) - (b[bAt + offset] as number);
    if (difference !== 0) return difference;
  }
  return aLength - bLength;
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
