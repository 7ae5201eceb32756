/* Finds the keys that a remote's configuration trusts. */

import type { KeyObject } from 'node:crypto';
import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { basename, join } from 'node:path';
import { CfstoreError, hasCode, ifPresent, malformed, withContext } from '../../errors.js';
import { type KeyGroup, keyList } from '../../formats/config/keyfile.js';
import { isGpgKeyFile, parseGpgKeyFile, parsePublicKeys } from '../../formats/config/public-keys.js';
import { MiB, tooLarge } from '../../formats/limits.js';
import type { Engine } from '../../formats/ostree/signatures.js';
import { type OperationOptions, warn } from '../../operation.js';
import type { KeySource } from '../../options/kinds.js';
import { displayLocation, isUrl } from '../transport/http/urls.js';
import type { PlainEngine } from './plain-keys.js';

const MAX_KEY_FILE = 32 * MiB;

export type Warn = (message: string) => void;

const warningsGiven = new WeakMap<KeyGroup, Set<string>>();

/** One operation reads its configuration's keys for the summary and for commits, and should say each thing once. */
export function keyWarner(config: KeyGroup, options: OperationOptions): Warn {
  const given = warningsGiven.get(config) ?? new Set();
  warningsGiven.set(config, given);
  return (message) => {
    if (!given.has(message)) warn(options, message);
    given.add(message);
  };
}

/** Keys that were imported are kept in the configuration itself, in base64, so that one write changes both. */
export function importedKeysField(kind: Engine | 'revoked'): string {
  return `cfstore-${kind}-keys`;
}

/** `$CFSTORE_OSTREE_DIRS` replaces them, as `$OSTREE_GPG_HOME` does the GPG folder. */
function systemFiles(name: string): string[] {
  const roots = process.env.CFSTORE_OSTREE_DIRS?.split(':') ?? ['/etc/ostree', '/usr/share/ostree'];
  return roots.flatMap((root) =>
    [name, `${name}.d`].flatMap((path) => ifPresent(() => filesAt(join(root, path))) ?? []),
  );
}

/** A file itself, or the files in a directory. */
function filesAt(path: string): string[] {
  if (!statSync(path).isDirectory()) return [path];
  return readdirSync(path)
    .sort()
    .map((name) => join(path, name))
    .filter((file) => ifPresent(() => statSync(file).isFile()));
}

export function readKeyFile<T>(path: string, parse: (bytes: Buffer) => T[]): T[] {
  if (isUrl(path))
    throw new CfstoreError(
      'USAGE',
      `${displayLocation(path)} is a URL, not a key file`,
      'Download it, and name the file.',
    );
  try {
    if (statSync(path).size > MAX_KEY_FILE) throw tooLarge('it', MAX_KEY_FILE);
    return parse(readFileSync(path));
  } catch (error) {
    throw withContext(error, `cannot read keys from ${path}`);
  }
}

/** Several lines, or about 32 bytes or more in hex or in base64, whatever quotes or stray characters have come along. */
const KEY_LIKE =
  /\n|-----BEGIN |^(?=.*[\dA-Fa-f]{32})[^./]+$|^(?=(.*[A-Z]){3})[^.]{43,}$|(?=([a-z\d+/]*[A-Z]){7})[A-Za-z\d+/]{32}/s;

/** Text is a file's name unless it could be a key, and no file has that name. A key is never quoted: it may be a secret one. */
export function readKeys<T>(source: KeySource, parse: (bytes: Buffer) => T[]): T[] {
  if (typeof source === 'string' && (!KEY_LIKE.test(source) || existsSync(source))) return readKeyFile(source, parse);
  try {
    return parse(Buffer.from(source));
  } catch (error) {
    const mayBePath =
      typeof source === 'string' && hasCode(error, 'MALFORMED') && !/\n|private key/.test(source + error.problem);
    throw withContext(
      error,
      'cannot read the key that was given',
      mayBePath ? 'No file has that name, either.' : undefined,
    );
  }
}

