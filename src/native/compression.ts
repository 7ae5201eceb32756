import { CfstoreError, malformed } from '../errors.js';
import { formatSize } from '../text.js';
import { addon, errnoName, type Status, systemError } from './addon.js';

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
  memoryLimit: number;
  signal: AbortSignal;
}

/** Off the main thread. */
export async function xzDecode({ output, signal, ...job }: XzJob): Promise<void> {
  const [buffer, outputFd] = typeof output === 'number' ? [null, output] : [output, -1];
  const cancelled = Buffer.allocUnsafeSlow(1).fill(0);
  const cancel = (): void => void cancelled.fill(1);
  signal.addEventListener('abort', cancel);
  const status = await addon().xzDecode({ ...job, buffer, outputFd, cancelled });
  signal.removeEventListener('abort', cancel);
  signal.throwIfAborted();
  if (status === 0) return;
  if (errnoName(status) !== 'E2BIG') throw codecError(status, 'xz');
  throw new CfstoreError(
    'LIMIT',
    `its xz data needs more than the limit of ${job.memoryLimit / 2 ** 20} MiB to decode`,
  );
}

function codecError(status: Status, codec: keyof typeof LIBRARIES): Error {
  if (errnoName(status) === 'EBADMSG') return malformed(`its ${codec} data does not decode`);
  if (errnoName(status) !== 'ENOSYS') return systemError(status, codec);
  return new CfstoreError('UNSUPPORTED', `this system has no ${codec} library`, `Install ${LIBRARIES[codec]}.`);
}
