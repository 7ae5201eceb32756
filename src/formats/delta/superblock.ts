/*
 * A static delta's table of contents: `(a{sv}tayay(a{sv}aya(say)sstayay)aya(uayttay)a(yaytt))`.
 *
 *   metadata, time, from, to, the target commit, prerequisites (unused), part headers, fallbacks
 *   part header   version, checksum and size of the part's file, total size of its objects, their list
 *   fallback      type, checksum, size as served, size unpacked
 *
 * Sizes have the writer's byte order. A signed superblock is `(taya{sv})`: "OSTSGNDT", the above, signatures.
 */
import { CfstoreError, malformed } from '../../errors.js';
import { sum } from '../../text.js';
import { byteString } from '../bytes.js';
import * as gv from '../gvariant/codecs.js';
import { CHECKSUM_SIZE, type Checksum, checksumAt, checksumOf } from '../ids.js';
import { MAX_ENTRIES, MAX_METADATA_SIZE, tooLarge } from '../limits.js';
import { commitCodec } from '../ostree/commit.js';
import { checksumField, optionalChecksumField, toSafeNumber } from '../ostree/fields.js';
import { type DeltaName, deltaDirectory } from './names.js';

const SIGNED_MAGIC = 'OSTSGNDT';
const OBJECT_TYPES = [undefined, 'file', 'dirtree', 'dirmeta', 'commit'] as const;
const RECORD_SIZE = 1 + CHECKSUM_SIZE;

export interface DeltaObject {
  id: Checksum;
  type: NonNullable<(typeof OBJECT_TYPES)[number]>;
}

export interface PartHeader {
  index: number;
  /** These two cover the part's file, compression byte included. */
  checksum: Checksum;
  size: number;
  /** The sum of its objects' sizes. It is no bound on the unpacked part. */
  contentSize: number;
  /** In the order that its operations produce them. */
  objects: DeltaObject[];
  /** The part's file, if the superblock holds it. */
  inline: Buffer | null;
}

/** A file that the delta leaves to be fetched as an ordinary object. */
export interface Fallback {
  id: Checksum;
  size: number;
  contentSize: number;
}

export interface Superblock extends DeltaName {
  timestamp: number;
  bigEndian: boolean;
  commit: Buffer;
  /** The target's detached metadata, as it was when the delta was made. */
  commitMeta: Buffer | null;
  parts: PartHeader[];
  fallbacks: Fallback[];
  /** Set for a signed superblock. */
  signed: { bytes: Buffer; signatures: gv.Dictionary } | null;
}

interface RawPart {
  version: number;
  checksum: Checksum;
  size: bigint;
  contentSize: bigint;
  objects: Buffer;
}

interface RawSuperblock {
  metadata: gv.Dictionary;
  timestamp: bigint;
  from: Checksum | null;
  to: Checksum;
  commit: Buffer;
  prerequisites: Buffer;
  parts: RawPart[];
  fallbacks: { type: number; id: Checksum; size: bigint; contentSize: bigint }[];
}

export const superblockCodec: gv.Codec<RawSuperblock> = gv.struct<RawSuperblock>({
  metadata: gv.dictionary,
  timestamp: gv.uint64be,
  from: optionalChecksumField,
  to: checksumField,
  commit: gv.undecoded(commitCodec),
  prerequisites: gv.bytes,
  parts: gv.array(
    gv.struct<RawPart>({
      version: gv.uint32be,
      checksum: checksumField,
      size: gv.uint64le,
      contentSize: gv.uint64le,
      objects: gv.bytes,
    }),
    100_000,
  ),
  fallbacks: gv.array(
    gv.struct({ type: gv.byte, id: checksumField, size: gv.uint64le, contentSize: gv.uint64le }),
    1_000_000,
  ),
});

const signedCodec = gv.struct({ magic: gv.uint64be, bytes: gv.bytes, signatures: gv.dictionary });
const inlinePartCodec = gv.undecoded(gv.struct({ compression: gv.byte, body: gv.bytes }));

