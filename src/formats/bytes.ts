import { isUtf8 } from 'node:buffer';
import { malformed } from '../errors.js';

/**
 * Bytes held in a string, one to a character. Unlike text, these sort in byte order under `<`;
 * unlike Buffers, they are small and serve as Map keys. Names, link targets and xattrs use them.
 */
export type ByteString = string & { readonly __brand: 'ByteString' };

export const EMPTY: Buffer = Buffer.alloc(0);

const NOT_ASCII = /[\u0080-\uffff]/;

export function byteString(bytes: Buffer, start?: number, end?: number): ByteString {
  return bytes.toString('latin1', start, end) as ByteString;
}

export function toBuffer(bytes: ByteString): Buffer {
  return Buffer.from(bytes, 'latin1');
}

export function encodeUtf8(text: string): ByteString {
  return NOT_ASCII.test(text) ? byteString(Buffer.from(text)) : (text as ByteString);
}

/** For people to read: bytes that are not UTF-8 are lost. */
export function decodeUtf8(bytes: string): string {
  return NOT_ASCII.test(bytes) ? Buffer.from(bytes, 'latin1').toString() : bytes;
}

/** For showing a name that need not be UTF-8. In one that is not, each byte past ASCII becomes the lone surrogate U+DC00 + byte. */
export function decodeName(bytes: string): string {
  if (isValidUtf8(bytes as ByteString)) return decodeUtf8(bytes);
  return bytes.replace(/[\x80-\xff]/g, (byte) => String.fromCharCode(0xdc00 + byte.charCodeAt(0)));
}

export function isValidUtf8(bytes: ByteString): boolean {
  return !NOT_ASCII.test(bytes) || isUtf8(toBuffer(bytes));
}

export function byName(a: { readonly name: ByteString }, b: { readonly name: ByteString }): number {
  return compareStrings(a.name, b.name);
}

export function compareStrings(a: string, b: string): number {
  return a < b ? -1 : a > b ? 1 : 0;
}

export function alignUp(offset: number, alignment: number): number {
  return Math.ceil(offset / alignment) * alignment;
}

/** Exact below 2^53. A larger value comes out at least that large, and so fails any range check. */
export function readUint64(bytes: Buffer, at: number): number {
  return bytes.readUInt32LE(at) + bytes.readUInt32LE(at + 4) * 2 ** 32;
}

export function writeUint64(bytes: Buffer, at: number, value: number): void {
  bytes.writeUInt32LE(value % 2 ** 32, at);
  bytes.writeUInt32LE(Math.floor(value / 2 ** 32), at + 4);
}

export function encodeVarint(value: number): number[] {
  return value < 0x80 ? [value] : [(value % 0x80) | 0x80, ...encodeVarint(Math.floor(value / 0x80))];
}

/** Reads unsigned LEB128 numbers, one after another. */
export class VarintReader {
  readonly #bytes: Buffer;
  position: number;

  constructor(bytes: Buffer, position = 0) {
    this.#bytes = bytes;
    this.position = position;
  }

  next(): number {
    let value = 0;
    for (let scale = 1; scale < 2 ** 70; scale *= 128) {
      const byte = this.#bytes[this.position++];
      if (byte === undefined) throw malformed('a number is cut short');
      value += (byte & 0x7f) * scale;
      if (value > Number.MAX_SAFE_INTEGER) break;
      if (byte < 0x80) return value;
    }
    throw malformed('a number is too large');
  }
}

/** Like `subarray`, but refuses a range that is not wholly inside. */
export function sliceExactly(bytes: Buffer, start: number, end: number, what: string): Buffer {
  if (!(start >= 0 && start <= end && end <= bytes.length)) throw malformed(`${what} is out of bounds`);
  return bytes.subarray(start, end);
}

export function bufferOf(view: DataView): Buffer {
  return Buffer.from(view.buffer, view.byteOffset, view.byteLength);
}

export function viewOf(bytes: Buffer): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}
