/*
 * The content of a commit's splitstream: the commit and every object it reaches. Little-endian.
 *
 *            0  u32 index of the commit; u32 flags
 *            8  256 u32: how many ids start with a byte up to this one
 *         1032  n ids of 32 bytes, ascending
 *   1032 + 32n  n records of three u32: data offset / 8, data length, index into the object refs or 0xFFFFFFFF
 *   1032 + 44n  the data of each object, zero-filled to a multiple of 8
 *
 * It is composefs-rs's format, and already a set of columns, so an ObjectTable uses its ids and data where they lie.
 */
import { malformed } from '../../errors.js';
import { sliceExactly, viewOf } from '../bytes.js';
import { IntList, NONE } from '../columns.js';
import { type Algorithm, CHECKSUM_SIZE } from '../ids.js';
import { MAX_STREAM_SIZE, tooLarge } from '../limits.js';
import { METADATA, ObjectTable } from './object-table.js';
import { compareIds } from './rank-sort.js';
import { type InlineChunk, newInlineChunk } from './splitstream.js';

export const COMMIT_CONTENT_TYPE = 0xafe138c18c463ef1n;

const COUNTS = 8;
const IDS = COUNTS + 256 * 4;
const RECORD_SIZE = 12;

/** What an object with this much data adds to a table. */
export function tableCost(dataLength: number): number {
  return CHECKSUM_SIZE + RECORD_SIZE + ((dataLength + 7) & ~7);
}

export function checkTableSize(size: number): void {
  if (size > MAX_STREAM_SIZE) throw tooLarge("the commit's metadata", MAX_STREAM_SIZE);
}

function idOffset(index: number): number {
  return IDS + index * CHECKSUM_SIZE;
}

/** `rows` must be in the order of their ids, with `commit` among them. `objectRefs` are members of the table's digests. */
export function encodeCommitTable(
  table: ObjectTable,
  rows: Int32Array,
  commit: number,
): InlineChunk & { objectRefs: Int32Array } {
  let size = IDS;
  for (let index = 0; index < rows.length; index++) size += tableCost(table.lengthOf(rows[index] as number));
  checkTableSize(size);
  const chunk = newInlineChunk(size);
  const { content } = chunk;
  const view = viewOf(content);
  const records = idOffset(rows.length);
  const dataStart = records + rows.length * RECORD_SIZE;

  table.ids.copyMembers(rows, content.subarray(IDS));
  table.copyData(rows, content.subarray(dataStart));
  const objectRefs = new IntList(rows.length);
  const references = new Int32Array(table.digests.size).fill(NONE);
  let offset = 0;
  for (let index = 0; index < rows.length; index++) {
    const row = rows[index] as number;
    const digest = table.digestOf(row);
    if (digest !== NONE && references[digest] === NONE) {
      references[digest] = objectRefs.length;
      objectRefs.push(digest);
    }
    if (row === commit) view.setUint32(0, index, true);
    view.setUint32(COUNTS + 4 * view.getUint8(idOffset(index)), index + 1, true);
    const record = records + index * RECORD_SIZE;
    view.setUint32(record, offset >> 3, true);
    view.setUint32(record + 4, table.lengthOf(row), true);
    view.setInt32(record + 8, digest === NONE ? NONE : (references[digest] as number), true);
    offset += (table.lengthOf(row) + 7) & ~7;
  }
  // A byte that no id starts with takes the count before it.
  for (let at = COUNTS + 4; at < IDS; at += 4) if (view.getUint32(at) === 0) view.setUint32(at, view.getUint32(at - 4));
  return { ...chunk, objectRefs: objectRefs.toArray() };
}

/** Checks every record, and copies nothing else. The rows are in the order of their ids. */
export function parseCommitTable(
  content: Buffer,
  objectRefs: Buffer,
  algorithm: Algorithm,
): { table: ObjectTable; commit: number } {
  const count = sliceExactly(content, 0, IDS, 'the commit table header').readUInt32LE(IDS - 4);
  const records = idOffset(count);
  const data = sliceExactly(content, records + count * RECORD_SIZE, content.length, 'the commit table');
  const commit = content.readUInt32LE(0);
  if (commit >= count) throw malformed('the commit table has no commit');

  const table = new ObjectTable(algorithm, content.subarray(IDS, records), objectRefs);
  const slab = table.addSlab(data);
  const view = viewOf(content);
  for (let row = 0, record = records; row < count; row++, record += RECORD_SIZE) {
    if (row > 0 && compareIds(view, idOffset(row - 1), view, idOffset(row)) >= 0)
      throw malformed('the commit table is out of order');
    const start = view.getUint32(record, true) * 8;
    const length = view.getUint32(record + 4, true);
    const digest = view.getInt32(record + 8, true);
    if (digest < NONE || digest >= table.digests.size)
      throw malformed('the commit table refers to an object that the stream does not list');
    if (start + length > data.length) throw malformed('object data is out of bounds');
    table.place(row, slab, start, length, digest);
  }
  table.setKind(commit, METADATA);
  return { table, commit };
}
