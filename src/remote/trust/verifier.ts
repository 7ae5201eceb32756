/* Decides whether a commit or a summary is signed as a remote's configuration demands. */
import { once } from '../../concurrency.js';
import { CfstoreError, problemOf } from '../../errors.js';
import { type KeyGroup, keyBoolean, keyList } from '../../formats/config/keyfile.js';
import { type Dictionary, decode, dictionary } from '../../formats/gvariant/codecs.js';
import { ENGINES, type Engine, type Signer, signaturesIn } from '../../formats/ostree/signatures.js';
import type { OperationOptions } from '../../operation.js';
import { quote } from '../../text.js';
import { configuredKeys, gpgKeySources, keyWarner, revokedKeys, systemKeys, type Warn } from './keys.js';
import { checkPlainSignature, PLAIN_ENGINES, type PlainEngine } from './plain-keys.js';
import { isSigner, REFUSAL_CODES, type Refusal, UNREADABLE_REMEDY, type Verdict } from './verdicts.js';

type Check = (data: Buffer, signature: Buffer) => Promise<Verdict[]>;

/** One good signature from any of these engines satisfies it. */
type Requirement = Map<Engine, Check>;

const REMEDIES: Record<Refusal['code'], string> = {
  BAD_SIGNATURE: 'It was damaged or tampered with; do not use this source until you know which.',
  REVOKED_KEY: 'Its publisher must sign it with another key.',
  EXPIRED_KEY: 'Check the clock, or give the renewed key with "cfstore remote import-key" or a key option.',
  UNSUPPORTED: 'Have its publisher sign it again, with a current GnuPG and its default settings.',
  UNKNOWN_KEY: 'If you trust that key, add it with "cfstore remote import-key" or a key option.',
  UNSIGNED: 'Have its publisher sign it, or pass --no-verify and no key.',
};

export class Verifier {
  readonly #requirements: Requirement[];

  /** Reads the keys now, so that a mistake shows before any request. `summary` selects the settings for summaries. */
  static for(config: KeyGroup, subject: 'commit' | 'summary', options: OperationOptions): Verifier {
    const warn = keyWarner(config, options);
    const suffix = subject === 'summary' ? '-summary' : '';
    const wantsGpg = keyBoolean(config, `gpg-verify${suffix}`) ?? subject === 'commit';
    const plain = plainRequirement(config, `sign-verify${suffix}`, warn);
    return new Verifier([...(wantsGpg ? [gpgRequirement(config, warn)] : []), ...(plain ? [plain] : [])]);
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
        UNREADABLE_REMEDY,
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
  for (const code of REFUSAL_CODES) {
    const alike = refusals.filter((refusal) => refusal.code === code);
    if (alike.length === 0) continue;
    const reasons = [...new Set(alike.map(({ reason }) => reason))].slice(0, 3);
    const remedy = alike.every((refusal) => refusal.remedy) ? alike[0]?.remedy : REMEDIES[code];
    return new CfstoreError(code, `${what} ${reasons.join(', and ')}`, remedy);
  }
  const present = ENGINES.filter((engine) => signaturesIn(metadata, engine).length > 0);
  const problem =
    present.length > 0 ? `has no ${wanted.join(' or ')} signature, only ${present.join(' and ')}` : 'is not signed';
  return new CfstoreError('UNSIGNED', `${what} ${problem}`, REMEDIES.UNSIGNED);
}

/**
 * For signatures that no configuration asks about. With none by a key that the system trusts, one by a key that it has
 * revoked is refused. With `demandTrusted`, so is any other, once the system trusts some key of that engine.
 */
export function checkAgainstSystemKeys(
  what: string,
  data: Buffer,
  metadata: Dictionary,
  { demandTrusted, ...options }: OperationOptions & { demandTrusted: boolean },
): void {
  const config: KeyGroup = new Map();
  const refusals: Refusal[] = [];
  for (const engine of PLAIN_ENGINES) {
    const signatures = signaturesIn(metadata, engine);
    if (signatures.length === 0) continue;
    const keys = { trusted: systemKeys(engine, keyWarner(config, options)), revoked: revokedKeys(config, engine) };
    for (const signature of signatures) {
      const verdict = checkPlainSignature(engine, keys, data, signature);
      if (isSigner(verdict)) return;
      if (verdict.code === 'REVOKED_KEY' || (demandTrusted && keys.trusted.length > 0)) refusals.push(verdict);
    }
  }
  if (refusals.length > 0) throw refuse(what, refusals, [...PLAIN_ENGINES], metadata);
}

function gpgRequirement(config: KeyGroup, warn: Warn): Requirement {
  const sources = gpgKeySources(config, { useSystem: true }, warn);
  // The OpenPGP library takes longer to load than most commands do to run.
  const load = once(async (): Promise<Check> => {
    const { checkGpgSignature, readKeyring } = await import('./gpg.js');
    const keyring = await readKeyring(sources, warn);
    return (data, signature) => checkGpgSignature(keyring, data, signature, warn);
  });
  const check: Check = async (data, signature) => (await load())(data, signature);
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

function plainRequirement(config: KeyGroup, field: string, warn: Warn): Requirement | null {
  const { engines, any } = plainEngines(config, field);
  const own = new Map(engines.map((engine) => [engine, configuredKeys(config, engine)]));
  const useSystem = any && [...own.values()].flat().length === 0;
  const requirement: Requirement = new Map();
  for (const [engine, configured] of own) {
    const keys = { trusted: useSystem ? systemKeys(engine, warn) : configured, revoked: revokedKeys(config, engine) };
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
