/* OpenPGP, judged as libostree judges it: every key in the keyring is trusted, and it must still be valid today. */
import { enums } from 'openpgp';
import { formatTime } from '../../text.js';
import type { Warn } from './keys.js';
import type { Certificate, Keyring, Subkey } from './openpgp/keyring.js';
import { splitPackets } from './openpgp/packets.js';
import { findAbsentRevoker, findKeyRevocation, findSubkeyRevocation } from './openpgp/revocations.js';
import { primaryKeyProperties, subkeyProperties } from './openpgp/self-signatures.js';
import { checkSignature, type GpgSignature, objectionOf, readSignature } from './openpgp/signature.js';
import { isSigner, type KeyInfo, type Refusal, UNREADABLE_REMEDY, type Verdict } from './verdicts.js';

export { readKeyring } from './openpgp/keyring.js';

/** For one element of `ostree.gpgsigs`, which is nearly always one packet of under a kilobyte. */
const MAX_PACKETS = 16;
const MAX_SIZE = 256 * 1024;

const UNREADABLE: Refusal = {
  code: 'BAD_SIGNATURE',
  reason: 'has a GPG signature that cannot be read',
  remedy: UNREADABLE_REMEDY,
};

function readSignatures(bytes: Buffer): GpgSignature[] {
  if (bytes.length > MAX_SIZE) return [];
  const { packets, damagedAt } = splitPackets(bytes);
  if (damagedAt !== null || packets.length > MAX_PACKETS) return [];
  return packets.filter(({ tag }) => tag === enums.packet.signature).map(({ body }) => readSignature(body));
}

/** The id of the key that made a signature, or null if it cannot be read. */
export function issuerOf(bytes: Buffer): string | null {
  return readSignatures(bytes)[0]?.issuer ?? null;
}

/** One verdict for each signature packet. */
export async function checkGpgSignature(keyring: Keyring, data: Buffer, bytes: Buffer, warn: Warn): Promise<Verdict[]> {
  const verdicts: Verdict[] = [];
  for (const signature of readSignatures(bytes)) verdicts.push(await judge(keyring, data, signature, warn));
  return verdicts.length > 0 ? verdicts : [UNREADABLE];
}

async function judge(keyring: Keyring, data: Buffer, signature: GpgSignature, warn: Warn): Promise<Verdict> {
  const { issuer, type, isDamaged, uncheckable } = signature;
  const from = issuer ? ` from GPG key ${issuer}` : '';
  const unsupported = (why: string): Refusal => ({
    code: 'UNSUPPORTED',
    reason: `has a signature${from} that cannot be used: ${why}`,
  });
  if (isDamaged) return UNREADABLE;
  if (uncheckable) return unsupported(uncheckable);
  if (!issuer) return unsupported('it does not name its GPG key');

  // Keys can share an id, and one subkey can be under several primary keys.
  const verdicts: Verdict[] = [];
  for (const certificate of keyring.certificates) {
    for (const subkey of [null, ...certificate.subkeys.values()]) {
      const { key } = subkey ?? certificate;
      if (key.id !== issuer) continue;
      // A text signature would also cover the same bytes with other line ends.
      const objection =
        type === enums.signature.binary ? objectionOf(signature, key) : 'it is not a signature of binary data';
      const result = objection ? null : await checkSignature(signature, key, data);
      if (objection) verdicts.push(unsupported(objection));
      else if (result === 'right') verdicts.push(await judgeKey(keyring, certificate, subkey, signature, warn));
      else if (result === 'wrong') verdicts.push({ code: 'BAD_SIGNATURE', reason: `has a bad signature${from}` });
      else verdicts.push(UNREADABLE);
    }
  }
  return (
    verdicts.find((verdict) => !isSigner(verdict) && verdict.code === 'REVOKED_KEY') ??
    verdicts.find(isSigner) ??
    verdicts[0] ?? { code: 'UNKNOWN_KEY', reason: `is signed by the unknown GPG key ${issuer}` }
  );
}

