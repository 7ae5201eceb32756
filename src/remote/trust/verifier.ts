/* Decides whether a commit or a summary is signed as a remote's configuration demands. */
import { CfstoreError, problemOf, withContext } from '../../errors.js';
import { type KeyGroup, keyBoolean, keyList } from '../../formats/config/keyfile.js';
import { type Dictionary, decode, dictionary } from '../../formats/gvariant/codecs.js';
import { ENGINES, type Engine, type Signer, signaturesIn } from '../../formats/ostree/signatures.js';
import { quote } from '../../text.js';
import { configuredKeys, gpgKeyBlocks, revokedKeys, systemKeys } from './keys.js';
import { checkPlainSignature, PLAIN_ENGINES, type PlainEngine } from './plain-keys.js';
import { isSigner, type Refusal, type Verdict } from './verdicts.js';

type Check = (data: Buffer, signature: Buffer) => Promise<Verdict[]>;

/** One good signature from any of these engines satisfies it. */
type Requirement = Map<Engine, Check>;

/** The most telling first. */
const REMEDIES: Record<Refusal['code'], string> = {
  BAD_SIGNATURE: 'It was damaged or tampered with; do not use this source until you know which.',
  REVOKED_KEY: 'Its publisher must sign it with another key.',
  EXPIRED_KEY: 'Check the clock, or import the renewed key with "cfstore remote import-key".',
  UNKNOWN_KEY: 'If you trust that key, add it with "cfstore remote import-key" or a key option.',
  UNSIGNED: 'Have its publisher sign it, or pass --no-verify.',
};

export class Verifier {
  readonly #requirements: Requirement[];

  /** Reads the keys now, so that a mistake shows before any request. `summary` selects the settings for summaries. */
  static for(config: KeyGroup, subject: 'commit' | 'summary'): Verifier {
    const suffix = subject === 'summary' ? '-summary' : '';
    const wantsGpg = keyBoolean(config, `gpg-verify${suffix}`) ?? subject === 'commit';
    const plain = plainRequirement(config, `sign-verify${suffix}`);
    return new Verifier([...(wantsGpg ? [gpgRequirement(config)] : []), ...(plain ? [plain] : [])]);
  }

  constructor(requirements: Requirement[]) {
    this.#requirements = requirements;
  }

  get isRequired(): boolean {
    return this.#requirements.length > 0;
  }

  /** The part of this verifier that `metadata` has signatures for, and the rest. */
  splitBy(metadata: Dictionary): [covered: Verifier, rest: Verifier] {
    const isCovered = (requirement: Requirement): boolean =>
      [...requirement.keys()].some((engine) => signaturesIn(metadata, engine).length > 0);
    return [
      new Verifier(this.#requirements.filter(isCovered)),
      new Verifier(this.#requirements.filter((one) => !isCovered(one))),
    ];
  }

  /** Like `verify`, from the bytes of a `.commitmeta` or a `.sig`, or null if there is none. */
  async verifyFile(what: string, data: Buffer, file: Buffer | null): Promise<Signer[]> {
    let metadata: Dictionary;
    try {
      metadata = file ? decode(dictionary, file) : [];
      for (const engine of ENGINES) signaturesIn(metadata, engine);
    } catch (error) {
      if (!this.isRequired) throw error;
      throw new CfstoreError(
        'BAD_SIGNATURE',
        `${what} has signatures that cannot be read: ${problemOf(error)}`,
        REMEDIES.BAD_SIGNATURE,
      );
    }
    return this.verify(what, data, metadata);
  }

  /** Who signed `data`. `what` names it in a refusal. */
  async verify(what: string, data: Buffer, metadata: Dictionary): Promise<Signer[]> {
    const signers: Signer[] = [];
    for (const requirement of this.#requirements) {
      const verdicts: Verdict[] = [];
      for (const [engine, check] of requirement) {
        for (const signature of signaturesIn(metadata, engine)) verdicts.push(...(await check(data, signature)));
      }
      if (!verdicts.some(isSigner)) throw refuse(what, verdicts as Refusal[], [...requirement.keys()], metadata);
      signers.push(...verdicts.filter(isSigner));
    }
    return signers;
  }
}

function refuse(what: string, refusals: Refusal[], wanted: Engine[], metadata: Dictionary): CfstoreError {
  for (const code of Object.keys(REMEDIES) as Refusal['code'][]) {
    const reasons = new Set(refusals.filter((refusal) => refusal.code === code).map(({ reason }) => reason));
    if (reasons.size > 0)
      return new CfstoreError(code, `${what} ${[...reasons].slice(0, 3).join(', and ')}`, REMEDIES[code]);
  }
  const present = ENGINES.filter((engine) => signaturesIn(metadata, engine).length > 0);
  const problem =
    present.length > 0 ? `has no ${wanted.join(' or ')} signature, only ${present.join(' and ')}` : 'is not signed';
  return new CfstoreError('UNSIGNED', `${what} ${problem}`, REMEDIES.UNSIGNED);
}

function gpgRequirement(config: KeyGroup): Requirement {
  const blocks = gpgKeyBlocks(config, { useSystem: true });
  // The OpenPGP library takes longer to load than most commands do to run.
  const load = async (): Promise<Check> => {
    const { checkGpgSignature, readKeyring } = await import('./gpg.js');
    const keyring = await readKeyring(blocks).catch((error) =>
      Promise.reject(withContext(error, 'cannot read the GPG keys')),
    );
    return (data, signature) => checkGpgSignature(keyring, data, signature);
  };
  let loading: Promise<Check> | undefined;
  const check: Check = async (data, signature) => {
    loading ??= load();
    return (await loading)(data, signature);
  };
  return new Map([['gpg', check]]);
}

/** `true` is any engine, with the system's keys if the remote has none. A list names engines that must have keys. */
export function plainEngines(config: KeyGroup, field: string): { engines: PlainEngine[]; any: boolean } {
  const names = keyList(config, field, /[;,]/);
  if (/^(true|1|false|0)$/i.test(names.join()))
    return { engines: keyBoolean(config, field) ? [...PLAIN_ENGINES] : [], any: true };
  const unknown = names.find((name) => !PLAIN_ENGINES.includes(name as PlainEngine));
  if (unknown)
    throw new CfstoreError('MALFORMED', `${field} names ${quote(unknown)}`, 'It must be true, false, ed25519 or spki.');
  return { engines: names as PlainEngine[], any: false };
}

function plainRequirement(config: KeyGroup, field: string): Requirement | null {
  const { engines, any } = plainEngines(config, field);
  const own = new Map(engines.map((engine) => [engine, configuredKeys(config, engine)]));
  const useSystem = any && [...own.values()].flat().length === 0;
  const requirement: Requirement = new Map();
  for (const [engine, configured] of own) {
    const keys = { trusted: useSystem ? systemKeys(engine) : configured, revoked: revokedKeys(config, engine) };
    if (!any && keys.trusted.length === 0) {
      throw new CfstoreError(
        'UNKNOWN_KEY',
        `${field} asks for ${engine}, but there is no such key`,
        REMEDIES.UNKNOWN_KEY,
      );
    }
    requirement.set(engine, async (data, signature) => [checkPlainSignature(engine, keys, data, signature)]);
  }
  return requirement.size > 0 ? requirement : null;
}
