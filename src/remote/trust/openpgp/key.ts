/* One public key packet: a primary key or a subkey. */
import { enums, PublicKeyPacket } from 'openpgp';
import { framedForHash } from './packets.js';

export interface GpgKey {
  /** Both in upper-case hex. */
  fingerprint: string;
  id: string;
  /** In Unix seconds. */
  created: number;
  /** What a signature of this key hashes. */
  hashed: Buffer;
  packet: PublicKeyPacket;
}

/** The key, or why it cannot be read. */
export async function readKey(body: Buffer): Promise<GpgKey | string> {
  const [version] = body;
  if (version !== 4 && version !== 6) return `version ${version ?? 0} is not supported`;
  const packet = new PublicKeyPacket();
  try {
    await packet.read(body);
  } catch (error) {
    return `it is damaged, or its algorithm is not supported (${(error as Error).message})`;
  }
  // Written out again, as for the fingerprint, so that all copies with one fingerprint hash alike.
  const canonical = Buffer.from(packet.write());
  return {
    fingerprint: packet.getFingerprint().toUpperCase(),
    id: packet.getKeyID().toHex().toUpperCase(),
    created: packet.created.getTime() / 1000,
    hashed: version === 4 ? framedForHash(0x99, 2, canonical) : framedForHash(0x9b, 4, canonical),
    packet,
  };
}

/** Machines in the field trust keys that were made long ago, and GnuPG still accepts these. */
const MIN_MODULUS_BITS = 1024;

/** Why a signature by this key, with a hash of this size, would prove too little. */
export function weaknessOf({ packet }: GpgKey, hashBits: number): string | null {
  const { bits = Infinity, curve = '' } = packet.getAlgorithmInfo();
  if (bits < MIN_MODULUS_BITS) return `its key has only ${bits} bits`;
  // As in GnuPG, the hash must be as long as the order of a DSA or ECDSA group.
  const { q } = packet.publicParams as { q?: Uint8Array };
  const order = packet.algorithm === enums.publicKey.ecdsa ? Number(/\d{3}/.exec(curve)) : 8 * (q?.length ?? 0);
  return hashBits < Math.min(order, 512) ? `a hash of ${hashBits} bits is too short for its key` : null;
}
