/* The keys that one operation signs with. */

import { EMPTY } from '../formats/bytes.js';
import type { Dictionary } from '../formats/gvariant/codecs.js';
import { ENGINES, type Engine, signaturesIn, withSignatures } from '../formats/ostree/signatures.js';
import type { OperationOptions } from '../operation.js';
import type { Options } from '../options/table.js';
import { isSignatureBy, outsideSigner, secretKeySigner } from './signing/ed25519.js';
import type { KeySigner } from './signing/signer.js';

export type SigningOptions = Options<'signing'>;

const loadGpg = (): Promise<typeof import('./signing/gpg.js')> => import('./signing/gpg.js');

export class Signers {
  readonly #keys: KeySigner[];

  /** Reads and decrypts the keys now, so that a mistake shows before any work. */
  static async open(options: SigningOptions & OperationOptions): Promise<Signers> {
    const { gpgSign = [], gpgSecretKey = [], ed25519Sign = [], ed25519Signer = [] } = options;
    const keys = [
      ...ed25519Sign.map((key) => secretKeySigner(key, options.passphrase)),
      ...ed25519Signer.map((signer) => outsideSigner(signer, options.signal)),
    ];
    for (const name of gpgSign) keys.push((await loadGpg()).keyringSigner(name, options));
    for (const key of gpgSecretKey) keys.push(...(await (await loadGpg()).exportedKeySigners(key, options)));
    return new Signers(keys);
  }

  private constructor(keys: KeySigner[]) {
    this.#keys = keys;
  }

  get isEmpty(): boolean {
    return this.#keys.length === 0;
  }

  only(engine: Engine): Signers {
    return new Signers(this.#keys.filter((key) => key.engine === engine));
  }

  /** As in `KeySigner`. */
  async ids(): Promise<string[]> {
    for (const key of this.#keys) if (key.id === undefined) await key.sign(EMPTY);
    return [...new Set(this.#keys.map(({ id }) => id as string))];
  }

  /** `metadata` with a signature of `data` by each key that has not made one yet. */
  async sign(data: Buffer, metadata: Dictionary = []): Promise<Dictionary> {
    let signed = metadata;
    for (const key of this.#keys) {
      const earlier = await this.identify(key.engine, data, signed);
      if (earlier.includes(key.id ?? '')) continue;
      const signature = await key.sign(data);
      if (!earlier.includes(key.id as string)) signed = withSignatures(signed, key.engine, [signature]);
    }
    return signed;
  }

  /**
   * The ids of the keys of one kind that signed `data`. An ed25519 signature does not name its key, so one that is by
   * neither these keys nor the `known` ones gets an id that no key has.
   */
  async identify(engine: Engine, data: Buffer, metadata: Dictionary, known: readonly string[] = []): Promise<string[]> {
    const signatures = signaturesIn(metadata, engine);
    if (signatures.length === 0) return [];
    if (engine === 'gpg') return [...new Set(signatures.map((await loadGpg()).gpgIdOf))];
    const candidates = engine === 'ed25519' ? [...this.#keys.flatMap(({ id }) => id ?? []), ...known] : [];
    const idOf = (signature: Buffer): string =>
      candidates.find((id) => isSignatureBy(id, data, signature)) ?? `unknown:${signature.toString('base64')}`;
    return [...new Set(signatures.map(idOf))];
  }

  /** Whether all of these keys have signed `data`. */
  async haveSigned(data: Buffer, metadata: Dictionary): Promise<boolean> {
    const ours = await this.ids();
    const theirs = (await Promise.all(ENGINES.map((engine) => this.identify(engine, data, metadata)))).flat();
    return ours.every((id) => theirs.includes(id));
  }

  /** Whether all of these keys have signed `data`, and no others. */
  async areSignersOf(data: Buffer, metadata: Dictionary): Promise<boolean> {
    const theirs = (await Promise.all(ENGINES.map((engine) => this.identify(engine, data, metadata)))).flat();
    const ours = await this.ids();
    return theirs.length === ours.length && theirs.every((id) => ours.includes(id));
  }
}
