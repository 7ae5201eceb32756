import { constants, gunzipSync, type Zlib } from 'node:zlib';
import { malformed } from '../errors.js';
import { MiB, tooLarge } from './limits.js';

const MAX_CHUNK = 16 * MiB;

export function isGzip(bytes: Uint8Array): boolean {
  return bytes[0] === 0x1f && bytes[1] === 0x8b;
}

export function gunzip(bytes: Buffer, limit: number): Buffer {
  // The trailer's size is only a hint. Where it is right, the content comes in one piece and is not copied.
  const hint = bytes.length < 4 ? 0 : bytes.readUInt32LE(bytes.length - 4);
  const chunkSize = Math.max(constants.Z_DEFAULT_CHUNK, Math.min(hint + 1, MAX_CHUNK));
  let result: { buffer: Buffer; engine: Zlib };
  try {
    result = gunzipSync(bytes, { chunkSize, maxOutputLength: limit, info: true }) as unknown as typeof result;
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException;
    if (code === 'ERR_BUFFER_TOO_LARGE') throw tooLarge('its content', limit);
    throw code?.startsWith('Z_') ? malformed(`its gzip data is damaged or cut short (${message})`) : error;
  }
  // zlib stops quietly at what is no member, and that may be a damaged one.
  if (result.engine.bytesWritten !== bytes.length) throw malformed('its gzip data is followed by something else');
  return result.buffer;
}
