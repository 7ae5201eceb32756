import { crc32 } from 'node:zlib';
import { Gunzip } from 'fflate';
import { CfstoreError, malformed } from '../errors.js';
import { tooLarge } from './limits.js';

/** Deflate expands at most about 1000 times, so this bounds what one step can allocate. */
const STEP = 32 * 1024;

export function isGzip(bytes: Uint8Array): boolean {
  return bytes[0] === 0x1f && bytes[1] === 0x8b;
}

export function gunzip(bytes: Buffer, limit: number): Buffer {
  const pieces: Uint8Array[] = [];
  let total = 0;
  let member = { crc: 0, size: 0 };

  // fflate skips each member's trailer, so damage would otherwise go unnoticed.
  const endMember = (end: number): void => {
    if (end < 18 || bytes.readUInt32LE(end - 8) !== member.crc || bytes.readUInt32LE(end - 4) !== member.size) {
      throw malformed('its gzip data is damaged or cut short');
    }
    member = { crc: 0, size: 0 };
  };
  const decoder = new Gunzip((piece: Uint8Array): void => {
    total += piece.length;
    if (total > limit) throw tooLarge('its content', limit);
    if (piece.length > 0) member = { crc: crc32(piece, member.crc), size: member.size + piece.length };
    pieces.push(piece);
  });
  decoder.onmember = endMember;

  try {
    for (let at = 0; at < bytes.length; at += STEP)
      decoder.push(bytes.subarray(at, at + STEP), at + STEP >= bytes.length);
  } catch (error) {
    throw error instanceof CfstoreError ? error : malformed(`its gzip data is damaged (${(error as Error).message})`);
  }
  endMember(bytes.length);
  return Buffer.concat(pieces);
}
