/*
 * What a key's self-signatures say of it, by GnuPG's rules: the newest that verifies counts, even if it is dated after
 * the clock or after what the key signed. Times are in Unix seconds.
 */
import { enums } from 'openpgp';
import type { Refusal } from '../verdicts.js';
import type { GpgKey } from './key.js';
import type { Certificate, Subkey } from './keyring.js';
import { checkSignature, type GpgSignature, objectionOf, readSignature } from './signature.js';

export interface KeyProperties {
  maySign: boolean;
  expires: number;
  /** Why the key cannot be used at all. Its reason follows "which". */
  defect: Refusal | null;
}

const TYPE = enums.signature;
const CERTIFICATIONS = [TYPE.certGeneric, TYPE.certPersona, TYPE.certCasual, TYPE.certPositive];

function claimedBy(key: GpgKey, signatures: GpgSignature[], types: number[]): GpgSignature[] {
  return signatures.filter(({ type, issuer }) => issuer === key.id && types.includes(type));
}

/** Of two from the same second, the later in the list. */
async function newestValid(key: GpgKey, signatures: GpgSignature[], signed: Buffer): Promise<GpgSignature | undefined> {
  for (const signature of signatures.toSorted((a, b) => a.created - b.created).reverse()) {
    if (signature.created < key.created || objectionOf(signature, key)) continue;
    if ((await checkSignature(signature, key, signed)) === 'right') return signature;
  }
  return undefined;
}

/** A newer self-signature that cannot be checked may have withdrawn what the valid ones allow. */
function defectOf(key: GpgKey, claimed: GpgSignature[], valid: GpgSignature[]): Refusal | null {
  const newer = claimed.filter(({ created }) => valid.every((signature) => signature.created < created));
  const uncheckable = newer.find((signature) => signature.uncheckable)?.uncheckable;
  if (valid.length > 0 && !uncheckable) return null;
  const why = uncheckable ?? newer.map((signature) => objectionOf(signature, key)).find(Boolean);
  if (!why) return { code: 'UNKNOWN_KEY', reason: 'has no valid self-signature', remedy: 'Import a whole copy of it.' };
  const remedy = 'Its owner must renew it with a current GnuPG.';
  return { code: 'UNSUPPORTED', reason: `has a self-signature that cannot be used: ${why}`, remedy };
}

export async function primaryKeyProperties(
  { key, signatures, userIds }: Certificate,
  now: number,
): Promise<KeyProperties & { name: string | null }> {
  const claimed = claimedBy(key, signatures, [TYPE.key]);
  const isCurrent = ({ expires }: GpgSignature): boolean => expires > now;
  const direct = await newestValid(key, claimed.filter(isCurrent), key.hashed);

  const certified: (GpgSignature & { name: string; isLive: boolean })[] = [];
  for (const { name, hashed, signatures: all } of userIds.values()) {
    const signed = Buffer.concat([key.hashed, hashed]);
    const certifications = claimedBy(key, all, CERTIFICATIONS);
    claimed.push(...certifications);
    const newest = await newestValid(key, certifications, signed);
    if (!newest) continue;
    const revocation = await newestValid(key, claimedBy(key, all, [TYPE.certRevocation]), signed);
    certified.push({ ...newest, name, isLive: isCurrent(newest) && newest.created > (revocation?.created ?? -1) });
  }
  // GnuPG lifts all limits from a key with no live user id. Here they stay.
  const live = certified.some(({ isLive }) => isLive) ? certified.filter(({ isLive }) => isLive) : certified;

  // Each property comes from the direct-key signature, or else from the newest user id that states it.
  const ranked = [...(direct ? [direct] : []), ...live.toSorted((a, b) => b.created - a.created)];
  const isBound = key.packet.version === 6 ? direct !== undefined : certified.length > 0;
  return {
    name: (live.find(({ isPrimaryUserId }) => isPrimaryUserId) ?? live[0])?.name ?? null,
    maySign: ranked.find(({ allowsSigning }) => allowsSigning !== null)?.allowsSigning ?? true,
    expires: key.created + (ranked.find(({ keyLifetime }) => keyLifetime)?.keyLifetime ?? Infinity),
    defect: defectOf(key, claimed, isBound ? ranked : []),
  };
}

export async function subkeyProperties({ key }: Certificate, subkey: Subkey, now: number): Promise<KeyProperties> {
  const signed = Buffer.concat([key.hashed, subkey.key.hashed]);
  const claimed = claimedBy(key, subkey.signatures, [TYPE.subkeyBinding]).filter(({ expires }) => expires > now);
  const binding = await newestValid(key, claimed, signed);
  const properties = {
    maySign: binding?.allowsSigning ?? true,
    expires: subkey.key.created + (binding?.keyLifetime ?? Infinity),
    defect: defectOf(key, claimed, binding ? [binding] : []),
  };
  if (!binding || properties.defect || !properties.maySign) return properties;

  // Without the subkey's own signature of the binding, anyone could claim another's subkey and what it signed.
  const backSignatures = claimedBy(subkey.key, binding.embedded.map(readSignature), [TYPE.keyBinding]);
  if (await newestValid(subkey.key, backSignatures, signed)) return properties;
  const remedy = 'Its owner must run cross-certify in "gpg --edit-key".';
  return { ...properties, defect: { code: 'UNKNOWN_KEY', reason: 'is a subkey with no valid back-signature', remedy } };
}