/** One file of a folder does not spoil the others. One that cannot be opened is still an error: it may be a revocation. */
function readKeyFileInFolder<T>(path: string, parse: (bytes: Buffer) => T[], warn: Warn): T[] {
  try {
    return readKeyFile(path, parse);
  } catch (error) {
    if (!hasCode(error, 'MALFORMED', 'LIMIT')) throw error;
    warn(`${error.problem}; going on without it`);
    return [];
  }
}

export interface GpgKeySource {
  /** For messages, such as "the GPG keys in FILE". */
  origin: string;
  /** Each is a run of OpenPGP packets. */
  blocks: Buffer[];
  /** False for what the user named, which must be usable. */
  isInFolder: boolean;
}

/** As in libostree, the system's keys count only for a remote with no keyring of its own. */
export function gpgKeySources(config: KeyGroup, { useSystem }: { useSystem: boolean }, warn: Warn): GpgKeySource[] {
  const imported = keyList(config, importedKeysField('gpg')).map((text) => ({
    origin: 'the GPG keys that were given',
    blocks: [Buffer.from(text, 'base64')],
    isInFolder: false,
  }));
  const fromFile = (file: string, isInFolder: boolean): GpgKeySource[] => {
    // A folder of keys often has a README, or keys of other kinds, too.
    const parseIfKeys = (bytes: Buffer): Buffer[] =>
      isGpgKeyFile(basename(file), bytes) ? parseGpgKeyFile(bytes) : [];
    const blocks = isInFolder ? readKeyFileInFolder(file, parseIfKeys, warn) : readKeyFile(file, parseGpgKeyFile);
    return blocks.length > 0 ? [{ origin: `the GPG keys in ${file}`, blocks, isInFolder }] : [];
  };
  const named = keyList(config, 'gpgkeypath', /[;,]/).flatMap((path) =>
    (ifPresent(() => filesAt(path)) ?? [path]).flatMap((file) => fromFile(file, file !== path)),
  );
  const home = process.env.OSTREE_GPG_HOME ?? '/usr/share/ostree/trusted.gpg.d';
  const system = useSystem && imported.length === 0 ? (ifPresent(() => filesAt(home)) ?? []) : [];
  return [
    ...imported,
    ...named,
    ...system.filter((file) => file.endsWith('.gpg')).flatMap((file) => fromFile(file, true)),
  ];
}

function inlineKeys(config: KeyGroup, field: string): KeyObject[] {
  try {
    return parsePublicKeys(Buffer.from(keyList(config, field).join('\n')));
  } catch (error) {
    throw withContext(error, `cannot read ${field}`);
  }
}

export function checkKeyType(engine: PlainEngine, keys: KeyObject[]): KeyObject[] {
  const other = engine === 'ed25519' && keys.find(({ asymmetricKeyType }) => asymmetricKeyType !== 'ed25519');
  if (other) throw malformed(`it holds an ${other.asymmetricKeyType} key, which is for spki, not ed25519`);
  return keys;
}

export function configuredKeys(config: KeyGroup, engine: PlainEngine): KeyObject[] {
  const file = config.get(`verification-${engine}-file`);
  return checkKeyType(engine, [
    ...inlineKeys(config, importedKeysField(engine)),
    ...inlineKeys(config, `verification-${engine}-key`),
    ...(file ? readKeyFile(file, parsePublicKeys) : []),
  ]);
}

export function systemKeys(engine: PlainEngine, warn: Warn): KeyObject[] {
  const parse = (bytes: Buffer): KeyObject[] => checkKeyType(engine, parsePublicKeys(bytes));
  return systemFiles(`trusted.${engine}`).flatMap((file) => readKeyFileInFolder(file, parse, warn));
}

/**
 * libostree ignores the system's lists for a remote with keys of its own. A revoked key is never wanted, so we do not.
 * For the same reason, a list that cannot be read is an error.
 */
export function revokedKeys(config: KeyGroup, engine: PlainEngine): KeyObject[] {
  const system = systemFiles(`revoked.${engine}`).flatMap((file) => readKeyFile(file, parsePublicKeys));
  return [...system, ...inlineKeys(config, importedKeysField('revoked'))];
}