/** The result holds views of `file`. `admit` is told how many objects it lists, and may throw before they take any memory. */
export function parseSuperblock(file: Buffer, admit?: (objects: number) => void): Superblock {
  const signed = byteString(file, 0, SIGNED_MAGIC.length) === SIGNED_MAGIC ? gv.decode(signedCodec, file) : null;
  const raw = gv.decode(superblockCodec, signed?.bytes ?? file);
  const { metadata, from, to, commit } = raw;
  if (commit.length > MAX_METADATA_SIZE) throw tooLarge('its commit', MAX_METADATA_SIZE);
  if (checksumOf(commit) !== to) throw malformed('the commit in it is not the one it leads to');
  const listed = sum(raw.parts, ({ objects }) => objects.length) / RECORD_SIZE;
  if (listed > MAX_ENTRIES) throw new CfstoreError('LIMIT', 'it lists more objects than a commit may have');
  admit?.(listed);

  const bigEndian = isBigEndian(raw);
  const toSize = (value: bigint): number => toSafeNumber(bigEndian ? swapBytes(value) : value);
  const directory = deltaDirectory(raw);
  const byKey = new Map(metadata.map((entry) => [entry.key, entry]));
  const embedded = (name: string, codec: gv.Codec<Buffer>): Buffer | null => {
    const entry = byKey.get(`${directory}/${name}`);
    return (entry && gv.lookup([entry], entry.key, codec)) ?? null;
  };
  const parts = raw.parts.map(({ version, checksum, size, contentSize, objects }, index): PartHeader => {
    if (version !== 0) throw new CfstoreError('UNSUPPORTED', `part ${index} has an unknown version`);
    const inline = embedded(String(index), inlinePartCodec);
    return {
      index,
      checksum,
      size: toSize(size),
      contentSize: toSize(contentSize),
      objects: parseObjects(objects),
      inline,
    };
  });
  const fallbacks = raw.fallbacks.map(({ type, id, size, contentSize }): Fallback => {
    if (OBJECT_TYPES[type] !== 'file') throw malformed('a fallback is not a file');
    return { id, size: toSize(size), contentSize: toSize(contentSize) };
  });
  const commitMeta = embedded('commitmeta', gv.undecoded(gv.dictionary));
  return { from, to, timestamp: Number(raw.timestamp), bigEndian, commit, commitMeta, parts, fallbacks, signed };
}

function parseObjects(list: Buffer): DeltaObject[] {
  if (list.length % RECORD_SIZE !== 0) throw malformed("a part's list of objects ends inside one");
  const objects: DeltaObject[] = [];
  for (let at = 0; at < list.length; at += RECORD_SIZE) {
    const type = OBJECT_TYPES[list.readUInt8(at)];
    if (!type) throw malformed('a part lists an object of an unknown type');
    objects.push({ id: checksumAt(list, at + 1), type });
  }
  return objects;
}

function swapBytes(value: bigint): bigint {
  return gv.encode(gv.uint64le, value).readBigUInt64BE();
}

/** The oldest deltas do not say. Read the wrong way round, any real size becomes enormous. */
function isBigEndian({ metadata, parts, fallbacks }: RawSuperblock): boolean {
  const flag = gv.lookup(metadata, 'ostree.endianness', gv.byte);
  if (flag !== undefined) return flag === 'B'.charCodeAt(0);
  return [...parts, ...fallbacks].some(({ size }) => size >= 2n ** 40n);
}

/** Little-endian, and not signed. */
export function encodeSuperblock(superblock: Omit<Superblock, 'bigEndian' | 'signed'>): Buffer {
  const { from, to, timestamp, commit, commitMeta, parts, fallbacks } = superblock;
  const directory = deltaDirectory(superblock);
  const metadata = [
    gv.entryOf('ostree.endianness', gv.byte, 'l'.charCodeAt(0)),
    ...parts.flatMap(({ index, inline }) =>
      inline ? gv.entryOf(`${directory}/${index}`, inlinePartCodec, inline) : [],
    ),
    ...(commitMeta ? [gv.entryOf(`${directory}/commitmeta`, gv.undecoded(gv.dictionary), commitMeta)] : []),
  ];
  const sizes = ({ size, contentSize }: Fallback | PartHeader): { size: bigint; contentSize: bigint } => ({
    size: BigInt(size),
    contentSize: BigInt(contentSize),
  });
  const list = (objects: DeltaObject[]): Buffer =>
    Buffer.from(objects.map(({ id, type }) => `0${OBJECT_TYPES.indexOf(type)}${id}`).join(''), 'hex');
  return gv.encode(superblockCodec, {
    metadata,
    timestamp: BigInt(timestamp),
    from,
    to,
    commit,
    prerequisites: Buffer.alloc(0),
    parts: parts.map((part) => ({ version: 0, checksum: part.checksum, ...sizes(part), objects: list(part.objects) })),
    fallbacks: fallbacks.map((fallback) => ({
      type: OBJECT_TYPES.indexOf('file'),
      id: fallback.id,
      ...sizes(fallback),
    })),
  });
}

export function encodeSignedSuperblock(bytes: Buffer, signatures: gv.Dictionary): Buffer {
  return gv.encode(signedCodec, { magic: Buffer.from(SIGNED_MAGIC).readBigUInt64BE(), bytes, signatures });
}
