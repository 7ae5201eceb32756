/* Secret keys as files and CI variables hold them. No message quotes any part of one. */
import { isUtf8 } from 'node:buffer';
import { createPrivateKey, type KeyObject } from 'node:crypto';
import { CfstoreError, malformed } from '../../errors.js';
import { decodeBase64 } from './public-keys.js';
import { readLines, withoutByteOrderMark } from './text-file.js';

const SEED_SIZE = 32;
/** A variable may have lost its line ends, so nothing here depends on them. */
const BLOCK = /-----BEGIN\s+([A-Z\d\s]*?(?:PRIVATE|SECRET)\s+KEY(?:\s+BLOCK)?)-----(.*?)-----END/gs;

interface Secret {
  /** Of its PEM or armour, or empty. */
  label: string;
  bytes: Buffer;
}

/** Undoes what forms and files of variables do to a key: quotes around it, `\n` for its line ends, and base64 over it all. */
function unwrap(given: Buffer): Secret[] {
  const plain = given[0] === 0xff || given[0] === 0xfe || isUtf8(given) ? withoutByteOrderMark(given) : given;
  if (!isUtf8(plain) && !plain.includes('-----BEGIN')) return [{ label: '', bytes: given }];
  const text = readLines(plain)
    .flatMap((line) => (line.text.startsWith('#') ? [] : line.text))
    .join('\n')
    .replace(/^(["'])(.*)\1$/s, '$2')
    .replace(/\\[rn]/g, '\n');
  const blocks = [...text.matchAll(BLOCK)].flatMap(([, label = '', body = '']) => {
    // OpenPGP's armour has headers before the data, and a checksum after it.
    const bytes = decodeBase64(body.replace(/^.*:.*$/gm, '').replace(/\s=[^\s=]{4}\s*$/, ''));
    return bytes ? { label, bytes } : [];
  });
  const bytes = blocks.length === 0 && decodeBase64(text);
  if (!bytes) return blocks;
  const isWrappedAgain = /-----BEGIN|^[A-Za-z\d+/]{86}==/.test(bytes.toString('latin1'));
  return isWrappedAgain ? unwrap(bytes) : [{ label: '', bytes }];
}

export function passphraseProblem(passphrase: string | undefined): CfstoreError {
  return passphrase === undefined
    ? new CfstoreError('USAGE', 'it is encrypted', 'Give its passphrase with --passphrase.')
    : new CfstoreError('USAGE', 'the passphrase does not decrypt it', 'Check --passphrase.');
}

function fromLibostreeForm(bytes: Buffer): KeyObject {
  const [d, x] = [0, SEED_SIZE].map((at) => bytes.toString('base64url', at, at + SEED_SIZE));
  // The prefix is PKCS #8's for an ed25519 seed.
  const der = Buffer.concat([Buffer.from('302e020100300506032b657004220420', 'hex'), bytes.subarray(0, SEED_SIZE)]);
  const key = createPrivateKey({ key: der, format: 'der', type: 'pkcs8' });
  const derived = key.export({ format: 'jwk' });
  if (derived.d !== d || derived.x !== x) throw malformed('its second half is not the public key of its first');
  return key;
}

function fromPkcs8({ label, bytes }: Secret, passphrase: string | undefined): KeyObject | null {
  try {
    return createPrivateKey({ key: bytes, format: 'der', type: 'pkcs8', passphrase });
  } catch (error) {
    const isEncrypted = label.startsWith('ENCRYPTED') || /PASSPHRASE|DECRYPT/.test((error as { code: string }).code);
    if (isEncrypted) throw passphraseProblem(passphrase);
    return null;
  }
}

/** PKCS #8, encrypted or not, or libostree's form: the seed and the public key, in base64. */
export function parseEd25519SecretKey(bytes: Buffer, passphrase?: string): KeyObject {
  const [secret] = unwrap(bytes);
  const isLibostrees = secret?.label === '' && secret.bytes.length === 2 * SEED_SIZE;
  const key = secret && (isLibostrees ? fromLibostreeForm(secret.bytes) : fromPkcs8(secret, passphrase));
  if (key?.asymmetricKeyType === 'ed25519') return key;
  throw malformed('it is not an ed25519 secret key: neither PEM, nor 64 bytes in base64');
}

/** The OpenPGP packets of what `gpg --export-secret-keys` writes, binary or armoured. They are not yet checked. */
export function gpgSecretPackets(bytes: Buffer): Buffer {
  return Buffer.concat(unwrap(bytes).flatMap((secret) => (/^(PGP|$)/.test(secret.label) ? secret.bytes : [])));
}
