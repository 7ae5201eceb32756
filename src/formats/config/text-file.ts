/* Files that people save and type, in whatever form their editor left them. */
import { isUtf8 } from 'node:buffer';
import { malformed } from '../../errors.js';

/** The same text as UTF-8 with no byte order mark. Bytes in an unmarked 8-bit encoding pass unchanged. */
export function withoutByteOrderMark(bytes: Buffer): Buffer {
  const [first, second, third] = bytes;
  if (first === 0xef && second === 0xbb && third === 0xbf) return bytes.subarray(3);
  const marked = (first === 0xff && second === 0xfe) || (first === 0xfe && second === 0xff);
  const unmarked =
    bytes.length >= 4 && bytes.length % 2 === 0 && (first === 0) !== (second === 0) && (first === 0) === (third === 0);
  if (!marked && !unmarked) return bytes;
  if (bytes.length % 2 !== 0) throw malformed('it starts as UTF-16 but has an odd number of bytes');
  const units = Buffer.from(bytes.subarray(marked ? 2 : 0));
  return Buffer.from((first === 0xfe || first === 0 ? units.swap16() : units).toString('utf16le'));
}

export interface Line {
  /** From 1. */
  number: number;
  text: string;
}

/** The lines that are not blank, trimmed. Text that is not UTF-8 is read as Latin-1. */
export function readLines(bytes: Buffer): Line[] {
  const plain = withoutByteOrderMark(bytes);
  return plain
    .toString(isUtf8(plain) ? 'utf8' : 'latin1')
    .split(/\r\n|\r|\n/)
    .map((text, index) => ({ number: index + 1, text: text.trim() }))
    .filter(({ text }) => text !== '');
}
