/*
 * A remote's configuration is a group of keys, with libostree's names. Options are laid over such a group,
 * whether they configure a named remote or a single pull.
 */

import { validateHeaderName, validateHeaderValue } from 'node:http';
import { resolve } from 'node:path';
import { CfstoreError, malformed } from '../../errors.js';
import { type KeyGroup, keyBoolean, keyList } from '../../formats/config/keyfile.js';
import { parseGpgKeyFile, parsePublicKeys, publicKeyDer } from '../../formats/config/public-keys.js';
import type { Engine } from '../../formats/ostree/signatures.js';
import type { KeySource } from '../../options/kinds.js';
import type { Options } from '../../options/table.js';
import type { ConnectionSettings } from '../transport/sockets/dialer.js';
import { checkKeyType, importedKeysField, readKeys } from '../trust/keys.js';
import { PLAIN_ENGINES } from '../trust/plain-keys.js';
import { plainEngines } from '../trust/verifier.js';

export type KeyOptions = Options<'keys'>;

export type TrustOptions = Options<'trust'>;

export type RemoteOptions = Options<'remote'>;

const HEADERS_FIELD = 'cfstore-headers';

/** The client sets these itself. */
const RESERVED_HEADERS =
  /^(host|range|if-range|connection|keep-alive|upgrade|expect|te|transfer-encoding|content-length|accept-encoding|proxy-authorization)$/i;

/** The engines that `options` has keys for. */
export function enginesOf({ gpgKey, ed25519Key, spkiKey }: KeyOptions): Engine[] {
  return Object.entries({ gpg: gpgKey, ed25519: ed25519Key, spki: spkiKey }).flatMap(([engine, files]) =>
    files?.length ? (engine as Engine) : [],
  );
}

export function addKeys(config: KeyGroup, kind: Engine | 'revoked', keys: Buffer[]): void {
  const field = importedKeysField(kind);
  const all = new Set([...keyList(config, field), ...keys.map((key) => key.toString('base64'))]);
  if (all.size > 0) config.set(field, [...all].join(';'));
}

function importKeys(config: KeyGroup, options: KeyOptions): void {
  const readPlain = (engine: 'ed25519' | 'spki', files: readonly KeySource[] = [], mayBeEmpty = false): Buffer[] => {
    const parse = (bytes: Buffer): Buffer[] => {
      const keys = checkKeyType(engine, parsePublicKeys(bytes));
      if (keys.length === 0 && !mayBeEmpty) throw malformed('it holds no key');
      return keys.map(publicKeyDer);
    };
    return files.flatMap((file) => readKeys(file, parse));
  };
  addKeys(
    config,
    'gpg',
    (options.gpgKey ?? []).flatMap((file) => readKeys(file, parseGpgKeyFile)),
  );
  addKeys(config, 'ed25519', readPlain('ed25519', options.ed25519Key));
  addKeys(config, 'spki', readPlain('spki', options.spkiKey));
  addKeys(config, 'revoked', readPlain('spki', options.revokedKey, true));
}

/** Giving a key demands its engine's signature, on top of whatever was demanded before. */
function applyTrust(config: KeyGroup, options: TrustOptions): void {
  const engines = enginesOf(options);
  if (options.verify === false) {
    for (const field of ['gpg-verify', 'gpg-verify-summary', 'sign-verify', 'sign-verify-summary'])
      config.set(field, 'false');
  }
  importKeys(config, options);
  if (engines.includes('gpg')) config.set('gpg-verify', 'true');
  const before = plainEngines(config, 'sign-verify');
  const plain = PLAIN_ENGINES.filter((engine) => engines.includes(engine) || before.engines.includes(engine));
  if (plain.length > before.engines.length) config.set('sign-verify', plain.join(';'));

  if (options.verifySummary) {
    const gpg = keyBoolean(config, 'gpg-verify') ?? true;
    if (!gpg && plain.length === 0) throw new CfstoreError('USAGE', '--verify-summary needs a key');
    config.set('gpg-verify-summary', String(gpg));
    config.set('sign-verify-summary', config.get('sign-verify') ?? 'false');
  }
}

export function withOptions(base: KeyGroup, options: RemoteOptions): KeyGroup {
  const config = new Map(base);
  applyTrust(config, options);
  const headers = [config.get(HEADERS_FIELD) ?? [], options.header ?? []].flat();
  checkHeaders(options);
  const fields = {
    'collection-id': options.collectionId,
    contenturl: options.contentUrl,
    'tls-ca-path': options.caFile && resolve(options.caFile),
    'tls-client-cert-path': options.clientCert && resolve(options.clientCert),
    'tls-client-key-path': options.clientKey && resolve(options.clientKey),
    proxy: options.proxy,
    http2: options.http2 === false ? 'false' : undefined,
    [HEADERS_FIELD]: headers.join('\n') || undefined,
  };
  for (const [field, value] of Object.entries(fields)) if (value !== undefined) config.set(field, value);
  return config;
}

/** A header that lost its quotes leaves its value as the next argument, which an error about that argument would show. */
export function checkHeaders({ header: headers = [] }: RemoteOptions): void {
  for (const header of headers) {
    const [name] = parseHeader(header);
    if (header === `${name}:`)
      throw new CfstoreError('USAGE', 'a header has no value', "Put it in quotes, as in 'Name: value'.");
  }
}

/** An error never quotes a header, which is likely to be a secret. */
function parseHeader(header: string): [name: string, value: string] {
  const colon = header.indexOf(':');
  const [name, value] = [header.slice(0, Math.max(0, colon)).trim(), header.slice(colon + 1).trim()];
  try {
    validateHeaderName(name);
    validateHeaderValue(name, value);
  } catch {
    throw new CfstoreError('USAGE', 'a header is not of the form "Name: value", on one line');
  }
  if (RESERVED_HEADERS.test(name)) throw new CfstoreError('USAGE', `the header ${name} cannot be set`);
  return [name, value];
}

export function headersOf(config: KeyGroup): [name: string, value: string][] {
  return keyList(config, HEADERS_FIELD, /\n/).map(parseHeader);
}

export function connectionSettings(config: KeyGroup): ConnectionSettings {
  const [certFile, keyFile] = [config.get('tls-client-cert-path'), config.get('tls-client-key-path')];
  if (!certFile !== !keyFile)
    throw new CfstoreError('USAGE', 'a client certificate and its key must be given together');
  return {
    caFile: config.get('tls-ca-path'),
    client: certFile && keyFile ? { certFile, keyFile } : undefined,
    permissive: keyBoolean(config, 'tls-permissive') ?? false,
    proxy: config.get('proxy'),
    http2: keyBoolean(config, 'http2') ?? true,
  };
}
