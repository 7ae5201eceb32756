/* A directory's entries as an image lists them: in byte order, with `.` and `..`, divided into blocks. */

import { viewOf } from '../bytes.js';
import { BLOCK, DIRENT_SIZE } from './layout.js';
import type { NodeTable } from './node-table.js';

/** In place of an entry's number. Each is also its name's length, negated. */
export const SELF = -1;
export const PARENT = -2;

const [DOT, DOT_DOT] = [viewOf(Buffer.from('.')), viewOf(Buffer.from('..'))];

/** A cursor: it shows one directory at a time, and gives its entries by their positions. */
export class Listing {
  /** With `.` and `..`. */
  length = 0;
  /** The bytes of the block that `blockEnd` last measured. */
  blockSize = 0;
  readonly #table: NodeTable;
  #first = 0;
  #selfAt = 0;
  #parentAt = 0;

  constructor(table: NodeTable) {
    this.#table = table;
  }

  open(directory: number): void {
    const count = this.#table.childCountOf(directory);
    this.#first = this.#table.firstChildOf(directory);
    this.length = count + 2;
    this.#selfAt = this.#countBefore(DOT, count);
    this.#parentAt = this.#countBefore(DOT_DOT, count) + 1;
  }

  entryAt(position: number): number {
    const { items } = this.#table.children;
    if (position > this.#parentAt) return items[this.#first + position - 2] as number;
    if (position === this.#parentAt) return PARENT;
    if (position === this.#selfAt) return SELF;
    return items[this.#first + position - (position > this.#selfAt ? 1 : 0)] as number;
  }

  nameLengthOf(entry: number): number {
    return entry < 0 ? -entry : this.#table.nameLengthOf(entry);
  }

  /** The position after the last entry of the block that starts with this one. */
  blockEnd(start: number): number {
    let size = 0;
    let position = start;
    for (; position < this.length; position++) {
      const cost = DIRENT_SIZE + this.nameLengthOf(this.entryAt(position));
      if (size + cost > BLOCK) break;
      size += cost;
    }
    this.blockSize = size;
    return position;
  }

  /** Few names come before a dot, so the search starts at the front. */
  #countBefore(name: DataView, count: number): number {
    const { items } = this.#table.children;
    let before = 0;
    while (before < count && this.#table.sortsBefore(items[this.#first + before] as number, name)) before++;
    return before;
  }
}
