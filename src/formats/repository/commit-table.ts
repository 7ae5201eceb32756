/*
 * The content of a commit's splitstream: the commit and every object it reaches. Little-endian.
 *
 *            0  u32 index of the commit; u32 flags
 *            8  256 u32: how many ids start with a byte up to this one
 *         1032  n ids of 32 bytes, ascending
 *   1032 + 32n  n records of three u32: data offset / 8, data length, index into the object refs or 0xFFFFFFFF
 *   1032 + 44n  the data of each object, zero-filled to a multiple of 8
 */

import { malformed } from '../../errors.js';
import { sum } from '../../text.js';
import { alignUp, sliceExactly, viewOf } from '../bytes.js';
import { CHECKSUM_SIZE, type Checksum, checksumAt, type VerityDigest } from '../ids.js';
import { MAX_STREAM_SIZE, tooLarge } from '../limits.js';
import { compareIds, type ObjectMap } from './object-map.js';
import { sortIds } from './rank-sort.js';
import { inlineBody, inlineContent, type Splitstream } from './splitstream.js';
import type { StoredObject } from './stored-object.js';

const COMMIT_CONTENT_TYPE = 0xafe138c18c463ef1n;

const COUNTS = 8;
const IDS = COUNTS + 256 * 4;
const RECORD_SIZE = 12;
const NO_OBJECT = 0xffffffff;

export interface CommitTable {
  commit: Checksum;
  objects: Map<Checksum, StoredObject>;
}

/** What one object adds to a table. */
export function tableCost({ data }: StoredObject): number {
  return CHECKSUM_SIZE + RECORD_SIZE + alignUp(data.length, 8);
}

export function checkTableSize(size: number): void {
  if (size > MAX_STREAM_SIZE) throw tooLarge("the commit's metadata", MAX_STREAM_SIZE);
}

function idOffset(index: number): number {
  return IDS + index * CHECKSUM_SIZE;
}

export function encodeCommitTable({ commit, objects }: CommitTable): Omit<Splitstream, 'namedRefs'> {
  const ids = [...objects.keys()];
  const values = [...objects.values()];
  const size = IDS + sum(values, tableCost);
  checkTableSize(size);
  const order = sortIds(ids);
  const records = idOffset(ids.length);
  const dataStart = records + ids.length * RECORD_SIZE;

  const table = Buffer.alloc(size);
  const view = viewOf(table);
  const objectRefs = new Map<VerityDigest, number>();
  let offset = 0;
  for (let index = 0; index < order.length; index++) {
    const id = ids[order[index] as number] as Checksum;
    const { data, digest } = values[order[index] as number] as StoredObject;
    if (id === commit) view.setUint32(0, index, true);
    const reference = digest ? (objectRefs.get(digest) ?? objectRefs.size) : NO_OBJECT;
    if (digest) objectRefs.set(digest, reference);
    table.write(id, idOffset(index), 'hex');
    view.setUint32(COUNTS + 4 * view.getUint8(idOffset(index)), index + 1, true);
    const record = records + index * RECORD_SIZE;
    view.setUint32(record, offset / 8, true);
    view.setUint32(record + 4, data.length, true);
    view.setUint32(record + 8, reference, true);
    table.set(data, dataStart + offset);
    offset += alignUp(data.length, 8);
  }
  // A byte that no id starts with takes the count before it.
  for (let at = COUNTS + 4; at < IDS; at += 4) if (view.getUint32(at) === 0) view.setUint32(at, view.getUint32(at - 4));
  return { contentType: COMMIT_CONTENT_TYPE, objectRefs: [...objectRefs.keys()], ...inlineBody(table) };
}

/** A table whose parts are known to be within it. Its objects are numbered. */
class Table {
  readonly bytes: Buffer;
  readonly count: number;
  readonly commitIndex: number;
  readonly #view: DataView;
  readonly #records: number;
  readonly #data: Buffer;

  constructor(stream: Splitstream) {
    if (stream.contentType !== COMMIT_CONTENT_TYPE) throw malformed('the stream does not hold an OSTree commit');
    const bytes = inlineContent(stream);
    this.bytes = bytes;
    this.#view = viewOf(bytes);
    this.count = sliceExactly(bytes, 0, IDS, 'the commit table header').readUInt32LE(IDS - 4);
    this.#records = idOffset(this.count);
    this.#data = sliceExactly(bytes, this.#records + this.count * RECORD_SIZE, bytes.length, 'the commit table');
    this.commitIndex = bytes.readUInt32LE(0);
    if (this.commitIndex >= this.count) throw malformed('the commit table has no commit');
  }

  idOf(index: number): Checksum {
    return checksumAt(this.bytes, idOffset(index));
  }

  /** Checks every record, and makes strings and Buffers only for the objects that are wanted. */
  read(objectRefs: VerityDigest[], isWanted: (index: number, hasDigest: boolean) => boolean): CommitTable {
    const objects = new Map<Checksum, StoredObject>();
    for (let index = 0; index < this.count; index++) {
      if (index > 0 && compareIds(this.bytes, idOffset(index - 1), this.bytes, idOffset(index)) >= 0)
        throw malformed('the commit table is out of order');
      const reference = this.#field(index, 8);
      const digest = reference === NO_OBJECT ? null : objectRefs[reference];
      if (digest === undefined) throw malformed('the commit table refers to an object that the stream does not list');
      if (index === this.commitIndex || isWanted(index, digest !== null))
        objects.set(this.idOf(index), { data: this.dataOf(index), digest });
      else this.#endOfData(index);
    }
    return { commit: this.idOf(this.commitIndex), objects };
  }

  dataOf(index: number): Buffer {
    return this.#data.subarray(this.#field(index, 0) * 8, this.#endOfData(index));
  }

  #endOfData(index: number): number {
    const end = this.#field(index, 0) * 8 + this.#field(index, 4);
    if (end > this.#data.length) throw malformed('object data is out of bounds');
    return end;
  }

  #field(index: number, offset: number): number {
    return this.#view.getUint32(this.#records + index * RECORD_SIZE + offset, true);
  }
}

export function parseCommitTable(stream: Splitstream): CommitTable {
  return new Table(stream).read(stream.objectRefs, () => true);
}

/** The commit, its dirtrees and its dirmetas. A table records no types, so a file is known by being in `files`. */
export function parseTableWithoutFiles(stream: Splitstream, files: ObjectMap): CommitTable {
  const table = new Table(stream);
  return table.read(
    stream.objectRefs,
    (index, hasDigest) => !hasDigest && files.find(table.bytes, idOffset(index)) < 0,
  );
}

/** The commit alone. The other records are not looked at. */
export function parseTableHead(stream: Splitstream): CommitTable {
  const table = new Table(stream);
  const commit = table.idOf(table.commitIndex);
  return { commit, objects: new Map([[commit, { data: Buffer.from(table.dataOf(table.commitIndex)), digest: null }]]) };
}
