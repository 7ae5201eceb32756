/* ECDSA by Node's OpenSSL. Under Node, the library needs a further package for the brainpool curves and secp256k1. */
import { createPublicKey, verify } from 'node:crypto';
import type { PublicKeyPacket, SignaturePacket } from 'openpgp';

const DER = { bitString: 0x03, objectId: 0x06, sequence: 0x30 };
const EC_PUBLIC_KEY_ID = Buffer.from('2a8648ce3d0201', 'hex');

/** For up to 255 bytes, which the largest curve stays under. */
function der(tag: number, ...parts: Uint8Array[]): Buffer {
  const body = Buffer.concat(parts);
  return Buffer.concat([Buffer.from(body.length < 128 ? [tag, body.length] : [tag, 0x81, body.length]), body]);
}

/** `hashed` is all that the signature covers, with its trailer. Throws if the key or the signature is malformed. */
export function verifyEcdsa(
  signature: SignaturePacket,
  key: PublicKeyPacket,
  hash: string,
  hashed: Uint8Array,
): boolean {
  const { oid, Q: point } = key.publicParams as { oid: { oid: Uint8Array }; Q: Uint8Array };
  const algorithm = der(DER.sequence, der(DER.objectId, EC_PUBLIC_KEY_ID), der(DER.objectId, oid.oid));
  const spki = der(DER.sequence, algorithm, der(DER.bitString, Buffer.of(0), point));
  const publicKey = createPublicKey({ key: spki, format: 'der', type: 'spki' });

  const { r, s } = (signature as unknown as { params: { r: Uint8Array; s: Uint8Array } }).params;
  const size = (point.length - 1) / 2;
  const padded = Buffer.concat([r, s].flatMap((number) => [Buffer.alloc(size - number.length), number]));
  return verify(hash, hashed, { key: publicKey, dsaEncoding: 'ieee-p1363' }, padded);
}