/** Whether the key that made a signature was entitled to, and still is. */
async function judgeKey(
  keyring: Keyring,
  certificate: Certificate,
  subkey: Subkey | null,
  signature: GpgSignature,
  warn: Warn,
): Promise<Verdict> {
  const { key } = subkey ?? certificate;
  const refuse = ({ reason, ...rest }: Refusal): Refusal => ({
    ...rest,
    reason: `is signed by GPG key ${key.id}, which ${reason}`,
  });
  const clock = Date.now() / 1000;
  const primary = await primaryKeyProperties(certificate, clock);
  const own = subkey ? await subkeyProperties(certificate, subkey, clock) : primary;
  // Before revocation, so that a key cannot revoke a subkey that was never its own.
  if (subkey && own.defect) return refuse(own.defect);

  const revocation =
    (await findKeyRevocation(keyring, certificate)) ??
    (subkey && (await findSubkeyRevocation(keyring, certificate, subkey)));
  if (revocation) return refuse({ code: 'REVOKED_KEY', reason: describeRevocation(revocation, certificate) });
  if (primary.defect) return refuse(primary.defect);
  const remedy = 'Its publisher must sign it again.';
  if (!own.maySign) return refuse({ code: 'UNKNOWN_KEY', reason: 'is not a key for signing', remedy });
  if (signature.created < key.created)
    return refuse({ code: 'EXPIRED_KEY', reason: 'is newer than the signature', remedy });

  // A machine with no clock battery starts in the past. It can still update, and the signature shows how late it is.
  const now = Math.max(clock, signature.created);
  const expires = Math.min(primary.expires, own.expires);
  if (expires <= now) return refuse({ code: 'EXPIRED_KEY', reason: `expired on ${formatTime(expires)}` });
  if (signature.expires <= now) {
    const reason = `has a signature from GPG key ${key.id} that expired on ${formatTime(signature.expires)}`;
    return { code: 'EXPIRED_KEY', reason, remedy: 'Check the clock, or have its publisher sign it again.' };
  }
  await warnOfAbsentRevoker(keyring, certificate, warn);
  return { engine: 'gpg', key: certificate.key.fingerprint, name: primary.name, time: signature.created };
}

function describeRevocation({ uncheckable, created, issuer }: GpgSignature, { key }: Certificate): string {
  if (uncheckable) return `counts as revoked, though its revocation cannot be checked: ${uncheckable}`;
  return `was revoked on ${formatTime(created)}${issuer === key.id ? '' : ` by its designated revoker ${issuer}`}`;
}

/** GnuPG and libostree go on trusting such a key too, since anyone can write a revocation that is never checked. */
async function warnOfAbsentRevoker(keyring: Keyring, certificate: Certificate, warn: Warn): Promise<void> {
  const revoker = await findAbsentRevoker(keyring, certificate);
  if (!revoker) return;
  const problem = `GPG key ${certificate.key.id} may be revoked, but is still trusted`;
  warn(`${problem}; import the key of its designated revoker, ${revoker}, so that the revocation can be checked`);
}

/** Each primary key, as it stands today. */
export async function describeKeys(keyring: Keyring, warn: Warn): Promise<KeyInfo[]> {
  const now = Date.now() / 1000;
  const keys: KeyInfo[] = [];
  const revokers = new Set<string | null>();
  for (const certificate of keyring.certificates) {
    const { fingerprint, id } = certificate.key;
    const { name, expires, defect } = await primaryKeyProperties(certificate, now);
    const revocation = await findKeyRevocation(keyring, certificate);
    const revoked = revocation !== undefined;
    if (revoked) revokers.add(id).add(revocation.issuer);
    if (!revoked && defect) warn(`GPG key ${id} ${defect.reason}`);
    if (!revoked) await warnOfAbsentRevoker(keyring, certificate, warn);
    const expiry = { expires: Number.isFinite(expires) ? expires : null, expired: expires <= now };
    keys.push({ engine: 'gpg', key: fingerprint, name, revoked, ...expiry });
  }
  for (const { type, issuer } of keyring.loneRevocations) {
    if (type === enums.signature.keyRevocation && !revokers.has(issuer))
      warn(`a revocation certificate from GPG key ${issuer} revokes nothing: it is damaged, or for another key`);
  }
  return keys;
}
