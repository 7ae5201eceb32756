/* The `remote` commands. */

import type { KeyObject } from 'node:crypto';
import { readFileSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import { CfstoreError, ifPresent, withContext } from '../errors.js';
import { type KeyGroup, keyBoolean, keyList } from '../formats/config/keyfile.js';
import type { Checksum } from '../formats/ids.js';
import { MiB, tooLarge } from '../formats/limits.js';
import type { Engine } from '../formats/ostree/signatures.js';
import { type OperationOptions, warn } from '../operation.js';
import type { Options } from '../options/table.js';
import { commandLine } from '../store/command-line.js';
import { withLock, withStateLock } from '../store/lock.js';
import type { Repository } from '../store/repository.js';
import { quote } from '../text.js';
import { parseRemoteDescription } from './config/descriptions.js';
import {
  deleteRemoteConfig,
  isRemoteName,
  listRemoteNames,
  readRemoteConfig,
  writeRemoteConfig,
} from './config/files.js';
import { configFor, locateRemote, mainLocation, parseAddress, withLocation } from './config/locate.js';
import {
  connectionSettings,
  enginesOf,
  headersOf,
  type KeyOptions,
  type RemoteOptions,
  withOptions,
} from './config/options.js';
import { withSource } from './sources/open.js';
import { forgetSummaries } from './sources/summary-cache.js';
import { displayLocation, displayUrl, isUrl, parseHttpUrl } from './transport/http/urls.js';
import { type NetworkOptions, openNetwork } from './transport/network.js';
import { parseProxy } from './transport/sockets/proxies.js';
import { readAll } from './transport/transport.js';
import { configuredKeys, gpgKeySources, keyWarner, revokedKeys } from './trust/keys.js';
import { PLAIN_ENGINES, plainKeyId } from './trust/plain-keys.js';
import type { KeyInfo } from './trust/verdicts.js';
import { plainEngines } from './trust/verifier.js';

const MAX_DESCRIPTION = 8 * MiB;

/** A remote's configuration, without its secrets. */
export interface RemoteInfo {
  name: string;
  url: string;
  contentUrl: string | null;
  collectionId: string | null;
  /** What a first pull with no ref fetches. */
  branches: string[];
  /** The engines that must have signed. GPG must, if listed, and so must one of the others. */
  verify: { commits: Engine[]; summary: Engine[] };
  keys: KeyInfo[];
  /** Their names only. */
  headers: string[];
  proxy: string | null;
}

export type AddRemoteOptions = Options<'addRemote'>;

/** `from` is a repository's URL or path, a `.flatpakrepo` or `.flatpakref` (file or URL), or an OSTree remote's file. */
export async function addRemote(
  repository: Repository,
  name: string,
  from: string,
  options: AddRemoteOptions = {},
): Promise<RemoteInfo> {
  if (!isRemoteName(name)) {
    throw new CfstoreError(
      'USAGE',
      `${quote(displayLocation(name))} is not a valid remote name`,
      'Use up to 64 letters, digits, "_", "-" and ".".',
    );
  }
  if (options.ifNotExists && listRemoteNames(repository).includes(name)) return showRemote(repository, name, options);
  const config = await configFrom(name, from, options);
  const info = await describe(name, config, options).catch((error) =>
    Promise.reject(withContext(error, `cannot use ${displayLocation(from)}`)),
  );
  if (
    info.verify.commits.length === 0 &&
    options.verify !== false &&
    parseAddress(mainLocation(config)).kind !== 'local'
  ) {
    throw new CfstoreError(
      'USAGE',
      `${displayLocation(from)} does not ask for signatures`,
      'Pass a key, or --no-verify to accept that.',
    );
  }
  const hasGpgKey = (): boolean => gpgKeySources(config, { useSystem: true }, keyWarner(config, options)).length > 0;
  if (info.verify.commits.includes('gpg') && !hasGpgKey()) {
    warn(
      options,
      `${name} needs a GPG signature but has no GPG key; add one with "${commandLine(repository, ['remote', 'import-key', name, 'KEYRING'])}"`,
    );
  }
  return changeRemotes(repository, options, () => {
    if (!options.force && listRemoteNames(repository).includes(name)) {
      if (options.ifNotExists) return showRemote(repository, name, options);
      throw new CfstoreError(
        'AMBIGUOUS',
        `there is already a remote ${quote(name)}`,
        'Pass --force to replace it, or --if-not-exists to keep it.',
      );
    }
    writeRemoteConfig(repository, name, config);
    return info;
  });
}

export type SetUrlOptions = Options<'setUrl'>;

/** Keeps its keys, its settings and its refs. A content URL belongs to the old address, and goes unless it is given again. */
export function setRemoteUrl(
  repository: Repository,
  name: string,
  url: string,
  options: SetUrlOptions = {},
): Promise<RemoteInfo> {
  return changeRemotes(repository, options, async () => {
    const earlier = readRemoteConfig(repository, name);
    const config = withOptions(withLocation(earlier, url), { contentUrl: options.contentUrl });
    const info = await describe(name, config, options);
    const [wasLocal, address] = [parseAddress(mainLocation(earlier)).kind === 'local', parseAddress(url)];
    if (address.kind === 'local' && !ifPresent(() => statSync(address.path).isDirectory()))
      throw new CfstoreError('NOT_FOUND', `${address.path} is not a directory`, 'A URL starts with https://.');
    if (wasLocal && address.kind !== 'local' && info.verify.commits.length === 0 && options.verify !== false) {
      const remedy = `Add one with "${commandLine(repository, ['remote', 'import-key', name, 'KEYRING'])}", or pass --no-verify to accept that.`;
      throw new CfstoreError('USAGE', `${name} has no key to check a server with`, remedy);
    }
    writeRemoteConfig(repository, name, config);
    return info;
  });
}

function changeRemotes<T>(repository: Repository, options: OperationOptions, change: () => T | Promise<T>): Promise<T> {
  return withLock(repository, 'shared', options, () => withStateLock(repository, options, change));
}

async function configFrom(name: string, from: string, options: AddRemoteOptions): Promise<KeyGroup> {
  const address = parseAddress(from);
  const file = address.kind === 'local' && ifPresent(() => statSync(address.path))?.isFile() ? address.path : null;
  const url = address.kind === 'direct' ? parseHttpUrl(address.url, 'the remote') : null;
  if (address.kind === 'local' && !ifPresent(() => statSync(address.path))) {
    throw new CfstoreError('NOT_FOUND', `${address.path} does not exist`, 'A URL starts with https://.');
  }
  if (!file && !(url && /\.flatpakre(po|f)$/.test(url.pathname))) return configFor(from, options);

  let described: KeyGroup;
  try {
    if (file && statSync(file).size > MAX_DESCRIPTION) throw tooLarge('it', MAX_DESCRIPTION);
    const bytes = file ? readFileSync(file) : await fetchDescription(url as URL, options);
    described = parseRemoteDescription(bytes, name, file && dirname(file));
  } catch (error) {
    throw withContext(error, `cannot read ${displayLocation(from)}`);
  }
  if (url) {
    // The file names the repository, and could name a local one or a stranger's to collect our headers.
    const target = parseHttpUrl(mainLocation(described), `the Url in ${displayUrl(url)}`);
    if (options.header?.length && target.origin !== url.origin) {
      throw new CfstoreError(
        'USAGE',
        `${displayUrl(url)} points at ${target.origin}, which would get the headers`,
        'Download the file and add that.',
      );
    }
  }
  return withOptions(described, options);
}

async function fetchDescription(url: URL, options: AddRemoteOptions): Promise<Buffer> {
  if (url.protocol === 'http:')
    warn(options, `${displayUrl(url)} has no TLS, so anyone on the way could replace the key in it`);
  const config = withOptions(new Map(), options);
  const { client, reach } = openNetwork(connectionSettings(config), options);
  try {
    client.entrust(url, headersOf(config));
    return await readAll(reach([client.file(url)]), { path: '', signal: options.signal }, MAX_DESCRIPTION);
  } finally {
    client.close();
  }
}

async function listKeys(config: KeyGroup, options: OperationOptions): Promise<KeyInfo[]> {
  const keys: KeyInfo[] = [];
  const warnOnce = keyWarner(config, options);
  const sources = gpgKeySources(config, { useSystem: false }, warnOnce);
  if (sources.length > 0) {
    const { describeKeys, readKeyring } = await import('./trust/gpg.js');
    keys.push(...(await describeKeys(await readKeyring(sources, warnOnce), warnOnce)));
  }
  for (const engine of PLAIN_ENGINES) {
    const idOf = (key: KeyObject): string => plainKeyId(engine, key);
    const ids = configuredKeys(config, engine).map(idOf);
    const revoked = ids.length > 0 ? revokedKeys(config, engine).map(idOf) : [];
    for (const key of ids)
      keys.push({ engine, key, name: null, revoked: revoked.includes(key), expires: null, expired: false });
  }
  return keys;
}

/** Reads every setting, so it also finds what is wrong with one. */
async function describe(name: string, config: KeyGroup, options: OperationOptions): Promise<RemoteInfo> {
  const shown = (location: string | undefined): string | null => {
    const address = location ? parseAddress(location) : null;
    if (address && address.kind !== 'local') parseHttpUrl(address.url, 'a URL of the remote');
    return location ? displayLocation(location) : null;
  };
  const engines = (suffix: string, gpgByDefault: boolean): Engine[] => [
    ...((keyBoolean(config, `gpg-verify${suffix}`) ?? gpgByDefault) ? (['gpg'] as const) : []),
    ...plainEngines(config, `sign-verify${suffix}`).engines,
  ];
  const keys = await listKeys(config, options);
  const { proxy } = connectionSettings(config);
  if (proxy) parseProxy(proxy, 'the proxy');
  return {
    name,
    url: shown(mainLocation(config)) as string,
    contentUrl: shown(config.get('contenturl')),
    collectionId: config.get('collection-id') ?? null,
    branches: keyList(config, 'branches'),
    verify: { commits: engines('', true), summary: engines('-summary', false) },
    keys,
    headers: headersOf(config).map(([header]) => header),
    proxy: proxy ? displayLocation(isUrl(proxy) ? proxy : `http://${proxy}`) : null,
  };
}

export function listRemotes(repository: Repository): { name: string; url: string }[] {
  return listRemoteNames(repository).map((name) => ({
    name,
    url: displayLocation(mainLocation(readRemoteConfig(repository, name))),
  }));
}

export async function showRemote(
  repository: Repository,
  name: string,
  options: OperationOptions = {},
): Promise<RemoteInfo> {
  return describe(name, readRemoteConfig(repository, name), options);
}

/** The refs that were pulled from it stay. */
export function removeRemote(repository: Repository, name: string, options: OperationOptions = {}): Promise<void> {
  return changeRemotes(repository, options, () => {
    deleteRemoteConfig(repository, name);
    forgetSummaries(repository, name);
  });
}

/** Adds keys, newer copies of keys and revocations. A remote that checked nothing of a key's kind now does. */
export async function importRemoteKeys(
  repository: Repository,
  name: string,
  options: KeyOptions & OperationOptions,
): Promise<RemoteInfo> {
  if (enginesOf(options).length === 0 && !options.revokedKey?.length)
    throw new CfstoreError('USAGE', 'there is no key to import');
  const { gpgKey, ed25519Key, spkiKey, revokedKey } = options;
  return changeRemotes(repository, options, async () => {
    const config = withOptions(readRemoteConfig(repository, name), { gpgKey, ed25519Key, spkiKey, revokedKey });
    const info = await describe(name, config, options).catch((error) =>
      Promise.reject(withContext(error, 'cannot import the key')),
    );
    writeRemoteConfig(repository, name, config);
    return info;
  });
}

/** What a remote, a URL or a local repository offers. A server needs a summary for this. */
export async function listRemoteRefs(
  repository: Repository | null,
  location: string,
  options: RemoteOptions & NetworkOptions & OperationOptions = {},
): Promise<{ name: string; commit: Checksum }[]> {
  // A list of names is not trusted with anything, so a URL needs no key here.
  const verify = enginesOf(options).length === 0 && isUrl(location.replace(/^\w+=/, '')) ? false : options.verify;
  return withSource(
    locateRemote(repository, location, { ...options, verify }),
    { repository, readOnly: true },
    options,
    (source) => source.listRefs(),
  );
}
