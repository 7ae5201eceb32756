/* Finds the keys that a remote's configuration trusts. */
import type { KeyObject } from 'node:crypto';
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { ifPresent, malformed, withContext } from '../../errors.js';
import { type KeyGroup, keyList } from '../../formats/config/keyfile.js';
import { isGpgKeyFile, parseGpgKeyFile, parsePublicKeys } from '../../formats/config/public-keys.js';
import { MiB, tooLarge } from '../../formats/limits.js';
import type { Engine } from '../../formats/ostree/signatures.js';
import type { PlainEngine } from './plain-keys.js';

const MAX_KEY_FILE = 32 * MiB;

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
  try {
    if (statSync(path).size > MAX_KEY_FILE) throw tooLarge('it', MAX_KEY_FILE);
    return parse(readFileSync(path));
  } catch (error) {
    throw withContext(error, `cannot read keys from ${path}`);
  }
}

/** Blocks of OpenPGP packets. As in libostree, the system's keys count only for a remote with no keyring of its own. */
export function gpgKeyBlocks(config: KeyGroup, { useSystem }: { useSystem: boolean }): Buffer[] {
  const imported = keyList(config, importedKeysField('gpg')).map((text) => Buffer.from(text, 'base64'));
  const named = keyList(config, 'gpgkeypath', /[;,]/).flatMap((path) => {
    const files = ifPresent(() => filesAt(path)) ?? [path];
    // A folder of keys often has a README, or keys of other kinds, too.
    return files.filter((file) => file === path || readKeyFile(file, (bytes) => [isGpgKeyFile(bytes)])[0]);
  });
  const home = process.env.OSTREE_GPG_HOME ?? '/usr/share/ostree/trusted.gpg.d';
  const system =
    useSystem && imported.length === 0
      ? (ifPresent(() => filesAt(home)) ?? []).filter((file) => file.endsWith('.gpg'))
      : [];
  return [...imported, ...[...named, ...system].flatMap((file) => readKeyFile(file, parseGpgKeyFile))];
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

export function systemKeys(engine: PlainEngine): KeyObject[] {
  return checkKeyType(
    engine,
    systemFiles(`trusted.${engine}`).flatMap((file) => readKeyFile(file, parsePublicKeys)),
  );
}

/** libostree ignores the system's lists for a remote with keys of its own. A revoked key is never wanted, so we do not. */
export function revokedKeys(config: KeyGroup, engine: PlainEngine): KeyObject[] {
  const system = systemFiles(`revoked.${engine}`).flatMap((file) => readKeyFile(file, parsePublicKeys));
  return [...system, ...inlineKeys(config, importedKeysField('revoked'))];
}
