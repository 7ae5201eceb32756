/* Tarballs and their compression, read as they arrive. native-shims/unpacker.c does the work. */
import { endianness } from 'node:os';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { CfstoreError, malformed } from '../errors.js';
import { addon, errnoName, type Status, systemError } from './addon.js';
import { xzError } from './compression.js';

const FORMATS = ['tar', 'xz', 'zstd', 'bzip2', 'lzma', 'lzip', 'compress'] as const;
const TAGS = [
  'data',
  'path',
  'symlink',
  'hardlink',
  'xattr name',
  'xattr value',
  /** Ends an entry's header, with its mode, uid, gid and size. Its data follows. */
  'entry',
  /** With the offset at which the next entry would have started. */
  'end',
  'problem',
  'needs input',
  /** What libarchive disliked in the header of the entry that follows. */
  'warning',
] as const;
const IS_LITTLE_ENDIAN = endianness() === 'LE';
/** The most that one step takes or gives, which bounds how long it holds up the event loop. */
const STEP_SIZE = 2 ** 20;
const RECORD_HEADER = 8;

export type PackedFormat = (typeof FORMATS)[number];

export interface UnpackedRecord {
  tag: (typeof TAGS)[number];
  /** Valid until the next batch is asked for. */
  bytes: Buffer;
}

/** The numbers of an `entry` or an `end`. */
export function numbersIn({ bytes }: UnpackedRecord): number[] {
  return Array.from({ length: bytes.length / 8 }, (_, index) =>
    IS_LITTLE_ENDIAN ? bytes.readDoubleLE(8 * index) : bytes.readDoubleBE(8 * index),
  );
}

/** Batches of records. It takes no more of `input` than it needs, and leaves the rest to the caller. */
export async function* unpack(
  format: PackedFormat,
  input: AsyncIterator<Buffer>,
  xzMemoryLimit = 0,
): AsyncGenerator<UnpackedRecord[]> {
  const handle = addon().unpackerOpen(FORMATS.indexOf(format), xzMemoryLimit);
  if (typeof handle === 'number') throw openingError(handle);
  const output = Buffer.allocUnsafeSlow(STEP_SIZE);
  let unread: Buffer = Buffer.alloc(0);
  const nextPiece = async (): Promise<Buffer> => {
    while (unread.length === 0) {
      const { done, value } = await input.next();
      if (done) break;
      unread = value;
    }
    const piece = unread.subarray(0, STEP_SIZE);
    unread = unread.subarray(STEP_SIZE);
    return piece;
  };

  try {
    let [needsInput, problem] = [false, ''];
    for (;;) {
      const length = addon().unpackerStep(handle, needsInput ? await nextPiece() : null, output);
      if (length === 0) return;
      if (length < 0) throw format === 'xz' ? xzError(length, xzMemoryLimit) : unpackingError(format, length, problem);
      const records = parseRecords(output.subarray(0, length));
      const last = records.at(-1) as UnpackedRecord;
      needsInput = last.tag === 'needs input';
      if (last.tag === 'problem') problem = last.bytes.toString().trim();
      yield records;
      await nextTurn();
    }
  } finally {
    addon().unpackerClose(handle);
  }
}

function parseRecords(bytes: Buffer): UnpackedRecord[] {
  const wordAt = (at: number): number => (IS_LITTLE_ENDIAN ? bytes.readUInt32LE(at) : bytes.readUInt32BE(at));
  const records: UnpackedRecord[] = [];
  for (let at = 0; at < bytes.length; ) {
    const end = at + RECORD_HEADER + wordAt(at + 4);
    records.push({ tag: TAGS[wordAt(at)] as UnpackedRecord['tag'], bytes: bytes.subarray(at + RECORD_HEADER, end) });
    at = end;
  }
  return records;
}

function openingError(status: Status): Error {
  if (errnoName(status) !== 'ENOSYS') return systemError(status, 'pthread_create');
  return new CfstoreError(
    'UNSUPPORTED',
    'reading a tarball needs libarchive, which this system lacks',
    'Install libarchive.so.13 (libarchive13 on Debian, libarchive on Fedora).',
  );
}

function unpackingError(format: PackedFormat, status: Status, problem: string): Error {
  switch (errnoName(status)) {
    case 'EBADMSG':
      return malformed(`its ${format} data does not decode${problem && ` (${problem})`}`);
    case 'EFBIG':
      return new CfstoreError('LIMIT', "a field of an entry's header is larger than the limit of 1 MiB");
    case 'ENOTSUP':
      return new CfstoreError(
        'UNSUPPORTED',
        `this system's libarchive was built without ${format}`,
        'Decompress it into standard input.',
      );
    default:
      return systemError(status, format);
  }
}
