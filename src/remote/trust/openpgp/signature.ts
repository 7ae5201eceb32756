/* One signature packet: what it says, and whether a key made it. The library parses it and does the mathematics. */
import { config, createMessage, enums, SignaturePacket } from 'openpgp';
import { quote } from '../../../text.js';
import { verifyEcdsa } from './ecdsa.js';
import { type GpgKey, weaknessOf } from './key.js';

/** Times are in Unix seconds. Only `issuer` and `embedded` can come from the part that is not signed. */
export interface GpgSignature {
  type: number;
  /** A key id in upper-case hex. */
  issuer: string | null;
  created: number;
  expires: number;
  /** Counted from the key's creation. */
  keyLifetime: number | null;
  /** Null if it has no key flags. */
  allowsSigning: boolean | null;
  isPrimaryUserId: boolean;
  /** The fingerprints of designated revokers. */
  revokers: string[];
  /** The bodies of the signatures inside it. */
  embedded: Buffer[];
  /** Why nobody can tell here whether it is right. */
  uncheckable: string | null;
  isDamaged: boolean;
  /** Why it would not count even if it were right, whatever its key. */
  objection: string | null;
  packet: LibraryPacket;
}

/** With two methods that the library has but does not declare. */
interface LibraryPacket extends SignaturePacket {
  readSubPacket(bytes: Buffer, hashed: boolean): void;
  toHash(type: enums.signature, data: object, detached: boolean): Uint8Array;
}

const { hash, publicKey } = enums;

/** With OpenSSL's names. */
const HASHES = new Map<number | null, { name: string; bits: number }>([
  [hash.md5, { name: 'md5', bits: 128 }],
  [hash.sha1, { name: 'sha1', bits: 160 }],
  [hash.ripemd, { name: 'ripemd160', bits: 160 }],
  [hash.sha224, { name: 'sha224', bits: 224 }],
  [hash.sha256, { name: 'sha256', bits: 256 }],
  [hash.sha384, { name: 'sha384', bits: 384 }],
  [hash.sha512, { name: 'sha512', bits: 512 }],
  [hash.sha3_256, { name: 'sha3-256', bits: 256 }],
  [hash.sha3_512, { name: 'sha3-512', bits: 512 }],
]);

/** The algorithms that sign, each with the shortest hash that the library will check. */
const MIN_HASH_BITS = new Map<number | null, number>([
  [publicKey.rsaEncryptSign, 0],
  [publicKey.rsaSign, 0],
  [publicKey.dsa, 0],
  [publicKey.ecdsa, 0],
  [publicKey.eddsaLegacy, 256],
  [publicKey.ed25519, 256],
  [publicKey.ed448, 512],
]);

const SUBPACKET = { revocationKey: 12, embeddedSignature: 32 };

/** Version 4 has room for no more, and each subpacket costs memory. */
const MAX_SIGNATURE_SIZE = 140_000;

const MATHEMATICS_ONLY = {
  ...config,
  rejectHashAlgorithms: new Set<enums.hash>(),
  rejectMessageHashAlgorithms: new Set<enums.hash>(),
};

/** The library keeps only the last of each of these subpackets, and refuses any signature that names a revoker. */
class CollectingPacket extends (SignaturePacket as unknown as new () => LibraryPacket) {
  readonly revokers: string[] = [];
  readonly embedded: Buffer[] = [];

  override readSubPacket(bytes: Buffer, hashed: boolean): void {
    const [head = 0, revokerClass = 0] = bytes;
    const type = head & 0x7f;
    if (type === SUBPACKET.embeddedSignature) this.embedded.push(bytes.subarray(1));
    else if (type !== SUBPACKET.revocationKey) super.readSubPacket(bytes, hashed);
    else if (hashed && revokerClass & 0x80) this.revokers.push(bytes.toString('hex', 3).toUpperCase());
  }
}

