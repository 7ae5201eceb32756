/* GPG keys: those that `gpg` has, and exported ones, which sign in this process and are never written to a disk. */

import { createMessage, decryptKey, type PrivateKey, readPrivateKeys, sign } from 'openpgp';
import { CfstoreError, isSystemError, malformed, withContext } from '../../errors.js';
import { EMPTY } from '../../formats/bytes.js';
import { gpgSecretPackets, passphraseProblem } from '../../formats/config/secret-keys.js';
import { type OperationOptions, warn } from '../../operation.js';
import type { KeySource } from '../../options/kinds.js';
import type { Options } from '../../options/table.js';
import { checkGpgSignature, issuerOf, readKeyring } from '../../remote/trust/gpg.js';
import type { Keyring } from '../../remote/trust/openpgp/keyring.js';
import { isSigner, type Refusal } from '../../remote/trust/verdicts.js';
import { runProgram } from './program.js';
import { holdsSecretKey, type KeySigner, readSecret } from './signer.js';

export type GpgOptions = Options<'signing'> & OperationOptions;

export function gpgIdOf(signature: Buffer): string {
  return `gpg:${issuerOf(signature)}`;
}

/** Only a signature shows which subkey a name stands for. `publicKey` gives the packets of that one's key. */
function checkedSigner(
  make: (data: Buffer) => Promise<Buffer>,
  publicKey: (issuer: string) => Promise<Buffer>,
  options: OperationOptions,
): KeySigner {
  let keyring: Keyring | undefined;
  const quiet = (): void => {};
  const signer = {
    engine: 'gpg' as const,
    id: undefined as string | undefined,
    async sign(data: Buffer): Promise<Buffer> {
      const signature = await make(data);
      const issuer = issuerOf(signature);
      const isFirst = signer.id !== gpgIdOf(signature);
      if (isFirst || !keyring) {
        const blocks = issuer ? [await publicKey(issuer)] : [];
        keyring = await readKeyring([{ origin: 'the signing key', blocks, isInFolder: true }], quiet);
      }
      const verdicts = await checkGpgSignature(keyring, data, signature, quiet);
      const refusal = verdicts.some(isSigner) ? null : (verdicts[0] as Refusal);
      if (refusal && refusal.code !== 'UNSUPPORTED')
        throw new CfstoreError(
          refusal.code,
          `what was just signed ${refusal.reason}, so it is not published`,
          'Check the key and the clock.',
        );
      // libostree takes some kinds of signature that cfstore cannot check.
      if (refusal && isFirst) warn(options, `what was just signed ${refusal.reason}; cfstore's clients will refuse it`);
      signer.id = gpgIdOf(signature);
      return signature;
    },
  };
  return signer;
}

/** `gpg` itself signs, so agents and smart cards work. */
export function keyringSigner(name: string, options: GpgOptions): KeySigner {
  const { gpgHomedir, passphrase, signal } = options;
  const home = gpgHomedir === undefined ? [] : [`--homedir=${gpgHomedir}`];
  const gpg = async (args: string[], input: Buffer, secret?: string): Promise<Buffer> => {
    const running = runProgram(['gpg', ...home, '--batch', '--no-armor', ...args], { input, secret, signal });
    const { output, failure } = await running.catch((error) => {
      if (!isSystemError(error, 'ENOENT')) throw error;
      throw new CfstoreError('UNSUPPORTED', 'signing with a GPG key needs gpg', 'Install GnuPG.');
    });
    if (failure === null) return output;
    throw new CfstoreError('SYSTEM', `cannot sign with GPG key ${name}: ${failure}`, 'Check "gpg --list-secret-keys".');
  };
  // Both gpg's arguments and its errors would show it.
  if (/^(-|env:.*)$|-----BEGIN/.test(name) || name.length > 200 || holdsSecretKey(name))
    throw new CfstoreError('USAGE', '--gpg-sign takes the name of a key, and not the key', 'Use --gpg-secret-key.');
  if (holdsSecretKey(gpgHomedir ?? ''))
    throw new CfstoreError('USAGE', '--gpg-homedir takes a folder, and not the key', 'Use --gpg-secret-key.');
  const unlock = passphrase === undefined ? [] : ['--pinentry-mode=loopback', '--passphrase-fd=3'];
  return checkedSigner(
    (data) => gpg([...unlock, '--no-textmode', `--local-user=${name}`, '--detach-sign'], data, passphrase),
    (issuer) => gpg(['--export', issuer], EMPTY),
    options,
  );
}

async function unlock(key: PrivateKey, passphrase: string | undefined): Promise<PrivateKey> {
  if (key.isDecrypted()) return key;
  if (passphrase === undefined) throw passphraseProblem(passphrase);
  return decryptKey({ privateKey: key, passphrase }).catch(() => Promise.reject(passphraseProblem(passphrase)));
}

async function readSecretKeys(binaryKeys: Buffer, passphrase: string | undefined): Promise<PrivateKey[]> {
  try {
    const keys = await readPrivateKeys({ binaryKeys }).catch(() => {
      throw malformed('it is not the output of "gpg --export-secret-keys"');
    });
    return await Promise.all(keys.map((key) => unlock(key, passphrase)));
  } catch (error) {
    throw withContext(error, 'cannot read the GPG secret key');
  }
}

/** One for each key in the export. As in gpg, a key's newest signing subkey signs for it. */
export async function exportedKeySigners(source: KeySource, options: GpgOptions): Promise<KeySigner[]> {
  const keys = await readSecretKeys(readSecret(source, gpgSecretPackets), options.passphrase);
  return keys.map((key) => {
    const make = async (binary: Buffer): Promise<Buffer> => {
      const message = await createMessage({ binary });
      const signature = await sign({ message, signingKeys: key, detached: true, format: 'binary' }).catch((error) => {
        const problem = `cannot sign with GPG key ${key.getFingerprint().toUpperCase()}: ${error.message}`;
        throw new CfstoreError('UNSUPPORTED', problem, 'Export a key that can sign today, or use --gpg-sign.');
      });
      return Buffer.from(signature);
    };
    return checkedSigner(make, async () => Buffer.from(key.toPublic().write()), options);
  });
}
