import { CfstoreError, malformed } from '../errors.js';
import { formatSize } from '../text.js';
import { addon, errnoName, type Status, systemError, type XzSettings } from './addon.js';

const ZSTD_LEVEL = 3;
const LIBRARIES = {
  zstd: 'libzstd.so.1 (libzstd1 on Debian, libzstd on Fedora)',
  xz: 'liblzma.so.5 (liblzma5 on Debian, xz-libs on Fedora)',
};

export function zstdCompress(bytes: Uint8Array): Buffer {
  const result = addon().zstdCompress(bytes, ZSTD_LEVEL);
  if (typeof result === 'number') throw codecError(result, 'zstd');
  return result;
}

/** The same off the main thread. It uses up `input`, whose memory goes back as it is read. */
export async function zstdCompressLarge(input: Buffer): Promise<Buffer> {
  // More than zstd's own bound. Only what gets written is ever resident.
  const output = Buffer.allocUnsafeSlow(input.length + Math.ceil(input.length / 128) + 1024);
  const length = await addon().zstdCompressInto({ input, output, level: ZSTD_LEVEL });
  if (length < 0) throw codecError(length, 'zstd');
  return output.subarray(0, length);
}

export function zstdDecompress(bytes: Uint8Array, limit: number): Buffer {
  const result = addon().zstdDecompress(bytes, limit);
  if (typeof result !== 'number') return result;
  if (errnoName(result) !== 'EFBIG') throw codecError(result, 'zstd');
  throw new CfstoreError('LIMIT', `its zstd data expands past the limit of ${formatSize(limit)}`);
}

export interface XzJob {
  inputFd: number;
  offset: number;
  /** A buffer, or a descriptor to write to. */
  output: Buffer | number;
  /** Exactly how much must come out. */
  size: number;
  /** Memory for the decoder's dictionary, if that fits. Its pages are given back afterwards. */
  dictionary?: Buffer;
  /** Decodes no more than `bytes` until the promise settles, and so takes no more memory. */
  headStart?: { bytes: number; until: Promise<unknown> } | undefined;
  memoryLimit: number;
  signal: AbortSignal;
}

/** Off the main thread. */
export async function xzDecode({ output, signal, headStart, ...job }: XzJob): Promise<void> {
  const [buffer, outputFd] = typeof output === 'number' ? [null, output] : [output, -1];
  const held = Buffer.allocUnsafeSlow(1).fill(headStart ? 1 : 0);
  const release = (): void => void held.fill(0);
  headStart?.until.then(release, release);
  const status = await cancellable(signal, (cancelled) =>
    addon().xzDecode({ ...job, buffer, outputFd, cancelled, held, headStart: headStart?.bytes ?? 0 }),
  );
  if (status !== 0) throw xzError(status, job.memoryLimit);
}

export function xzError(status: Status, memoryLimit: number): Error {
  if (errnoName(status) !== 'E2BIG') return codecError(status, 'xz');
  return new CfstoreError('LIMIT', `its xz data needs more than the limit of ${memoryLimit / 2 ** 20} MiB to decode`);
}

/** On a thread of its own. */
export async function xzEncode(input: Buffer, settings: XzSettings, signal: AbortSignal): Promise<Buffer> {
  const result = await cancellable(signal, (cancelled) => addon().xzEncode({ ...settings, input, cancelled }));
  if (typeof result === 'number') throw codecError(result, 'xz');
  return result;
}

/** C watches one byte, which the signal sets. */
async function cancellable<T>(signal: AbortSignal, run: (cancelled: Buffer) => Promise<T>): Promise<T> {
  const cancelled = Buffer.allocUnsafeSlow(1).fill(Number(signal.aborted));
  const cancel = (): void => void cancelled.fill(1);
  signal.addEventListener('abort', cancel);
  const result = await run(cancelled);
  signal.removeEventListener('abort', cancel);
  signal.throwIfAborted();
  return result;
}

function codecError(status: Status, codec: keyof typeof LIBRARIES): Error {
  if (errnoName(status) === 'EBADMSG') return malformed(`its ${codec} data does not decode`);
  if (errnoName(status) !== 'ENOSYS') return systemError(status, codec);
  return new CfstoreError('UNSUPPORTED', `this system has no ${codec} library`, `Install ${LIBRARIES[codec]}.`);
}
