/* A commit's stream and map, written the plain way from a Map of its objects, and not by the code under test. */
import { inlineBody } from '../../src/formats/repository/splitstream.js';

const u32 = (...values) => Buffer.from(Uint32Array.from(values).buffer);
const u64 = (...values) => Buffer.from(BigUint64Array.from(values, BigInt).buffer);
const padded = (data) => Buffer.concat([data], Math.ceil(data.length / 8) * 8);
const inIdOrder = (objects) => [...objects].sort(([a], [b]) => (a < b ? -1 : 1));
const firstByte = (id) => Number.parseInt(id.slice(0, 2), 16);

/** By id. */
export function objectsOf({ table }) {
  return new Map([...table.rows()].map((row) => [table.idOf(row), table.objectOf(row)]));
}

/** A splitstream, but for its named refs. */
export function plainCommitStream(commit, objects) {
  const sorted = inIdOrder(objects);
  const objectRefs = [...new Set(sorted.flatMap(([, { digest }]) => digest ?? []))];
  const counts = Array.from({ length: 256 }, (_, byte) => sorted.filter(([id]) => firstByte(id) <= byte).length);
  let offset = 0;
  const records = sorted.map(([, { data, digest }]) => {
    const record = u32(offset / 8, data.length, objectRefs.indexOf(digest));
    offset += padded(data).length;
    return record;
  });
  const content = Buffer.concat([
    u32(
      sorted.findIndex(([id]) => id === commit),
      0,
      ...counts,
    ),
    ...sorted.map(([id]) => Buffer.from(id, 'hex')),
    ...records,
    ...sorted.map(([, { data }]) => padded(data)),
  ]);
  return { contentType: 0xafe138c18c463ef1n, objectRefs, ...inlineBody(content) };
}

export function plainObjectMap(objects, digestSize) {
  const sorted = inIdOrder(objects);
  let offset = 4096 + sorted.length * (48 + digestSize);
  const entryOf = ([id, { data, digest }]) => {
    const entry = [Buffer.from(id + (digest ?? '00'.repeat(digestSize)), 'hex'), u64(offset, data.length)];
    offset += padded(data).length;
    return entry;
  };
  const buckets = Array.from({ length: 256 }, (_, byte) => {
    const members = sorted.filter(([id]) => firstByte(id) === byte);
    return Buffer.concat([u64(members.length), ...members.flatMap(entryOf)]);
  });
  const starts = buckets.map((_, index) => buckets.slice(0, index).reduce((at, { length }) => at + length, 2048));
  return Buffer.concat([u64(...starts), ...buckets, ...sorted.map(([, { data }]) => padded(data))]);
}