/** Never fails: of a signature that cannot be checked, it gives as much as can be read. */
export function readSignature(body: Buffer): GpgSignature {
  const packet = new CollectingPacket();
  const [version = 0] = body;
  const isRead = tryReading(packet, body);
  const unsupported =
    version === 4 || version === 6 ? unsupportedAlgorithm(packet) : `version ${version} is not supported`;
  const created = (packet.created?.getTime() ?? 0) / 1000;
  const signature: GpgSignature = {
    type: body[1] ?? -1,
    issuer: packet.issuerKeyID.toHex().toUpperCase() || null,
    created,
    expires: created + (packet.signatureExpirationTime || Infinity),
    keyLifetime: packet.keyExpirationTime || null,
    allowsSigning: packet.keyFlags && ((packet.keyFlags[0] ?? 0) & enums.keyFlags.signData) !== 0,
    isPrimaryUserId: packet.isPrimaryUserID === true,
    revokers: packet.revokers,
    embedded: packet.embedded,
    uncheckable: unsupported ?? (isRead ? null : 'it is damaged'),
    isDamaged: !unsupported && !isRead,
    objection: objectionTo(packet),
    packet,
  };
  // They are judged above. The library would fail on them as it does on a forgery.
  packet.unknownSubpackets = [];
  packet.rawNotations = [];
  if (version > 3 || body.length < 15) return signature;
  const issuer = body.toString('hex', 7, 15).toUpperCase();
  return { ...signature, type: body.readUInt8(2), created: body.readUInt32BE(3), issuer };
}

function tryReading(packet: SignaturePacket, body: Buffer): boolean {
  try {
    if (body.length > MAX_SIGNATURE_SIZE) return false;
    packet.read(body);
    return true;
  } catch {
    return false;
  }
}

function unsupportedAlgorithm({ publicKeyAlgorithm, hashAlgorithm }: SignaturePacket): string | null {
  if (!publicKeyAlgorithm || !hashAlgorithm) return null;
  const [least, bits] = [MIN_HASH_BITS.get(publicKeyAlgorithm), HASHES.get(hashAlgorithm)?.bits];
  if (least === undefined) return `public-key algorithm ${publicKeyAlgorithm} is not supported`;
  if (bits === undefined) return `hash algorithm ${hashAlgorithm} is not supported`;
  return bits < least ? `EdDSA with a hash of ${bits} bits is not supported` : null;
}

function objectionTo({ hashAlgorithm, unknownSubpackets, rawNotations }: SignaturePacket): string | null {
  if (hashAlgorithm === hash.md5) return 'MD5 is too weak';
  const subpacket = unknownSubpackets.find(({ critical }) => critical);
  if (subpacket) return `its critical subpacket ${subpacket.type} is unknown`;
  const notation = rawNotations.find(({ critical }) => critical);
  return notation ? `its critical notation ${quote(notation.name)} is unknown` : null;
}

/** Why a signature by this key would not count even if it were right. */
export function objectionOf({ objection, packet }: GpgSignature, key: GpgKey): string | null {
  return objection ?? weaknessOf(key, HASHES.get(packet.hashAlgorithm)?.bits ?? Infinity);
}

/**
 * The mathematics alone: whether `key` made it, over these bytes. Its type, dates and strength are for the caller.
 * A check that could not be finished is 'unknown': that must neither pass a signature nor dismiss a revocation.
 */
export async function checkSignature(
  { packet, uncheckable }: GpgSignature,
  { packet: key }: GpgKey,
  signed: Buffer,
): Promise<'right' | 'wrong' | 'unknown'> {
  if (uncheckable) return 'unknown';
  if (packet.version !== key.version || packet.publicKeyAlgorithm !== key.algorithm) return 'wrong';
  // Always as binary data, since the library would remember a good signature of one key as good for any other.
  // The true type is hashed all the same.
  const { binary } = enums.signature;
  const literal = (await createMessage({ binary: signed })).packets[0] as object;
  try {
    if (key.algorithm === publicKey.ecdsa) {
      const hashName = HASHES.get(packet.hashAlgorithm)?.name as string;
      return verifyEcdsa(packet, key, hashName, packet.toHash(binary, literal, true)) ? 'right' : 'wrong';
    }
    // A null date skips the library's checks of time.
    await packet.verify(key, binary, literal, null as never, true, MATHEMATICS_ONLY);
    return 'right';
  } catch (error) {
    return /digest did not match|verification failed/.test((error as Error).message) ? 'wrong' : 'unknown';
  }
}
