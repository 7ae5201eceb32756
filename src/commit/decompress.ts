/* A tarball's bytes without their compression, which is told from how they start. */

import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { pipeline, Readable } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { CfstoreError, isSystemError, malformed } from '../errors.js';
import { MAX_XZ_MEMORY } from '../formats/limits.js';
import { type PackedFormat, unpack } from '../native/unpacker.js';

/** Matched against the first bytes, in hex. pzstd starts with a skippable frame, and lzma with its usual settings. */
const MAGIC: [format: PackedFormat | 'gzip' | 'lzop', start: RegExp][] = [
  ['gzip', /^1f8b08/],
  ['xz', /^fd377a585a00/],
  ['zstd', /^(28b52ffd|5.2a4d18)/],
  ['bzip2', /^425a683[1-9](314159265359|177245385090)/],
  ['lzma', /^5d0000(?!0000)/],
  ['lzip', /^4c5a495001/],
  ['lzop', /^894c5a4f000d0a1a0a/],
  ['compress', /^1f9d[89]/],
];
const MAGIC_SIZE = 10;
const GZIP_CHUNK_SIZE = 256 * 1024;

/** Each chunk is valid until the next is asked for. The checksums of the compression are checked by the end. */
export async function* decompress(input: AsyncIterator<Buffer>): AsyncGenerator<Buffer> {
  const start: Buffer[] = [];
  for (let length = 0; length < MAGIC_SIZE; ) {
    const { done, value } = await input.next();
    if (done) break;
    start.push(value);
    length += value.length;
  }
  const magic = Buffer.concat(start, MAGIC_SIZE).toString('hex');
  const [format] = MAGIC.find(([, pattern]) => pattern.test(magic)) ?? [];
  const whole = (async function* (): AsyncGenerator<Buffer> {
    yield* start;
    for (let next = await input.next(); !next.done; next = await input.next()) yield next.value;
  })();

  if (format === undefined) yield* whole;
  else if (format === 'gzip') yield* gunzip(whole);
  else if (format === 'lzop') yield* unlzop(whole);
  else
    for await (const records of unpack(format, whole, MAX_XZ_MEMORY))
      for (const { tag, bytes } of records) if (tag === 'data') yield bytes;
}

/** Node's zlib decodes gzip, since libarchive does not check the CRC. */
async function* gunzip(input: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  const output = createGunzip({ chunkSize: GZIP_CHUNK_SIZE });
  try {
    // A failure destroys `output`, and so is thrown here.
    yield* pipeline(Readable.from(input, { objectMode: false }), output, () => {});
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException;
    throw String(code).startsWith('Z_') ? malformed(`its gzip data does not decode (${message})`) : error;
  }
}

/** The lzop program decodes its own format, as it does for tar: distributions build libarchive without LZO. */
async function* unlzop(input: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  const child = spawn('lzop', ['-dc'], { stdio: ['pipe', 'pipe', 'ignore'] });
  await once(child, 'spawn').catch((error) => {
    if (!isSystemError(error, 'ENOENT')) throw error;
    throw new CfstoreError('UNSUPPORTED', 'it is compressed with lzop, which this system lacks', 'Install lzop.');
  });
  const exit = once(child, 'exit');
  const source = Readable.from(input, { objectMode: false }).on('error', (error) => child.stdout.destroy(error));
  // If lzop stops reading, its exit status says why.
  source.pipe(child.stdin).on('error', () => {});
  try {
    yield* child.stdout;
    const [status] = await exit;
    // 2 is a warning, such as for the zeros that pad a tape.
    if (status !== 0 && status !== 2) throw malformed('its lzop data does not decode');
  } finally {
    source.destroy();
    child.kill('SIGKILL');
  }
}
