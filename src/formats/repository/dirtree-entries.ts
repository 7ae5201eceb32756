/* The entries of a table's dirtrees, as columns. A dirtree is read when it is first opened, and its names stay in it. */

import type { IdSet } from '../byte-sets.js';
import { type ByteString, bufferOf, byteString } from '../bytes.js';
import { NONE, withRoom } from '../columns.js';
import { CHECKSUM_SIZE } from '../ids.js';
import { DirtreeCursor } from '../ostree/dirtree-cursor.js';

/** The fields of an entry's record. */
const [NAME_START, NAME_LENGTH, OBJECT, DIRMETA, FIELDS] = [0, 1, 2, 3, 4];

/** What this needs of the ObjectTable that owns it. */
interface Rows {
  ids: IdSet;
  slabOf(row: number): DataView;
  startOf(row: number): number;
  lengthOf(row: number): number;
}

export class DirtreeEntries {
  readonly #table: Rows;
  #records = new Int32Array(0);
  #count = 0;
  /** Two for each row: its first entry plus one, or 0 until it is opened; and the entry after its last. */
  #ranges = new Int32Array(0);

  constructor(table: Rows) {
    this.#table = table;
  }

  /** The first entry of a dirtree that the table has. They are in byte order, and each id in them gets a row. */
  open(dirtree: number): number {
    if (2 * dirtree >= this.#ranges.length) this.#ranges = withRoom(this.#ranges, 2 * this.#table.ids.size);
    if (this.#ranges[2 * dirtree] === 0) this.#read(dirtree);
    return (this.#ranges[2 * dirtree] as number) - 1;
  }

  /** The entry after the last of an opened dirtree. */
  endOf(dirtree: number): number {
    return this.#ranges[2 * dirtree + 1] as number;
  }

  /** The row of the file, or of the subdirectory's dirtree. */
  objectOf(entry: number): number {
    return this.#records[FIELDS * entry + OBJECT] as number;
  }

  /** NONE for a file. */
  dirmetaOf(entry: number): number {
    return this.#records[FIELDS * entry + DIRMETA] as number;
  }

  /** From the start of the dirtree. */
  nameStartOf(entry: number): number {
    return this.#records[FIELDS * entry + NAME_START] as number;
  }

  nameLengthOf(entry: number): number {
    return this.#records[FIELDS * entry + NAME_LENGTH] as number;
  }

  nameOf(dirtree: number, entry: number): ByteString {
    const start = this.#table.startOf(dirtree) + this.nameStartOf(entry);
    return byteString(bufferOf(this.#table.slabOf(dirtree)), start, start + this.nameLengthOf(entry));
  }

  #read(dirtree: number): void {
    const table = this.#table;
    const { ids } = table;
    const bytes = table.slabOf(dirtree);
    const start = table.startOf(dirtree);
    const cursor = new DirtreeCursor(bytes, start, start + table.lengthOf(dirtree));
    const records = withRoom(this.#records, FIELDS * (this.#count + cursor.count));
    this.#records = records;
    for (let at = FIELDS * this.#count; cursor.next(); at += FIELDS) {
      const id = cursor.nameStart + cursor.nameLength + 1;
      records[at + NAME_START] = cursor.nameStart - start;
      records[at + NAME_LENGTH] = cursor.nameLength;
      records[at + OBJECT] = ids.add(bytes, id);
      records[at + DIRMETA] = cursor.isDirectory ? ids.add(bytes, id + CHECKSUM_SIZE) : NONE;
    }
    this.#ranges[2 * dirtree] = this.#count + 1;
    this.#count += cursor.count;
    this.#ranges[2 * dirtree + 1] = this.#count;
  }
}
