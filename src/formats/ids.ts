import { hash } from 'node:crypto';
import { type Algorithm, type Checksum, DIGEST_SIZE, type VerityDigest } from '../native/hashing.js';

export { ALGORITHM_ID, type Algorithm, type Checksum, DIGEST_SIZE, type VerityDigest } from '../native/hashing.js';

export const CHECKSUM_SIZE = 32;

const HEX = /^[0-9a-f]*$/;

export function isChecksum(text: string): text is Checksum {
  return text.length === 2 * CHECKSUM_SIZE && HEX.test(text);
}

export function isDigest(text: string, algorithm: Algorithm): text is VerityDigest {
  return text.length === 2 * DIGEST_SIZE[algorithm] && HEX.test(text);
}

export function checksumOf(bytes: Uint8Array): Checksum {
  return hash('sha256', bytes, 'hex') as Checksum;
}

export function checksumAt(bytes: Buffer, at: number): Checksum {
  return bytes.toString('hex', at, at + CHECKSUM_SIZE) as Checksum;
}

export function digestAt(bytes: Buffer, at: number, algorithm: Algorithm): VerityDigest {
  return bytes.toString('hex', at, at + DIGEST_SIZE[algorithm]) as VerityDigest;
}

export function idBytes(id: Checksum | VerityDigest): Buffer {
  return Buffer.from(id, 'hex');
}

/** `xx/rest`: where both OSTree and composefs keep an object under `objects/`. */
export function fanOut(id: Checksum | VerityDigest): string {
  return `${id.slice(0, 2)}/${id.slice(2)}`;
}

/** The digest that a path ending in `xx/rest` names, if it does. */
export function digestOfPath(path: string, algorithm: Algorithm): VerityDigest | null {
  const tail = path.slice(-2 * DIGEST_SIZE[algorithm] - 1);
  const digest = tail.slice(0, 2) + tail.slice(3);
  return tail[2] === '/' && isDigest(digest, algorithm) ? digest : null;
}
