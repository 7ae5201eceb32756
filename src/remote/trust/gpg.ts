/* OpenPGP, judged as libostree judges it: every key in the keyring is trusted, and it must still be valid today. */

import * as openpgp from 'openpgp';
import { malformed } from '../../errors.js';
import { isRevocationCertificate } from '../../formats/config/public-keys.js';
import { formatTime } from '../../text.js';
import type { Verdict } from './verdicts.js';

export type Keyring = openpgp.PublicKey[];

const config = {
  ...openpgp.config,
  // GnuPG replaces a key's self-signature when its expiry is extended, so that may be newer than what the key signed.
  allowInsecureVerificationWithReformattedKeys: true,
  // Machines in the field trust keys that were made long ago, and GnuPG still accepts these.
  minRSABits: 1024,
  rejectPublicKeyAlgorithms: new Set<openpgp.enums.publicKey>(),
  rejectMessageHashAlgorithms: new Set([openpgp.enums.hash.md5]),
};

/** Merges copies of a key, and revocation certificates, so that the latest news of each key counts. */
export async function readKeyring(blocks: readonly Buffer[]): Promise<Keyring> {
  const keys = new Map<string, openpgp.PublicKey>();
  const revocations: openpgp.SignaturePacket[] = [];
  try {
    for (const block of blocks) {
      if (isRevocationCertificate(block)) {
        revocations.push(...(await openpgp.readSignature({ binarySignature: block, config })).packets);
        continue;
      }
      for (const key of await openpgp.readKeys({ binaryKeys: block, config })) {
        const known = keys.get(key.getFingerprint());
        keys.set(key.getFingerprint(), known ? await known.update(key.toPublic(), undefined, config) : key.toPublic());
      }
    }
  } catch (error) {
    throw malformed(`it is not a valid OpenPGP keyring (${(error as Error).message})`);
  }
  for (const revocation of revocations) {
    const key = [...keys.values()].find((candidate) => candidate.getKeyID().equals(revocation.issuerKeyID));
    if (!key) throw malformed(`it revokes key ${idOf(revocation)}, which is not in the keyring`);
    key.revocationSignatures.push(revocation);
  }
  return [...keys.values()];
}

function idOf(signature: openpgp.SignaturePacket): string {
  return signature.issuerKeyID.toHex().toUpperCase();
}

function dateOf(date: Date | null | undefined): string {
  return date ? formatTime(date.getTime() / 1000) : 'an unknown date';
}

export function describeKey(key: openpgp.PublicKey): { key: string; name: string | null } {
  return { key: key.getFingerprint().toUpperCase(), name: key.getUserIDs()[0] ?? null };
}

/** One verdict for each signature packet. */
export async function checkGpgSignature(keyring: Keyring, data: Buffer, bytes: Buffer): Promise<Verdict[]> {
  const signature = await openpgp.readSignature({ binarySignature: bytes, config }).catch(() => null);
  const packets = [...(signature?.packets ?? [])].filter((packet) => packet instanceof openpgp.SignaturePacket);
  if (packets.length === 0 || packets.length > 16)
    return [{ code: 'BAD_SIGNATURE', reason: 'has a GPG signature that cannot be read' }];
  const verdicts: Verdict[] = [];
  for (const packet of packets) verdicts.push(await judge(keyring, data, packet));
  return verdicts;
}

async function judge(keyring: Keyring, data: Buffer, packet: openpgp.SignaturePacket): Promise<Verdict> {
  const id = idOf(packet);
  const key = keyring.find((candidate) => candidate.getKeys(packet.issuerKeyID).length > 0);
  if (!key) return { code: 'UNKNOWN_KEY', reason: `is signed by the unknown GPG key ${id}` };

  // A machine with no battery starts in the past, and must still be able to update.
  const newest = Math.max(Date.now(), packet.created?.getTime() ?? 0);
  const date = new Date(newest);
  const bad = (why: string): Verdict => ({
    code: 'BAD_SIGNATURE',
    reason: `has a bad signature from GPG key ${id} (${why})`,
  });
  try {
    const lapse = await findLapse(key, packet, date);
    if (lapse) return lapse;
    // A text signature would also cover the same bytes with other line ends.
    if (packet.signatureType !== openpgp.enums.signature.binary) return bad('it is not a signature of binary data');
    const packets = new openpgp.PacketList<openpgp.SignaturePacket>();
    packets.push(packet);
    const message = await openpgp.createMessage({ binary: data });
    const options = { message, signature: new openpgp.Signature(packets), verificationKeys: key, date, config };
    await openpgp.verify({ ...options, format: 'binary', expectSigned: true });
  } catch (error) {
    return bad((error as Error).message.replace(/^Error verifying signed message: /, ''));
  }
  return { engine: 'gpg', ...describeKey(key), time: packet.created && packet.created.getTime() / 1000 };
}

/** The revocation that holds against a primary key or a subkey, even one that is dated after `date`. */
export async function findRevocation(
  key: openpgp.PublicKey | openpgp.Subkey,
  date: Date = new Date(),
): Promise<openpgp.SignaturePacket | null> {
  for (const revocation of key.revocationSignatures) {
    const when = new Date(Math.max(date.getTime(), revocation.created?.getTime() ?? 0));
    const revoked = await (key instanceof openpgp.Subkey
      ? key.isRevoked(undefined as never, undefined as never, when, config)
      : key.isRevoked(undefined, undefined, when, config));
    if (revoked) return revocation;
  }
  return null;
}

/** Revocation and expiry, of the primary key and of the subkey that signed. */
async function findLapse(key: openpgp.PublicKey, packet: openpgp.SignaturePacket, date: Date): Promise<Verdict | null> {
  const id = idOf(packet);
  const chain = [key, ...key.getSubkeys(packet.issuerKeyID)];
  for (const link of chain) {
    const revocation = await findRevocation(link, date);
    if (revocation) {
      const reason = `is signed by GPG key ${id}, which was revoked on ${dateOf(revocation.created)}`;
      return { code: 'REVOKED_KEY', reason };
    }
  }
  for (const link of chain) {
    const expiry = await (link instanceof openpgp.Subkey
      ? link.getExpirationTime(date, config)
      : link.getExpirationTime(undefined, config));
    if (expiry instanceof Date && expiry <= date)
      return { code: 'EXPIRED_KEY', reason: `is signed by GPG key ${id}, which expired on ${dateOf(expiry)}` };
  }
  const end = packet.getExpirationTime();
  if (!(end instanceof Date && end <= date)) return null;
  return { code: 'EXPIRED_KEY', reason: `has a signature from GPG key ${id} that expired on ${dateOf(end)}` };
}

/** The id of the key that made a signature, or null if it cannot be read. */
export async function issuerOf(bytes: Buffer): Promise<string | null> {
  const signature = await openpgp.readSignature({ binarySignature: bytes, config }).catch(() => null);
  return signature?.getSigningKeyIDs()[0]?.toHex() ?? null;
}
