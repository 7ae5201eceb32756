/*
 * What a client needs to build a commit's image without its files. docs/on-demand-format.md is the specification.
 * Little-endian.
 *
 *   header    "CFSINDEX", u32 version, u32 length of the content, the SHA-256 of the content
 *   file      the header; zstd over the content
 *   content   u32 count, u32 0; that many sha256 fs-verity digests; a commit table, with the root dirtree as its commit
 *   voucher   `(aya{sv})` in the commit's detached metadata: the header, and signatures of it
 *
 * The content follows from the tree alone. So a mirror makes the same one, and the signatures from upstream fit it.
 */
import { CfstoreError, malformed } from '../errors.js';
import { zstdCompress, zstdDecompress } from '../native/compression.js';
import { abbreviate } from '../text.js';
import { byteString, sliceExactly } from './bytes.js';
import { concatColumns, NONE } from './columns.js';
import * as gv from './gvariant/codecs.js';
import { type Algorithm, type Checksum, checksumAt, checksumOf, DIGEST_SIZE, fanOut } from './ids.js';
import { MAX_STREAM_SIZE, tooLarge } from './limits.js';
import type { CommitObject } from './ostree/commit.js';
import { encodeCommitTable, parseCommitTable } from './repository/commit-table.js';
import { CommitTree } from './repository/commit-tree.js';
import { FILE, followsInlineRule, METADATA, type ObjectTable } from './repository/object-table.js';
import { fileChecksum, parseUntrustedFile } from './repository/stored-object.js';

export const INDEX_ALGORITHM: Algorithm = 'sha256';
export const INDEX_FOLDER = 'on-demand';

const MAGIC = 'CFSINDEX';
const VERSION = 1;
const HEADER_SIZE = 48;
const DIGESTS = 8;
const VOUCHER_KEY = 'cfstore.on-demand';

const voucherCodec = gv.struct({ header: gv.bytes, signatures: gv.dictionary });

export function indexPath(commit: Checksum): string {
  return `${INDEX_FOLDER}/${fanOut(commit)}.index`;
}

/** A bag list, of the files to fetch ahead. */
export function prefetchListPath(commit: Checksum): string {
  return `${INDEX_FOLDER}/${fanOut(commit)}.list`;
}

function rowsOf(tree: CommitTree): Int32Array {
  const { files, dirtrees, dirmetas } = tree.contents();
  return concatColumns([files, dirtrees, dirmetas]);
}

/** The content of an index. The tree's table must have all of its objects. */
export function encodeIndex(tree: CommitTree): Buffer {
  const { table } = tree;
  const { content, objectRefs } = encodeCommitTable(table, table.sort(rowsOf(tree)), tree.rootTree);
  const count = Buffer.alloc(DIGESTS);
  count.writeUInt32LE(objectRefs.length);
  return Buffer.concat([count, table.digests.pack(objectRefs), content]);
}

export function packIndex(content: Buffer): Buffer {
  const header = Buffer.alloc(HEADER_SIZE);
  header.write(MAGIC);
  header.writeUInt32LE(VERSION, 8);
  header.writeUInt32LE(content.length, 12);
  header.write(checksumOf(content), 16, 'hex');
  return Buffer.concat([header, zstdCompress(content)]);
}

/** The part of the file that is signed, which can be checked before the rest is unpacked. */
export function indexHeader(file: Buffer): Buffer {
  if (file.length < HEADER_SIZE || byteString(file, 0, MAGIC.length) !== MAGIC) throw malformed('it is not an index');
  if (file.readUInt32LE(8) !== VERSION) throw new CfstoreError('UNSUPPORTED', 'it has an unknown version');
  if (file.readUInt32LE(12) > MAX_STREAM_SIZE) throw tooLarge('its content', MAX_STREAM_SIZE);
  return file.subarray(0, HEADER_SIZE);
}

export function unpackIndex(file: Buffer): Buffer {
  const header = indexHeader(file);
  const content = zstdDecompress(file.subarray(HEADER_SIZE), header.readUInt32LE(12));
  if (content.length !== header.readUInt32LE(12) || checksumOf(content) !== checksumAt(header, 16))
    throw malformed('it does not match its checksum');
  return content;
}

/** Reads the content in place. One from a server must pass `checkIndex` too. */
export function parseIndex(content: Buffer): ObjectTable {
  const end = DIGESTS + DIGEST_SIZE[INDEX_ALGORITHM] * sliceExactly(content, 0, DIGESTS, 'the index').readUInt32LE();
  const digests = sliceExactly(content, DIGESTS, end, "the index's digests");
  return parseCommitTable(content.subarray(end), digests, INDEX_ALGORITHM).table;
}

/**
 * Checks all that can be checked without the files: the directories, the symlinks and the inline files. The header and the
 * digest of any other file rest on the index's signature until its content is there.
 */
export function checkIndex(commit: CommitObject, table: ObjectTable): CommitTree {
  const size = table.size;
  const tree = new CommitTree(commit, table);
  const wrong = (row: number): Error => malformed(`it is wrong about object ${abbreviate(table.idOf(row))}`);
  // The directories come first, so that only those that are what their names say are parsed.
  for (const row of table.rows(METADATA)) if (checksumOf(table.dataOf(row)) !== table.idOf(row)) throw wrong(row);
  const { files, dirtrees, dirmetas } = tree.contents();
  for (const row of concatColumns([dirtrees, dirmetas])) if (table.kindOf(row) !== METADATA) throw wrong(row);

  const used = new Uint8Array(table.digests.size);
  for (const row of files) {
    if (table.kindOf(row) !== FILE || !followsInlineRule(table, row)) throw wrong(row);
    if (table.digestOf(row) !== NONE) {
      used[table.digestOf(row)] = 1;
      continue;
    }
    const file = parseUntrustedFile(table.objectOf(row));
    if (fileChecksum(file, file.inline as Buffer) !== table.idOf(row)) throw wrong(row);
  }
  const isSpare = (isUsed: number, digest: number): boolean =>
    !isUsed || table.digests.findMember(table.digests, digest) !== digest;
  if (rowsOf(tree).length !== size || used.some(isSpare)) throw malformed('it has more than the commit does');
  return tree;
}

/** The signatures that a commit's detached metadata has of this very index. */
export function indexSignatures(commitMeta: gv.Dictionary, header: Buffer): gv.Dictionary {
  const voucher = gv.lookup(commitMeta, VOUCHER_KEY, voucherCodec);
  return voucher?.header.equals(header) ? voucher.signatures : [];
}

export function withIndexSignatures(
  commitMeta: gv.Dictionary,
  header: Buffer,
  signatures: gv.Dictionary,
): gv.Dictionary {
  const entry = gv.entryOf(VOUCHER_KEY, voucherCodec, { header, signatures });
  return [...new Map([...commitMeta, entry].map((one) => [one.key, one])).values()];
}
