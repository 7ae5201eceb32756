/*
 * Whether a key is revoked. As in GnuPG, a revocation holds for ever and for all that the key ever signed, whatever
 * its reason and date. One that is mathematically wrong is ignored. One that is weak, or cannot be checked, holds.
 */
import { enums } from 'openpgp';
import type { GpgKey } from './key.js';
import type { Certificate, Keyring, Subkey } from './keyring.js';
import { checkSignature, type GpgSignature } from './signature.js';

const TYPE = enums.signature;

/** From every direct-key signature, not only the newest: naming a revoker cannot be undone. */
async function designatedRevokers({ key, signatures }: Certificate): Promise<Set<string>> {
  const revokers = new Set<string>();
  for (const signature of signatures) {
    if (signature.type !== TYPE.key || signature.issuer !== key.id || signature.revokers.length === 0) continue;
    if ((await checkSignature(signature, key, key.hashed)) === 'wrong') continue;
    for (const revoker of signature.revokers) revokers.add(revoker);
  }
  return revokers;
}

function allKeys({ certificates }: Keyring): GpgKey[] {
  return certificates.flatMap(({ key, subkeys }) => [key, ...[...subkeys.values()].map((subkey) => subkey.key)]);
}

/** `beside` are the signatures that follow the key. Only there can one that is uncheckable be taken to be about it. */
async function findRevocation(
  revokers: GpgKey[],
  revocations: GpgSignature[],
  signed: Buffer,
  beside: GpgSignature[],
): Promise<GpgSignature | undefined> {
  for (const revocation of revocations) {
    const { issuer, uncheckable } = revocation;
    if (uncheckable && !beside.includes(revocation)) continue;
    if (uncheckable && !issuer) return revocation;
    for (const revoker of revokers.filter(({ id }) => id === issuer)) {
      if ((await checkSignature(revocation, revoker, signed)) !== 'wrong') return revocation;
    }
  }
  return undefined;
}

/** By the key itself or by a designated revoker, even one that has since expired or been revoked. */
export async function findKeyRevocation(keyring: Keyring, certificate: Certificate): Promise<GpgSignature | undefined> {
  const { key, signatures } = certificate;
  const designated = await designatedRevokers(certificate);
  const revokers = [key, ...allKeys(keyring).filter(({ fingerprint }) => designated.has(fingerprint))];
  const revocations = keyring.revocations.filter(({ type }) => type === TYPE.keyRevocation);
  const own = revocations.filter(({ issuer }) => issuer === key.id);
  return findRevocation(revokers, revocations, key.hashed, [...signatures, ...own]);
}

export function findSubkeyRevocation(
  keyring: Keyring,
  { key }: Certificate,
  subkey: Subkey,
): Promise<GpgSignature | undefined> {
  const revocations = keyring.revocations.filter(({ type }) => type === TYPE.subkeyRevocation);
  return findRevocation([key], revocations, Buffer.concat([key.hashed, subkey.key.hashed]), subkey.signatures);
}

/** A designated revoker that the key has a revocation from, but that is not in the keyring to check it with. */
export async function findAbsentRevoker(keyring: Keyring, certificate: Certificate): Promise<string | undefined> {
  const issuers = certificate.signatures.flatMap(({ type, issuer }) => (type === TYPE.keyRevocation && issuer) || []);
  if (issuers.length === 0) return undefined;
  const present = new Set(allKeys(keyring).map(({ fingerprint }) => fingerprint));
  return [...(await designatedRevokers(certificate))].find(
    (revoker) => !present.has(revoker) && issuers.some((id) => revoker.endsWith(id) || revoker.startsWith(id)),
  );
}
