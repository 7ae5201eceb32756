import { execFileSync } from 'node:child_process';
import { type KeyObject, sign } from 'node:crypto';
import { CfstoreError } from '../errors.js';
import { parseEd25519SecretKey } from '../formats/config/public-keys.js';
import type { Dictionary } from '../formats/gvariant/codecs.js';
import { signaturesIn, withSignatures } from '../formats/ostree/signatures.js';
import { readKeyFile } from '../remote/trust/keys.js';

export interface SigningOptions {
  /** Ids of GPG keys. `gpg` itself signs, so agents and smart cards work. */
  gpgSign?: readonly string[] | undefined;
  gpgHomedir?: string | undefined;
  /** Files that hold ed25519 secret keys. */
  ed25519Sign?: readonly string[] | undefined;
}

export class Signers {
  readonly #gpgKeys: readonly string[];
  readonly #gpgHomedir: string | undefined;
  readonly #ed25519Keys: KeyObject[];

  constructor({ gpgSign = [], gpgHomedir, ed25519Sign = [] }: SigningOptions) {
    this.#gpgKeys = gpgSign;
    this.#gpgHomedir = gpgHomedir;
    this.#ed25519Keys = ed25519Sign.flatMap((path) => readKeyFile(path, (bytes) => [parseEd25519SecretKey(bytes)]));
  }

  get isEmpty(): boolean {
    return this.#gpgKeys.length + this.#ed25519Keys.length === 0;
  }

  /** `metadata` with a signature of `data` by each key that has not made one yet. */
  async sign(data: Buffer, metadata: Dictionary = []): Promise<Dictionary> {
    let signed = withSignatures(
      metadata,
      'ed25519',
      this.#ed25519Keys.map((key) => sign(null, data, key)),
    );
    for (const key of this.#gpgKeys) {
      // GPG signatures hold the time, so two by one key never have the same bytes.
      const { issuerOf } = await import('../remote/trust/gpg.js');
      const signature = this.#signWithGpg(key, data);
      const issuers = signaturesIn(signed, 'gpg').map(issuerOf);
      if (!issuers.includes(issuerOf(signature))) signed = withSignatures(signed, 'gpg', [signature]);
    }
    return signed;
  }

  #signWithGpg(key: string, input: Buffer): Buffer {
    const home = this.#gpgHomedir === undefined ? [] : [`--homedir=${this.#gpgHomedir}`];
    try {
      return execFileSync(
        'gpg',
        [...home, '--batch', '--no-armor', '--no-textmode', `--local-user=${key}`, '--detach-sign'],
        { input, stdio: 'pipe' },
      );
    } catch (cause) {
      const { code, stderr } = cause as { code?: string; stderr?: Buffer };
      if (code === 'ENOENT')
        throw new CfstoreError('UNSUPPORTED', 'signing with a GPG key needs gpg', 'Install GnuPG.');
      const reason = stderr?.toString().trim().split('\n').at(-1);
      throw new CfstoreError(
        'SYSTEM',
        `cannot sign with GPG key ${key}: ${reason}`,
        'Check "gpg --list-secret-keys".',
        { cause },
      );
    }
  }
}
