/* Where a repository keeps its static deltas, and how it lists them. */
import * as gv from '../gvariant/codecs.js';
import { CHECKSUM_SIZE, type Checksum, checksumAt, idBytes, isChecksum } from '../ids.js';

export const DELTA_LIST_KEY = 'ostree.static-deltas';

export interface DeltaName {
  /** Null for a delta from scratch. */
  from: Checksum | null;
  to: Checksum;
}

export interface ListedDelta extends DeltaName {
  /** The SHA-256 of its superblock file. */
  digest: Checksum;
}

/** Base64 without padding, with `_` for `/`. It keeps `+`, so it is not base64url. */
function toPathForm(id: Checksum): string {
  return idBytes(id).toString('base64').slice(0, -1).replaceAll('/', '_');
}

function fanOut(name: string): string {
  return `${name.slice(0, 2)}/${name.slice(2)}`;
}

export function deltaDirectory({ from, to }: DeltaName): string {
  return `deltas/${fanOut(from ? `${toPathForm(from)}-${toPathForm(to)}` : toPathForm(to))}`;
}

export function deltaIndexPath(to: Checksum): string {
  return `delta-indexes/${fanOut(toPathForm(to))}.index`;
}

/** `TO` or `FROM-TO` in hex, as `ostree static-delta list` prints it. */
export function formatDeltaName({ from, to }: DeltaName): string {
  return from ? `${from}-${to}` : to;
}

export function parseDeltaName(text: string): DeltaName | null {
  const ids = text.split('-');
  if (ids.length > 2 || !ids.every(isChecksum)) return null;
  return { from: ids.at(-2) ?? null, to: ids.at(-1) as Checksum };
}

/** From the two path components under `deltas/`, joined. */
export function parseDeltaDirectory(joined: string): DeltaName | null {
  const ids = joined.split('-').map((part) => Buffer.from(part.replaceAll('_', '/'), 'base64').toString('hex'));
  return parseDeltaName(ids.join('-'));
}

/** The deltas in a summary's metadata or a delta index. Undefined if it has no list. */
export function listedDeltas(metadata: gv.Dictionary): ListedDelta[] | undefined {
  return gv.lookup(metadata, DELTA_LIST_KEY, gv.dictionary)?.flatMap(({ key, value }) => {
    const name = parseDeltaName(key);
    const isDigest = value.signature === gv.bytes.signature && value.bytes.length === CHECKSUM_SIZE;
    return name && isDigest ? { ...name, digest: checksumAt(value.bytes, 0) } : [];
  });
}

export function encodeDeltaIndex(deltas: readonly ListedDelta[]): Buffer {
  const list = deltas.map((delta) => gv.entryOf(formatDeltaName(delta), gv.bytes, idBytes(delta.digest)));
  return gv.encode(gv.dictionary, [gv.entryOf(DELTA_LIST_KEY, gv.dictionary, list)]);
}
