/*
 * The few objects of a commit's table that are not files. The cache needs no others, and this makes no string or
 * Buffer for the many that are. commit-table.ts has the layout.
 */
import { malformed } from '../errors.js';
import { sliceExactly } from './bytes.js';
import type { CommitTable } from './commit-table.js';
import { CHECKSUM_SIZE, type Checksum, checksumAt } from './ids.js';
import { compareIds, type ObjectMap } from './object-map.js';
import { inlineContent, type Splitstream } from './splitstream.js';
import type { StoredObject } from './stored-object.js';

const COMMIT_CONTENT_TYPE = 0xafe138c18c463ef1n;
const IDS = 8 + 256 * 4;
const RECORD_SIZE = 12;
const NO_OBJECT = 0xffffffff;

/** The commit, its dirtrees and its dirmetas. Refuses what `parseCommitTable` refuses. */
export function parseTableWithoutFiles(stream: Splitstream, files: ObjectMap): CommitTable {
  if (stream.contentType !== COMMIT_CONTENT_TYPE) throw malformed('the stream does not hold an OSTree commit');
  const table = inlineContent(stream);
  const count = sliceExactly(table, 0, IDS, 'the commit table header').readUInt32LE(IDS - 4);
  const records = IDS + count * CHECKSUM_SIZE;
  const data = sliceExactly(table, records + count * RECORD_SIZE, table.length, 'the commit table');
  const commitIndex = table.readUInt32LE(0);
  if (commitIndex >= count) throw malformed('the commit table has no commit');

  const view = new DataView(table.buffer, table.byteOffset, table.length);
  const references = stream.objectRefs.length;
  const objects = new Map<Checksum, StoredObject>();
  for (let index = 0; index < count; index++) {
    const id = IDS + index * CHECKSUM_SIZE;
    const record = records + index * RECORD_SIZE;
    const start = view.getUint32(record, true) * 8;
    const end = start + view.getUint32(record + 4, true);
    const reference = view.getUint32(record + 8, true);
    if (index > 0 && compareIds(table, id - CHECKSUM_SIZE, table, id) >= 0)
      throw malformed('the commit table is out of order');
    if (reference !== NO_OBJECT && reference >= references)
      throw malformed('the commit table refers to an object that the stream does not list');
    if (end > data.length) throw malformed('object data is out of bounds');
    // A table records no types, so a symlink or an inline file is known only by being in the map.
    if (index === commitIndex || (reference === NO_OBJECT && files.find(table, id) < 0))
      objects.set(checksumAt(table, id), { data: data.subarray(start, end), digest: null });
  }
  return { commit: checksumAt(table, IDS + commitIndex * CHECKSUM_SIZE), objects };
}
