/* The ed25519 and spki engines, whose signatures have no key id and no expiry. */
import { type KeyObject, verify } from 'node:crypto';
import { publicKeyDer } from '../../formats/config/public-keys.js';
import { checksumOf } from '../../formats/ids.js';
import { UNREADABLE_REMEDY, type Verdict } from './verdicts.js';

export type PlainEngine = 'ed25519' | 'spki';

export const PLAIN_ENGINES: readonly PlainEngine[] = ['ed25519', 'spki'];

const ED25519_SIGNATURE_SIZE = 64;

export function plainKeyId(engine: PlainEngine, key: KeyObject): string {
  return engine === 'ed25519' ? publicKeyDer(key).subarray(-32).toString('base64') : checksumOf(publicKeyDer(key));
}

function made(key: KeyObject, data: Buffer, signature: Buffer): boolean {
  try {
    return verify(key.asymmetricKeyType?.startsWith('ed') ? null : 'sha256', data, key, signature);
  } catch {
    return false;
  }
}

export function checkPlainSignature(
  engine: PlainEngine,
  { trusted, revoked }: { trusted: KeyObject[]; revoked: KeyObject[] },
  data: Buffer,
  signature: Buffer,
): Verdict {
  if (engine === 'ed25519' && signature.length !== ED25519_SIGNATURE_SIZE) {
    const reason = `has an ed25519 signature of ${signature.length} bytes`;
    return { code: 'BAD_SIGNATURE', reason, remedy: UNREADABLE_REMEDY };
  }
  const withdrawn = revoked.find((key) => made(key, data, signature));
  if (withdrawn)
    return {
      code: 'REVOKED_KEY',
      reason: `is signed by the ${engine} key ${plainKeyId(engine, withdrawn)}, which is revoked`,
    };
  const key = trusted.find((candidate) => made(candidate, data, signature));
  if (key) return { engine, key: plainKeyId(engine, key), name: null, time: null };
  return {
    code: 'UNKNOWN_KEY',
    reason: `has an ${engine} signature that no trusted key made: it is another key's, or damaged`,
  };
}
