/*
 * Content codings. None is asked for, but a bucket replays whatever `Content-Encoding` a file was uploaded with,
 * true or not, and some CDNs compress regardless. A wrong guess here is caught by the file's checksum.
 */
import { PassThrough, type Transform } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import type * as Zlib from 'node:zlib';
import { CfstoreError, malformed } from '../../../errors.js';
import { MiB } from '../../../formats/limits.js';
import type { Receiver } from '../../../store/write/ingest.js';
import { load } from '../lazy.js';

interface Coding {
  /** The function of `node:zlib` that undoes it. */
  decoder: string;
  /** Whether a body that starts with these bytes can be in this coding. */
  fits(start: Buffer): boolean;
}

const startsLike =
  (...magic: number[]) =>
  (start: Buffer): boolean =>
    magic.every((byte, index) => (start[index] ?? byte) === byte);

const GZIP: Coding = { decoder: 'createGunzip', fits: startsLike(0x1f, 0x8b, 0x08) };

/** Any other name, such as `aws-chunked` or `utf-8`, leaves the bytes as they are. */
const CODINGS = new Map<string, Coding>([
  ['gzip', GZIP],
  ['x-gzip', GZIP],
  ['deflate', { decoder: 'createInflate', fits: isZlibHeader }],
  ['br', { decoder: 'createBrotliDecompress', fits: () => true }],
  ['zstd', { decoder: 'createZstdDecompress', fits: startsLike(0x28, 0xb5, 0x2f, 0xfd) }],
]);

/** Each coding costs a decoder's memory. */
const MAX_CODINGS = 2;
/** An endless run of empty blocks would be valid, so input may outrun twice the output by only this much. */
const MAX_OVERHEAD = MiB;

function isZlibHeader(start: Buffer): boolean {
  return ((start[0] as number) & 0x8f) === 0x08 && (start.length < 2 || start.readUInt16BE() % 31 === 0);
}

/** The compressions that a `Content-Encoding` names, outermost first. */
export function namedCodings(contentEncoding: string): Coding[] {
  const names = contentEncoding.toLowerCase().split(',').reverse();
  return names.flatMap((name) => CODINGS.get(name.trim()) ?? []);
}

/** Those of them that a body is really in, going by its first bytes. */
export function codingsToUndo(contentEncoding: string, path: string, start: Buffer): Coding[] {
  const codings = namedCodings(contentEncoding);
  // Servers label a .gz file as gzip, and it is the .gz file that is wanted.
  if (path.endsWith('.gz') && codings.at(-1) === GZIP) codings.pop();
  return start.length > 0 && codings[0]?.fits(start) ? codings : [];
}

/** Takes an encoded body, and gives the plain one to `target`. */
export class Decoder implements Receiver {
  /** Resolves once `end` has been called and the target has had every byte. */
  readonly done: Promise<void>;
  readonly #input = new PassThrough({ highWaterMark: 0 });
  #allowance = MAX_OVERHEAD;

  constructor(codings: Coding[], target: Receiver) {
    if (codings.length > MAX_CODINGS) throw malformed(`it came compressed more than ${MAX_CODINGS} times over`);
    const stages = codings.map(createDecoder);
    let targetFailure: unknown;
    const deliver = async (plain: AsyncIterable<Buffer>): Promise<void> => {
      for await (const chunk of plain) {
        this.#allowance += 2 * chunk.length;
        try {
          await target.write(chunk);
        } catch (error) {
          targetFailure = error;
          throw error;
        }
      }
    };
    const streams = [this.#input, ...stages, deliver] as unknown as NodeJS.ReadWriteStream[];
    this.done = pipeline(streams).catch((error: Error) => {
      throw targetFailure ?? malformed(`it is not in the Content-Encoding that it came with (${error.message})`);
    });
  }

  write(chunk: Buffer): Promise<void> {
    if (this.#allowance < 0) throw malformed('it is oversized: there is more encoded data than its content can need');
    this.#allowance -= chunk.length;
    return new Promise((resolve) => this.#input.write(Buffer.from(chunk), () => resolve()));
  }

  end(): void {
    this.#input.end();
  }

  abort(): void {
    this.#input.destroy();
  }
}

function createDecoder({ decoder }: Coding): Transform {
  const create = (load('node:zlib') as Record<string, typeof Zlib.createGunzip | undefined>)[decoder];
  if (create) return create();
  throw new CfstoreError(
    'UNSUPPORTED',
    'it came with a Content-Encoding that was not asked for, and that this version of Node cannot decode',
    'Serve it as it is, or use Node 22.15 or later.',
  );
}
