/*
 * composefs-rs's container for data that refers to objects. Little-endian; a range is two u64 offsets.
 *
 *    0  "SplitStream", version 0, u16 flags, algorithm id, log2 of the block size
 *   16  range of the info section, which holds:
 *         0  range of the stream refs: digests
 *        16  range of the object refs: digests
 *        32  range of the stream: zstd over chunks, each an i64 n and, if n < 0, -n inline bytes
 *        48  range of the named refs: zstd over "index:name\0" records, into the stream refs
 *        64  u64 content type
 *        72  u64 length of the content
 */
import { malformed } from '../../errors.js';
import { zstdCompress, zstdDecompress } from '../../native/compression.js';
import {
  byteString,
  compareStrings,
  decodeUtf8,
  EMPTY,
  encodeUtf8,
  isValidUtf8,
  readUint64,
  sliceExactly,
  writeUint64,
} from '../bytes.js';
import { ALGORITHM_ID, type Algorithm, DIGEST_SIZE, digestAt, type VerityDigest } from '../ids.js';
import { MAX_METADATA_SIZE, MAX_STREAM_SIZE } from '../limits.js';
import type { Encoding } from '../output.js';
import { encodeWhole, inChunks } from '../output.js';

export interface Splitstream {
  contentType: bigint;
  /** Each keeps its object alive. */
  objectRefs: VerityDigest[];
  /** Each keeps its object alive, and also what that refers to if it is a stream with an entry. */
  namedRefs: Map<string, VerityDigest>;
  /** Still compressed, since gc and most other readers need only the references. */
  body: Buffer;
  contentSize: number;
}

/** The same with the object refs as they are stored, back to back. A commit has one for each file. */
export interface PackedSplitstream extends Omit<Splitstream, 'objectRefs'> {
  objectRefs: Buffer;
}

const MAGIC = 'SplitStream';
const BLOCK_BITS = 12;
const HEADER_SIZE = 32;
const INFO_SIZE = 80;
const CHUNK_HEADER_SIZE = 8;
const INFO = { streamRefs: 0, objectRefs: 16, body: 32, namedRefs: 48, contentType: 64, contentSize: 72 };
const CURRENT_HEADER = { magic: 0, version: 11, algorithm: 14, blockBits: 15, info: 16 };
const OLDER_HEADER = { magic: 18, version: 29, algorithm: 30, blockBits: 31, info: 0 };

export function parseSplitstream(bytes: Buffer, algorithm: Algorithm): Splitstream {
  const stream = parsePackedSplitstream(bytes, algorithm);
  return { ...stream, objectRefs: parseDigests(stream.objectRefs, algorithm) };
}

export function parsePackedSplitstream(bytes: Buffer, algorithm: Algorithm): PackedSplitstream {
  const hasMagic = ({ magic }: { magic: number }): boolean => byteString(bytes, magic, magic + MAGIC.length) === MAGIC;
  const header = [CURRENT_HEADER, OLDER_HEADER].find(hasMagic);
  if (!header || bytes.length < HEADER_SIZE) throw malformed('it is not a splitstream');
  if (bytes[header.version] !== 0) throw malformed(`splitstream version ${bytes[header.version]} is unknown`);
  if (bytes[header.algorithm] !== ALGORITHM_ID[algorithm] || bytes[header.blockBits] !== BLOCK_BITS) {
    throw malformed(`the splitstream is not for a ${algorithm} repository`);
  }

  const section = (table: Buffer, at: number): Buffer =>
    sliceExactly(bytes, readUint64(table, at), readUint64(table, at + 8), 'a splitstream section');
  const info = section(bytes, header.info);
  if (info.length < INFO_SIZE) throw malformed('the splitstream info section is too short');
  return {
    contentType: info.readBigUInt64LE(INFO.contentType),
    objectRefs: checkDigests(section(info, INFO.objectRefs), algorithm),
    namedRefs: parseNamedRefs(section(info, INFO.namedRefs), parseDigests(section(info, INFO.streamRefs), algorithm)),
    body: section(info, INFO.body),
    contentSize: readUint64(info, INFO.contentSize),
  };
}

function checkDigests(bytes: Buffer, algorithm: Algorithm): Buffer {
  if (bytes.length % DIGEST_SIZE[algorithm] !== 0) throw malformed('a list of digests ends inside one');
  return bytes;
}

export function parseDigests(bytes: Buffer, algorithm: Algorithm): VerityDigest[] {
  const size = DIGEST_SIZE[algorithm];
  const length = checkDigests(bytes, algorithm).length / size;
  return Array.from({ length }, (_, index) => digestAt(bytes, index * size, algorithm));
}

