/*
 * Reads a dirtree, `(a(say)a(sayay))`, in place. It accepts only GVariant's normal form, in which:
 *
 *   a file        is its name, a NUL, its checksum, and the offset after the NUL
 *   a directory   is its name, a NUL, its dirtree's and dirmeta's checksums, and the offsets after the first and the NUL
 */
import { malformed } from '../../errors.js';
import { byteString } from '../bytes.js';
import { rawString } from '../gvariant/codecs.js';
import { checkWidth, invalid, offsetTable, offsetWidth, readOffset } from '../gvariant/offsets.js';
import { CHECKSUM_SIZE } from '../ids.js';
import { checkName, duplicateName, isPlainName } from '../inode.js';
import { MAX_ENTRIES } from '../limits.js';
import { wrongChecksumSize } from './fields.js';

/** Goes through files and subdirectories together, in byte order. An entry's checksums follow the NUL of its name. */
export class DirtreeCursor {
  readonly count: number;
  nameStart = 0;
  nameLength = 0;
  isDirectory = false;
  readonly #bytes: Buffer;
  readonly #files: number[];
  readonly #directories: number[];
  #nextFile = 0;
  #nextDirectory = 0;

  /** Checks the framing and each name. Names that are listed twice are found on the way. */
  constructor(bytes: Buffer, start: number, end: number) {
    const table = offsetTable(start, end, 1);
    const filesEnd = start + readOffset(bytes, table, end - table);
    if (filesEnd > table) throw invalid('an offset is out of range');
    this.#bytes = bytes;
    this.#files = readNames(bytes, start, filesEnd, 1);
    this.#directories = readNames(bytes, filesEnd, table, 2);
    this.count = this.#files.length + this.#directories.length;
  }

  /** False after the last entry. */
  next(): boolean {
    const bytes = this.#bytes;
    const hasFile = this.#nextFile < this.#files.length;
    const hasDirectory = this.#nextDirectory < this.#directories.length;
    if (!hasFile && !hasDirectory) return false;
    const order =
      hasFile && hasDirectory
        ? compareNames(bytes, this.#files[this.#nextFile] as number, this.#directories[this.#nextDirectory] as number)
        : hasFile
          ? -1
          : 1;
    this.isDirectory = order > 0;
    const name = (order > 0 ? this.#directories[this.#nextDirectory++] : this.#files[this.#nextFile++]) as number;
    if (order === 0) throw listedTwice(bytes, name);
    this.nameStart = name;
    this.nameLength = nameEnd(bytes, name) - name;
    return true;
  }
}

function nameEnd(bytes: Buffer, start: number): number {
  let end = start;
  while (bytes[end] !== 0) end++;
  return end;
}

/** A name ends in a NUL, which sorts first. */
function compareNames(bytes: Buffer, a: number, b: number): number {
  let offset = 0;
  while (bytes[a + offset] === bytes[b + offset] && bytes[a + offset] !== 0) offset++;
  return (bytes[a + offset] as number) - (bytes[b + offset] as number);
}

function listedTwice(bytes: Buffer, name: number): Error {
  return duplicateName(byteString(bytes, name, nameEnd(bytes, name)));
}

/** Where each name of one array starts, in the order of the names. Each element has this many checksums. */
function readNames(bytes: Buffer, start: number, end: number, checksums: number): number[] {
  const names: number[] = [];
  if (start === end) return names;
  const width = offsetWidth(end - start);
  const table = start + readOffset(bytes, end - width, width);
  const count = (end - table) / width;
  if (table >= end) throw invalid('an offset is out of range');
  if (!Number.isInteger(count)) throw invalid('an array ends inside an element');
  if (count > MAX_ENTRIES) throw malformed(`a list has more than the limit of ${MAX_ENTRIES} elements`);
  checkWidth(width, table - start, count);

  let isSorted = true;
  for (let slot = table, from = start, previous = -1; slot < end; slot += width) {
    const to = start + readOffset(bytes, slot, width);
    if (to < from || to > table) throw invalid('an offset is out of range');
    checkElement(bytes, from, to, checksums);
    if (previous >= 0 && compareNames(bytes, previous, from) >= 0) isSorted = false;
    names.push(from);
    previous = from;
    from = to;
  }
  return isSorted ? names : sortNames(bytes, names);
}

/** libostree writes them sorted, and reads them either way. */
function sortNames(bytes: Buffer, names: number[]): number[] {
  names.sort((a, b) => compareNames(bytes, a, b));
  const twice = names.find((name, index) => index > 0 && compareNames(bytes, names[index - 1] as number, name) === 0);
  if (twice !== undefined) throw listedTwice(bytes, twice);
  return names;
}

function checkElement(bytes: Buffer, start: number, end: number, checksums: number): void {
  const width = offsetWidth(end - start);
  const table = offsetTable(start, end, checksums);
  const first = start + readOffset(bytes, end - width, width);
  const second = checksums === 1 ? table : start + readOffset(bytes, table, width);
  if (first > second || second > table) throw invalid('an offset is out of range');
  if (bytes[first - 1] !== 0 || !isPlainName(bytes, start, first - 1)) checkName(rawString.read(bytes, start, first));
  if (second - first !== CHECKSUM_SIZE) throw wrongChecksumSize(second - first);
  if (checksums === 2 && table - second !== CHECKSUM_SIZE) throw wrongChecksumSize(table - second);
}
