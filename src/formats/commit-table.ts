/*
 * The content of a commit's splitstream: the commit and every object it reaches. Little-endian.
 *
 *            0  u32 index of the commit; u32 flags
 *            8  256 u32: how many ids start with a byte up to this one
 *         1032  n ids of 32 bytes, ascending
 *   1032 + 32n  n records of three u32: data offset / 8, data length, index into the object refs or 0xFFFFFFFF
 *   1032 + 44n  the data of each object, zero-filled to a multiple of 8
 */
import { malformed } from '../errors.js';
import { alignUp, sliceExactly } from './bytes.js';
import { CHECKSUM_SIZE, type Checksum, checksumAt, type VerityDigest } from './ids.js';
import { MAX_STREAM_SIZE, tooLarge } from './limits.js';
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

export function encodeCommitTable({ commit, objects }: CommitTable): Omit<Splitstream, 'namedRefs'> {
  const ids = [...objects.keys()].sort();
  const records = IDS + ids.length * CHECKSUM_SIZE;
  const dataStart = records + ids.length * RECORD_SIZE;
  let size = IDS;
  for (const object of objects.values()) size += tableCost(object);
  checkTableSize(size);

  const table = Buffer.alloc(size);
  const counts = new Uint32Array(256);
  const objectRefs = new Map<VerityDigest, number>();
  let offset = 0;
  ids.forEach((id, index) => {
    const { data, digest } = objects.get(id) as StoredObject;
    if (id === commit) table.writeUInt32LE(index, 0);
    if (digest && !objectRefs.has(digest)) objectRefs.set(digest, objectRefs.size);
    table.write(id, IDS + index * CHECKSUM_SIZE, 'hex');
    counts[table.readUInt8(IDS + index * CHECKSUM_SIZE)] = index + 1;
    const record = records + index * RECORD_SIZE;
    table.writeUInt32LE(offset / 8, record);
    table.writeUInt32LE(data.length, record + 4);
    table.writeUInt32LE(digest ? (objectRefs.get(digest) as number) : NO_OBJECT, record + 8);
    table.set(data, dataStart + offset);
    offset += alignUp(data.length, 8);
  });
  let count = 0;
  counts.forEach((last, bucket) => {
    count = Math.max(count, last);
    table.writeUInt32LE(count, COUNTS + 4 * bucket);
  });
  return { contentType: COMMIT_CONTENT_TYPE, objectRefs: [...objectRefs.keys()], ...inlineBody(table) };
}

export function parseCommitTable(stream: Splitstream): CommitTable {
  if (stream.contentType !== COMMIT_CONTENT_TYPE) throw malformed('the stream does not hold an OSTree commit');
  const table = inlineContent(stream);
  const count = sliceExactly(table, 0, IDS, 'the commit table header').readUInt32LE(IDS - 4);
  const records = IDS + count * CHECKSUM_SIZE;
  const data = sliceExactly(table, records + count * RECORD_SIZE, table.length, 'the commit table');
  const commitIndex = table.readUInt32LE(0);
  if (commitIndex >= count) throw malformed('the commit table has no commit');

  const objects = new Map<Checksum, StoredObject>();
  let previous = '';
  for (let index = 0; index < count; index++) {
    const id = checksumAt(table, IDS + index * CHECKSUM_SIZE);
    if (id <= previous) throw malformed('the commit table is out of order');
    previous = id;
    const record = records + index * RECORD_SIZE;
    const start = table.readUInt32LE(record) * 8;
    const reference = table.readUInt32LE(record + 8);
    const digest = reference === NO_OBJECT ? null : stream.objectRefs[reference];
    if (digest === undefined) throw malformed('the commit table refers to an object that the stream does not list');
    objects.set(id, { data: sliceExactly(data, start, start + table.readUInt32LE(record + 4), 'object data'), digest });
  }
  return { commit: checksumAt(table, IDS + commitIndex * CHECKSUM_SIZE), objects };
}
