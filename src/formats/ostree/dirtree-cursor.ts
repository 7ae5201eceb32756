/*
 * Reads a dirtree, `(a(say)a(sayay))`, in place. It accepts only GVariant's normal form, in which:
 *
 *   a file        is its name, a NUL, its checksum, and the offset after the NUL
 *   a directory   is its name, a NUL, its dirtree's and dirmeta's checksums, and the offsets after the first and the NUL
 */
import { malformed } from '../../errors.js';
import { bufferOf, byteString } from '../bytes.js';
import { compareBytes } from '../columns.js';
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
  readonly #bytes: DataView;
  readonly #files: Names;
  readonly #directories: Names;
  #nextFile = 0;
  #nextDirectory = 0;

  /** Checks the framing and each name. A name that is both a file's and a directory's is found on the way. */
  constructor(bytes: DataView, start: number, end: number) {
    const table = offsetTable(start, end, 1);
    const filesEnd = start + readOffset(bytes, table, end - table);
    if (filesEnd > table) throw invalid('an offset is out of range');
    this.#bytes = bytes;
    this.#files = readNames(bytes, start, filesEnd, 1);
    this.#directories = readNames(bytes, filesEnd, table, 2);
    this.count = (this.#files.length + this.#directories.length) >> 1;
  }

  /** False after the last entry. */
  next(): boolean {
    const hasFile = this.#nextFile < this.#files.length;
    const hasDirectory = this.#nextDirectory < this.#directories.length;
    if (!hasFile && !hasDirectory) return false;
    let order = hasFile ? -1 : 1;
    if (hasFile && hasDirectory)
      order = compareNames(this.#bytes, this.#files, this.#nextFile, this.#directories, this.#nextDirectory);
    this.isDirectory = order > 0;
    const names = order > 0 ? this.#directories : this.#files;
    const at = order > 0 ? this.#nextDirectory : this.#nextFile;
    if (order === 0) throw listedTwice(this.#bytes, names, at);
    if (order > 0) this.#nextDirectory += 2;
    else this.#nextFile += 2;
    this.nameStart = names[at] as number;
    this.nameLength = names[at + 1] as number;
    return true;
  }
}

/** Two numbers for each name: where it starts, and its length. */
type Names = number[];

function compareNames(bytes: DataView, a: Names, aAt: number, b: Names, bAt: number): number {
  return compareBytes(bytes, a[aAt] as number, a[aAt + 1] as number, bytes, b[bAt] as number, b[bAt + 1] as number);
}

function listedTwice(bytes: DataView, names: Names, at: number): Error {
  const start = names[at] as number;
  return duplicateName(byteString(bufferOf(bytes), start, start + (names[at + 1] as number)));
}

/** The names of one array, in order. Each element has this many checksums. */
function readNames(bytes: DataView, start: number, end: number, checksums: number): Names {
  const names: Names = [];
  if (start === end) return names;
  const width = offsetWidth(end - start);
  const table = start + readOffset(bytes, end - width, width);
  if (table >= end) throw invalid('an offset is out of range');
  if ((end - table) % width !== 0) throw invalid('an array ends inside an element');
  if (end - table > width * MAX_ENTRIES) throw malformed(`a list has more than the limit of ${MAX_ENTRIES} elements`);
  checkWidth(width, table - start, (end - table) / width);

  let isSorted = true;
  for (let slot = table, from = start; slot < end; slot += width) {
    const to = start + readOffset(bytes, slot, width);
    if (to < from || to > table) throw invalid('an offset is out of range');
    const count = names.push(from, checkElement(bytes, from, to, checksums));
    if (count > 2 && compareNames(bytes, names, count - 4, names, count - 2) >= 0) isSorted = false;
    from = to;
  }
  return isSorted ? names : sortNames(bytes, names);
}

/** libostree writes them sorted, and reads them either way. */
function sortNames(bytes: DataView, names: Names): Names {
  const compare = (a: number, b: number): number => compareNames(bytes, names, a, names, b);
  const order = Array.from({ length: names.length / 2 }, (_, index) => 2 * index).sort(compare);
  const twice = order.find((at, index) => index > 0 && compare(order[index - 1] as number, at) === 0);
  if (twice !== undefined) throw listedTwice(bytes, names, twice);
  return order.flatMap((at) => names.slice(at, at + 2));
}

/** Returns the length of its name. */
function checkElement(bytes: DataView, start: number, end: number, checksums: number): number {
  const width = offsetWidth(end - start);
  const table = offsetTable(start, end, checksums);
  const first = start + readOffset(bytes, end - width, width);
  const second = checksums === 1 ? table : start + readOffset(bytes, table, width);
  if (first > second || second > table) throw invalid('an offset is out of range');
  if (!isPlainName(bytes, start, first - 1) || bytes.getUint8(first - 1) !== 0)
    checkName(rawString.read(bufferOf(bytes), start, first));
  if (second - first !== CHECKSUM_SIZE) throw wrongChecksumSize(second - first);
  if (checksums === 2 && table - second !== CHECKSUM_SIZE) throw wrongChecksumSize(table - second);
  return first - 1 - start;
}
