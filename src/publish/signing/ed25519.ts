/* ed25519 keys: those that are given, and those that stay with an outside signer, such as an HSM. */

import { createPublicKey, type KeyObject, sign, verify } from 'node:crypto';
import { closeSync, openSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { CfstoreError, malformed } from '../../errors.js';
import { EMPTY } from '../../formats/bytes.js';
import { decodeBase64, parsePublicKeys } from '../../formats/config/public-keys.js';
import { parseEd25519SecretKey } from '../../formats/config/secret-keys.js';
import type { KeySource, OutsideSigner } from '../../options/kinds.js';
import { checkKeyType, readKeys } from '../../remote/trust/keys.js';
import { withScratch } from '../storage/scratch.js';
import { runProgram } from './program.js';
import { holdsSecretKey, type KeySigner, readSecret } from './signer.js';

const SIGNATURE_SIZE = 64;
const ID_PREFIX = 'ed25519:';

export function isSignatureBy(id: string, data: Buffer, signature: Buffer): boolean {
  if (!id.startsWith(ID_PREFIX)) return false;
  const x = Buffer.from(id.slice(ID_PREFIX.length), 'base64').toString('base64url');
  return verify(null, data, createPublicKey({ key: { kty: 'OKP', crv: 'Ed25519', x }, format: 'jwk' }), signature);
}

function checkedSigner(publicKey: KeyObject, make: (data: Buffer) => Promise<Buffer>): KeySigner {
  const key = Buffer.from(publicKey.export({ format: 'jwk' }).x as string, 'base64url').toString('base64');
  const id = ID_PREFIX + key;
  const signAndCheck = async (data: Buffer): Promise<Buffer> => {
    const signature = await make(data);
    if (isSignatureBy(id, data, signature)) return signature;
    throw new CfstoreError(
      'BAD_SIGNATURE',
      `the new signature does not match the ed25519 key ${key}, so it is not published`,
      'Check that the signer has that key, and signs the data itself and not a hash of it.',
    );
  };
  return { engine: 'ed25519', id, sign: signAndCheck };
}

export function secretKeySigner(source: KeySource, passphrase: string | undefined): KeySigner {
  const key = readSecret(source, (bytes) => parseEd25519SecretKey(bytes, passphrase));
  return checkedSigner(createPublicKey(key), async (data) => sign(null, data, key));
}

export function outsideSigner(signer: OutsideSigner, signal: AbortSignal | undefined): KeySigner {
  const { publicKey, command } = signer;
  if (holdsSecretKey(command ?? '')) {
    const problem = "the outside signer's command holds a secret key, which lists of processes would show";
    throw new CfstoreError('USAGE', problem, 'Use --ed25519-sign, or have the command read the key from a variable.');
  }
  const [key] = readKeys(publicKey, (bytes) => {
    const keys = checkKeyType('ed25519', parsePublicKeys(bytes));
    if (keys.length !== 1) throw malformed('it must hold just the one key that the signer has');
    return keys;
  });
  // The callback gets a copy, so that it cannot change what is published.
  const ask = async (data: Buffer): Promise<unknown> =>
    command === undefined ? signer.sign?.(Buffer.from(data), signal) : runCommand(command, data, signal);
  return checkedSigner(key as KeyObject, async (data) => decodeSignature(await ask(data)));
}

function decodeSignature(answer: unknown): Buffer {
  const bytes =
    typeof answer === 'string' || answer instanceof Uint8Array || answer instanceof ArrayBuffer
      ? Buffer.from(answer as Uint8Array)
      : EMPTY;
  if (bytes.length === SIGNATURE_SIZE) return bytes;
  const text = bytes.toString('latin1').trim();
  const decoded = /^[\da-f]{128}$/i.test(text) ? Buffer.from(text, 'hex') : decodeBase64(text);
  if (decoded?.length === SIGNATURE_SIZE) return decoded;
  const remedy = 'It must give 64 bytes and nothing else: raw, in base64 or in hex.';
  throw new CfstoreError('BAD_SIGNATURE', 'the outside signer did not give an ed25519 signature', remedy);
}

/** The input is a file and not a pipe, since `openssl pkeyutl -rawin` must know its size. The command may hold a PIN. */
function runCommand(command: string, data: Buffer, signal: AbortSignal | undefined): Promise<Buffer> {
  return withScratch(async (folder) => {
    writeFileSync(join(folder, 'data'), data);
    const input = openSync(join(folder, 'data'), 'r');
    const { output, failure } = await runProgram(['/bin/sh', '-c', command], { input, signal }).finally(() =>
      closeSync(input),
    );
    if (failure === null) return output;
    throw new CfstoreError('SYSTEM', `the outside signer failed: ${failure}`, 'Try its command by hand.');
  });
}
