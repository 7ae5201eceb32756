/* The entries of a tarball as they arrive, with the checks that libarchive leaves out. */
import { CfstoreError, hasCode, malformed } from '../errors.js';
import { type ByteString, byteString } from '../formats/bytes.js';
import type { Attributes, Xattr } from '../formats/inode.js';
import { MiB, tooLarge } from '../formats/limits.js';
import { numbersIn, type UnpackedRecord, unpack } from '../native/unpacker.js';
import { decompress } from './decompress.js';

/** The most that may pass with no entry and no content in it: one entry's headers, or the padding at the end. */
const MAX_GAP = 16 * MiB;
const BLOCK_SIZE = 512;
const NOTHING = '' as ByteString;

export interface TarEntry extends Attributes {
  path: ByteString;
  size: number;
  /** Of a symlink. */
  target: ByteString;
  /** The path that a hardlink names. */
  hardlink: ByteString | null;
  /** What libarchive disliked in its header, and read past. */
  warning: ByteString | null;
}

/** The uncompressed bytes, with what is needed to tell that nothing is lost at their end. */
class WatchedInput implements AsyncIterator<Buffer> {
  length = 0;
  /** Only zeros lie past here. */
  contentEnd = 0;
  /** The input's length when it last gave an entry or content. */
  gapStart = 0;
  readonly #chunks: AsyncIterator<Buffer>;

  constructor(chunks: AsyncIterator<Buffer>) {
    this.#chunks = chunks;
  }

  async next(): Promise<IteratorResult<Buffer>> {
    if (this.length - this.gapStart > MAX_GAP) throw tooLarge("an entry's header, or the padding at the end,", MAX_GAP);
    const next = await this.#chunks.next();
    if (next.done) return next;
    let end = next.value.length;
    while (end > 0 && next.value[end - 1] === 0) end--;
    if (end > 0) this.contentEnd = this.length + end;
    this.length += next.value.length;
    return next;
  }

  /** libarchive takes the end of the input, or any block of zeros, for the end of the tarball. */
  async checkEnd(offset: number): Promise<void> {
    while (this.contentEnd <= offset && !(await this.next()).done);
    if (this.contentEnd > offset)
      throw new CfstoreError(
        'MALFORMED',
        `it has more after the end of its entries, at byte ${offset}`,
        'Join tarballs with "tar --concatenate".',
      );
    if (this.length < offset + BLOCK_SIZE) throw malformed('it is cut short: it lacks the zeros that end a tarball');
  }
}

/** Batches of entries, each followed by its content, which is valid until the next batch is asked for. */
export async function* tarEntries(compressed: AsyncIterator<Buffer>): AsyncGenerator<(TarEntry | Buffer)[]> {
  const chunks = decompress(compressed);
  const input = new WatchedInput(chunks);
  let texts: Partial<Record<UnpackedRecord['tag'], ByteString>> = {};
  let xattrs: Xattr[] = [];
  let end = 0;
  try {
    for await (const records of unpack('tar', input)) {
      const batch: (TarEntry | Buffer)[] = [];
      for (const record of records) {
        const { tag, bytes } = record;
        if (tag === 'data') {
          batch.push(bytes);
        } else if (tag === 'entry') {
          const [mode = 0, uid = 0, gid = 0, size = 0] = numbersIn(record);
          const { path = NOTHING, symlink: target = NOTHING, hardlink = null, warning = null } = texts;
          batch.push({ path, target, hardlink, warning, mode, uid, gid, size, xattrs });
          [texts, xattrs] = [{}, []];
        } else if (tag === 'xattr value') {
          xattrs.push({ name: texts['xattr name'] ?? NOTHING, value: byteString(bytes) });
        } else if (tag === 'end') {
          [end = 0] = numbersIn(record);
        } else if (tag !== 'problem' && tag !== 'needs input') {
          texts[tag] = byteString(bytes);
        }
      }
      if (batch.length > 0) input.gapStart = input.length;
      yield batch;
    }
    await input.checkEnd(end);
  } catch (error) {
    if (!(hasCode(error, 'MALFORMED') && error.problem.includes('Unrecognized archive format'))) throw error;
    throw new CfstoreError(
      'MALFORMED',
      input.length === 0 ? 'it is empty' : 'it is not a tarball',
      'Give a directory, or a tarball that is plain or compressed with gzip, bzip2, xz, lzma, lzip, lzop, zstd or compress.',
    );
  } finally {
    await chunks.return(undefined);
  }
}
