import { CfstoreError, malformed } from '../errors.js';
import { formatSize } from '../text.js';
import { addon, errnoName, type Status, systemError } from './addon.js';

const ZSTD_LEVEL = 3;

export function zstdCompress(bytes: Uint8Array): Buffer {
  return unwrap(addon().zstdCompress(bytes, ZSTD_LEVEL), 'zstd', Number.POSITIVE_INFINITY);
}

export function zstdDecompress(bytes: Uint8Array, limit: number): Buffer {
  return unwrap(addon().zstdDecompress(bytes, limit), 'zstd', limit);
}

const LIBRARIES = { zstd: 'libzstd.so.1 (libzstd1 on Debian, libzstd on Fedora)' };

function unwrap(result: Buffer | Status, codec: keyof typeof LIBRARIES, limit: number): Buffer {
  if (typeof result !== 'number') return result;
  switch (errnoName(result)) {
    case 'ENOSYS':
      throw new CfstoreError('UNSUPPORTED', `this system has no ${codec} library`, `Install ${LIBRARIES[codec]}.`);
    case 'EBADMSG':
      throw malformed(`its ${codec} data does not decode`);
    case 'EFBIG':
      throw new CfstoreError('LIMIT', `its ${codec} data expands past the limit of ${formatSize(limit)}`);
    default:
      throw systemError(result, codec);
  }
}