export function encodeDigests(digests: readonly VerityDigest[]): Buffer {
  return Buffer.from(digests.join(''), 'hex');
}

function parseNamedRefs(compressed: Buffer, streamRefs: VerityDigest[]): Map<string, VerityDigest> {
  const text = byteString(zstdDecompress(compressed, MAX_METADATA_SIZE));
  if (!isValidUtf8(text)) throw malformed('a named ref is not UTF-8');
  const namedRefs = new Map<string, VerityDigest>();
  const record = /(\d+):([^\0]*)\0/y;
  while (record.lastIndex < text.length) {
    const [, index, name = ''] = record.exec(text) ?? [];
    const digest = streamRefs[Number(index)];
    if (!digest) throw malformed('a named ref is malformed or points at nothing');
    namedRefs.set(decodeUtf8(name), digest);
  }
  return namedRefs;
}

export function encodeSplitstream(stream: Splitstream, algorithm: Algorithm): Buffer {
  return encodeWhole(encodePackedSplitstream({ ...stream, objectRefs: encodeDigests(stream.objectRefs) }, algorithm));
}

export function encodePackedSplitstream(stream: PackedSplitstream, algorithm: Algorithm): Encoding {
  const named = [...stream.namedRefs].sort(([a], [b]) => compareStrings(encodeUtf8(a), encodeUtf8(b)));
  const streamRefs = [...new Set(named.map(([, digest]) => digest))];
  const records = named.map(([name, digest]) => `${streamRefs.indexOf(digest)}:${name}\0`).join('');
  const sections: [field: number, bytes: Buffer][] = [
    [INFO.streamRefs, encodeDigests(streamRefs)],
    [INFO.objectRefs, stream.objectRefs],
    [INFO.namedRefs, zstdCompress(Buffer.from(records))],
    [INFO.body, stream.body],
  ];

  const head = Buffer.alloc(HEADER_SIZE + INFO_SIZE);
  head.write(MAGIC, CURRENT_HEADER.magic);
  head[CURRENT_HEADER.algorithm] = ALGORITHM_ID[algorithm];
  head[CURRENT_HEADER.blockBits] = BLOCK_BITS;
  writeUint64(head, CURRENT_HEADER.info, HEADER_SIZE);
  writeUint64(head, CURRENT_HEADER.info + 8, head.length);
  const info = head.subarray(HEADER_SIZE);
  let offset = head.length;
  for (const [field, bytes] of sections) {
    writeUint64(info, field, offset);
    offset += bytes.length;
    writeUint64(info, field + 8, offset);
  }
  info.writeBigUInt64LE(stream.contentType, INFO.contentType);
  writeUint64(info, INFO.contentSize, stream.contentSize);
  return { size: offset, chunks: [head, ...sections.map(([, bytes]) => bytes)].flatMap(inChunks) };
}

/** A stream's only chunk, before it is compressed. `content` is a view of `chunk`. */
export interface InlineChunk {
  chunk: Buffer;
  content: Buffer;
}

/** The content is zeros, for the caller to fill. */
export function newInlineChunk(size: number): InlineChunk {
  if (size === 0) return { chunk: EMPTY, content: EMPTY };
  const chunk = Buffer.alloc(CHUNK_HEADER_SIZE + size);
  chunk.writeBigInt64LE(BigInt(-size));
  return { chunk, content: chunk.subarray(CHUNK_HEADER_SIZE) };
}

/** The body of a stream that holds `content` itself, with no external chunk. */
export function inlineBody(content: Buffer): Pick<Splitstream, 'body' | 'contentSize'> {
  const inline = newInlineChunk(content.length);
  inline.content.set(content);
  return { body: zstdCompress(inline.chunk), contentSize: content.length };
}

/** The content of a stream that has no external chunk. */
export function inlineContent({ body }: Splitstream | PackedSplitstream): Buffer {
  const chunks = zstdDecompress(body, MAX_STREAM_SIZE + CHUNK_HEADER_SIZE);
  // Closing the gaps in place leaves the usual single chunk where it is.
  let end = Math.min(CHUNK_HEADER_SIZE, chunks.length);
  for (let at = 0; at < chunks.length; ) {
    const length = -Number(sliceExactly(chunks, at, at + CHUNK_HEADER_SIZE, 'a chunk header').readBigInt64LE());
    if (length <= 0) throw malformed('the stream has an external chunk where none belongs');
    at += CHUNK_HEADER_SIZE;
    const chunk = sliceExactly(chunks, at, at + length, 'an inline chunk');
    if (at !== end) chunk.copy(chunks, end);
    at += length;
    end += length;
  }
  return chunks.subarray(CHUNK_HEADER_SIZE, end);
}
