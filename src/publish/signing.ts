import { execFile } from 'node:child_process';
import { type KeyObject, sign, verify } from 'node:crypto';
import { promisify } from 'node:util';
import { CfstoreError } from '../errors.js';
import { EMPTY } from '../formats/bytes.js';
import { parseEd25519SecretKey } from '../formats/config/public-keys.js';
import type { Dictionary } from '../formats/gvariant/codecs.js';
import { ENGINES, type Engine, signaturesIn, withSignatures } from '../formats/ostree/signatures.js';
import type { OperationOptions } from '../operation.js';
import type { KeySource } from '../remote/trust/keys.js';
import { readKeys } from '../remote/trust/keys.js';

export interface SigningOptions {
  /** Ids of GPG keys. `gpg` itself signs, so agents and smart cards work. */
  gpgSign?: readonly string[] | undefined;
  gpgHomedir?: string | undefined;
  /** ed25519 secret keys: the names of their files, or what those would hold. */
  ed25519Sign?: readonly KeySource[] | undefined;
}

interface SignerCounts {
  ours: number;
  others: number;
  missing: number;
}

async function issuersIn(metadata: Dictionary): Promise<Set<string | null>> {
  const { issuerOf } = await import('../remote/trust/gpg.js');
  return new Set(signaturesIn(metadata, 'gpg').map(issuerOf));
}

export class Signers {
  readonly #gpgKeys: readonly string[];
  readonly #gpgHomedir: string | undefined;
  readonly #ed25519Keys: KeyObject[];
  readonly #signal: AbortSignal | undefined;
  readonly #issuers = new Map<string, string | null>();

  constructor({ gpgSign = [], gpgHomedir, ed25519Sign = [], signal }: SigningOptions & OperationOptions) {
    this.#signal = signal;
    this.#gpgKeys = gpgSign;
    this.#gpgHomedir = gpgHomedir;
    this.#ed25519Keys = ed25519Sign.flatMap((key) => readKeys(key, (bytes) => [parseEd25519SecretKey(bytes)]));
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
      const issuers = await issuersIn(signed);
      if (issuers.has(this.#issuers.get(key) ?? '')) continue;
      const signature = await this.#signAndLearnIssuer(key, data);
      if (!issuers.has(this.#issuers.get(key) ?? '')) signed = withSignatures(signed, 'gpg', [signature]);
    }
    return signed;
  }

  /** How many of the keys of one kind that signed `data` are among these, how many are not, and how many of these did not. */
  async countSigners(engine: Engine, data: Buffer, metadata: Dictionary): Promise<SignerCounts> {
    const signatures = signaturesIn(metadata, engine);
    if (engine === 'spki') return { ours: 0, others: signatures.length, missing: 0 };
    if (engine === 'ed25519') {
      const isBy = (key: KeyObject, signature: Buffer): boolean => verify(null, data, key, signature);
      const ours = signatures.filter((signature) => this.#ed25519Keys.some((key) => isBy(key, signature)));
      const missing = this.#ed25519Keys.filter((key) => !ours.some((signature) => isBy(key, signature))).length;
      return { ours: ours.length, others: signatures.length - ours.length, missing };
    }
    if (signatures.length === 0) return { ours: 0, others: 0, missing: this.#gpgKeys.length };
    // Only gpg knows which subkey a name stands for.
    for (const key of this.#gpgKeys) if (!this.#issuers.has(key)) await this.#signAndLearnIssuer(key, EMPTY);
    const [theirs, own] = [await issuersIn(metadata), new Set(this.#issuers.values())];
    const ours = [...theirs].filter((issuer) => own.has(issuer)).length;
    return { ours, others: theirs.size - ours, missing: own.size - ours };
  }

  /** Whether all of these keys have signed `data`, and no others. */
  async areSignersOf(data: Buffer, metadata: Dictionary): Promise<boolean> {
    for (const engine of ENGINES) {
      const { others, missing } = await this.countSigners(engine, data, metadata);
      if (others + missing > 0) return false;
    }
    return true;
  }

  async #signAndLearnIssuer(key: string, data: Buffer): Promise<Buffer> {
    const signature = await this.#signWithGpg(key, data);
    this.#issuers.set(key, (await import('../remote/trust/gpg.js')).issuerOf(signature));
    return signature;
  }

  /** gpg may wait for a passphrase or a smart card, so an abort ends it. */
  async #signWithGpg(key: string, input: Buffer): Promise<Buffer> {
    const home = this.#gpgHomedir === undefined ? [] : [`--homedir=${this.#gpgHomedir}`];
    try {
      const running = promisify(execFile)(
        'gpg',
        [...home, '--batch', '--no-armor', '--no-textmode', `--local-user=${key}`, '--detach-sign'],
        { encoding: 'buffer', signal: this.#signal },
      );
      // One that stops reading says why as it ends.
      running.child.stdin?.on('error', () => {}).end(input);
      return (await running).stdout;
    } catch (cause) {
      this.#signal?.throwIfAborted();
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
