/* Refs with their commits, as summaries list them. */
import { withContext } from '../../errors.js';
import { compareStrings, encodeUtf8 } from '../../formats/bytes.js';
import { ROUTE_INDEX_KEY } from '../../formats/delta/routes.js';
import * as gv from '../../formats/gvariant/codecs.js';
import type { Checksum } from '../../formats/ids.js';
import { type Commit, parseCommit } from '../../formats/ostree/commit.js';
import { checksumField } from '../../formats/ostree/fields.js';
import type { SummaryRef } from '../../formats/ostree/summary.js';
import { quote } from '../../text.js';
import type { Archive } from '../archive.js';
import type { DeltaTables } from '../deltas.js';

export interface Head {
  name: string;
  id: Checksum;
  /** Of the commit object. */
  size: number;
  commit: Commit;
}

export function inByteOrder(a: string, b: string): number {
  return compareStrings(encodeUtf8(a), encodeUtf8(b));
}

/** In the order that a summary needs. */
export function readHeads(archive: Archive, refs: Iterable<[string, Checksum]>): Head[] {
  return [...refs]
    .sort(([a], [b]) => inByteOrder(a, b))
    .map(([name, id]) => {
      try {
        const bytes = archive.metadata(id, 'commit');
        return { name, id, size: bytes.length, commit: parseCommit(bytes) };
      } catch (error) {
        throw withContext(error, `cannot list ${quote(name)}`);
      }
    });
}

/** `metadata` is what the kind of summary says of each ref. Ours follows it. */
export function summaryRef({ name, id, size }: Head, metadata: gv.Dictionary, tables: DeltaTables): SummaryRef {
  const routeIndex = tables.routeIndexes.get(id);
  const all = [...metadata, ...(routeIndex ? [gv.entryOf(ROUTE_INDEX_KEY, checksumField, routeIndex)] : [])];
  return { name, head: { size: BigInt(size), commit: id, metadata: gv.encode(gv.dictionary, all) } };
}
