/* Secrets that the command line points at. None is ever an argument, where a list of processes would show it. */
import { CfstoreError, withContext } from '../errors.js';
import { withoutByteOrderMark } from '../formats/config/text-file.js';
import { MiB } from '../formats/limits.js';
import type { SigningOptions } from '../publish/signing.js';
import { readInput } from './files.js';

const MAX_SECRET_SIZE = MiB;

/** As the command has them: each secret is a file, `-` or `env:NAME`, and an outside signer is two flags. */
export interface SigningFlags extends Omit<SigningOptions, 'ed25519Sign' | 'gpgSecretKey' | 'ed25519Signer'> {
  ed25519Sign?: string[];
  gpgSecretKey?: string[];
  ed25519Signer?: string[];
  ed25519SignerKey?: string[];
}

function readVariable(flag: string, name: string): Buffer {
  // What follows `env:` is the secret itself if a shell has expanded it, so only a plain name is quoted.
  if (!/^[A-Za-z_]\w*$/.test(name) || (!(name in process.env) && !/^[A-Z_]{1,12}(_[A-Z\d]{1,12})*$/.test(name)))
    throw new CfstoreError('USAGE', `${flag} names no variable that is set`, 'Write env:NAME, without a "$".');
  const value = process.env[name];
  if (value?.trim()) return Buffer.from(value);
  throw new CfstoreError('USAGE', `$${name} is empty or not set`, `Give this job the secret, or leave out ${flag}.`);
}

async function readStandardInput(flag: string, signal: AbortSignal | undefined): Promise<Buffer> {
  if (process.stdin.isTTY) throw new CfstoreError('USAGE', 'standard input is a terminal', 'Pipe the secret into it.');
  const bytes = await readInput('-', MAX_SECRET_SIZE, signal).catch((error) =>
    Promise.reject(withContext(error, 'cannot read standard input')),
  );
  if (bytes.length === 0) throw new CfstoreError('USAGE', `standard input is empty, and ${flag} reads it`);
  return bytes;
}

async function readPassphraseFile(path: string, signal: AbortSignal | undefined): Promise<Buffer> {
  try {
    return await readInput(path, MAX_SECRET_SIZE, signal);
  } catch {
    signal?.throwIfAborted();
    // It is likely to be the passphrase itself, so it is not quoted.
    throw new CfstoreError('USAGE', '--passphrase names no file that can be read', 'Give it a file, - or env:NAME.');
  }
}

/** The library's options for these flags. */
export async function readSigningFlags(flags: SigningFlags, signal: AbortSignal | undefined): Promise<SigningOptions> {
  const { ed25519Sign = [], gpgSecretKey = [], ed25519Signer = [], ed25519SignerKey = [], passphrase } = flags;
  if ([...ed25519Sign, ...gpgSecretKey, passphrase].filter((source) => source === '-').length > 1)
    throw new CfstoreError('USAGE', 'only one secret can come from standard input', 'Give the others as env:NAME.');
  if (ed25519Signer.length !== ed25519SignerKey.length)
    throw new CfstoreError('USAGE', 'each --ed25519-signer needs one --ed25519-signer-key, with its public key');
  const read = async (flag: string, source: string): Promise<Buffer | string> =>
    source === '-'
      ? readStandardInput(flag, signal)
      : source.startsWith('env:')
        ? readVariable(flag, source.slice(4))
        : source;
  const readPassphrase = async (source: string): Promise<string> => {
    const given = await read('--passphrase', source);
    const bytes = typeof given === 'string' ? await readPassphraseFile(given, signal) : given;
    // As in gpg and openssl, it is the first line, and its spaces count.
    return withoutByteOrderMark(bytes)
      .toString()
      .replace(/[\r\n].*/s, '');
  };
  return {
    ed25519Sign: await Promise.all(ed25519Sign.map((source) => read('--ed25519-sign', source))),
    gpgSecretKey: await Promise.all(gpgSecretKey.map((source) => read('--gpg-secret-key', source))),
    ed25519Signer: ed25519Signer.map((command, index) => ({ command, publicKey: ed25519SignerKey[index] as string })),
    passphrase: passphrase === undefined ? undefined : await readPassphrase(passphrase),
  };
}
