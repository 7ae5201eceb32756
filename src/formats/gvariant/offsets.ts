/* The offsets at the end of a GVariant container, which are as narrow as its size allows. */
import { malformed } from '../../errors.js';

export function invalid(reason: string): Error {
  return malformed(`not a valid GVariant (${reason})`);
}

export function offsetWidth(size: number): number {
  return size <= 0xff ? 1 : size <= 0xffff ? 2 : 4;
}

export function narrowestWidth(body: number, offsets: number): number {
  return body + offsets <= 0xff ? 1 : body + 2 * offsets <= 0xffff ? 2 : 4;
}

/** `width` is 1, 2 or 4. */
export function readOffset(bytes: DataView, at: number, width: number): number {
  return width === 1 ? bytes.getUint8(at) : width === 2 ? bytes.getUint16(at, true) : bytes.getUint32(at, true);
}

export function checkWidth(width: number, body: number, offsets: number): void {
  if (offsets > 0 && width !== narrowestWidth(body, offsets)) throw invalid('offsets are wider than needed');
}

/** Where the offsets of a tuple that has this many begin. */
export function offsetTable(start: number, end: number, offsets: number): number {
  const width = offsetWidth(end - start);
  const table = end - offsets * width;
  if (table < start) throw invalid('a tuple is too short');
  checkWidth(width, table - start, offsets);
  return table;
}
