/*
 * What a publisher knows of a repository, so that the next publish need not read it all again. It is only a cache.
 * docs/publishing-formats.md is the specification.
 *
 *   the SHA-256 of the rest, in hex; a newline; JSON: an array of the version and the fields of `Catalog`
 *
 * Each row is an array, and the whole is JSON, since Node parses that natively: with thousands of refs, decoding it in
 * JavaScript would take longer than the rest of a small publish.
 */

import { CfstoreError, malformed } from '../errors.js';
import { type Checksum, checksumOf, isChecksum } from './ids.js';

const VERSION = 1;

/** What summaries say of a commit that is a ref's head. */
export interface HeadFacts {
  /** Of the commit object. */
  size: number;
  timestamp: bigint;
  version: string | null;
  /** Whether it has `xa.metadata`. */
  isFlatpak: boolean;
  /** What Flatpak's summaries say of it, encoded, once that has been worked out. */
  flatpak: Buffer | null;
  /** What has been done for it, such as signing by one key. */
  done: string[];
}

export interface CatalogedDelta {
  from: Checksum | null;
  to: Checksum;
  /** Of its superblock, parts and fallbacks together. */
  size: number;
  /** The SHA-256 of its superblock. */
  digest: Checksum;
  /** The storage's version of its superblock. */
  version: string | null;
  /** Of the parts that have files. */
  partsSize: number;
}

export interface Catalog {
  /** The SHA-256 of the summary that went with it. */
  summary: Checksum;
  /** By the path of each ref's file. `version` is the storage's version of that file. */
  refs: Map<string, { commit: Checksum; version: string | null }>;
  heads: Map<Checksum, HeadFacts>;
  deltas: CatalogedDelta[];
  /** The route index that the summary names for each head that has one. */
  routes: Map<Checksum, Checksum>;
  /** The keys that publishers have signed with here: `ed25519:` and a public key in base64, or `gpg:` and a key id. */
  keys: string[];
}

type Check = (value: unknown) => boolean;

const isText: Check = (value) => typeof value === 'string';
const isId: Check = (value) => typeof value === 'string' && isChecksum(value);
const isCount: Check = (value) => Number.isSafeInteger(value) && (value as number) >= 0;
const isTime: Check = (value) => typeof value === 'string' && /^\d{1,20}$/.test(value) && BigInt(value) < 2n ** 64n;
const isLabel: Check = (value) => typeof value === 'string' && !/\0|\p{Cs}/u.test(value);
const isKey: Check = (value) => typeof value === 'string' && /^(ed25519:[A-Za-z\d+/]{43}=|gpg:\w+)$/.test(value);
const orNull =
  (check: Check): Check =>
  (value) =>
    value === null || check(value);
const listOf =
  (check: Check): Check =>
  (value) =>
    Array.isArray(value) && value.every(check);
const rowOf =
  (...checks: Check[]): Check =>
  (value) =>
    Array.isArray(value) && value.length === checks.length && checks.every((check, index) => check(value[index]));

type RefRow = [path: string, commit: Checksum, version: string | null];
type HeadRow = [Checksum, size: number, time: string, version: string | null, boolean, string | null, string[]];
type DeltaRow = [from: Checksum | null, to: Checksum, size: number, digest: Checksum, string | null, number];
type Rows = [
  number,
  summary: Checksum,
  RefRow[],
  HeadRow[],
  DeltaRow[],
  routes: [Checksum, Checksum][],
  keys: string[],
];

const isRows = rowOf(
  isCount,
  isId,
  listOf(rowOf(isText, isId, orNull(isText))),
  listOf(
    rowOf(
      isId,
      isCount,
      isTime,
      orNull(isLabel),
      (value) => typeof value === 'boolean',
      orNull(isText),
      listOf(isText),
    ),
  ),
  listOf(rowOf(orNull(isId), isId, isCount, isId, orNull(isText), isCount)),
  listOf(rowOf(isId, isId)),
  listOf(isKey),
);

export function encodeCatalog({ summary, refs, heads, deltas, routes, keys }: Catalog): Buffer {
  const rows: Rows = [
    VERSION,
    summary,
    Array.from(refs, ([path, { commit, version }]) => [path, commit, version]),
    Array.from(heads, ([id, { size, timestamp, version, isFlatpak, flatpak, done }]) => [
      id,
      size,
      String(timestamp),
      version,
      isFlatpak,
      flatpak?.toString('base64') ?? null,
      done,
    ]),
    deltas.map(({ from, to, size, digest, version, partsSize }) => [from, to, size, digest, version, partsSize]),
    [...routes],
    keys,
  ];
  const body = Buffer.from(JSON.stringify(rows));
  return Buffer.concat([Buffer.from(`${checksumOf(body)}\n`), body]);
}

function parseJson(body: Buffer): unknown {
  try {
    return JSON.parse(body.toString());
  } catch {
    throw malformed('it is not JSON');
  }
}

export function parseCatalog(bytes: Buffer): Catalog {
  const body = bytes.subarray(65);
  if (bytes.toString('latin1', 0, 65) !== `${checksumOf(body)}\n`) throw malformed('it does not match its checksum');
  const rows = parseJson(body);
  if (!Array.isArray(rows) || rows[0] !== VERSION) throw new CfstoreError('UNSUPPORTED', 'it has an unknown version');
  if (!isRows(rows)) throw malformed('a field of it has the wrong form');
  const [, summary, refs, heads, deltas, routes, keys] = rows as Rows;
  return {
    summary,
    refs: new Map(refs.map(([path, commit, version]) => [path, { commit, version }])),
    heads: new Map(
      heads.map(([id, size, time, version, isFlatpak, flatpak, done]) => [
        id,
        {
          size,
          timestamp: BigInt(time),
          version,
          isFlatpak,
          flatpak: flatpak === null ? null : Buffer.from(flatpak, 'base64'),
          done,
        },
      ]),
    ),
    deltas: deltas.map(([from, to, size, digest, version, partsSize]) => ({
      from,
      to,
      size,
      digest,
      version,
      partsSize,
    })),
    routes: new Map(routes),
    keys,
  };
}
