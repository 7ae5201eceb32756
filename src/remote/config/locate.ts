/* From the SOURCE of a command to a configuration. */
import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { CfstoreError } from '../../errors.js';
import type { KeyGroup } from '../../formats/config/keyfile.js';
import type { Repository } from '../../store/repository.js';
import { displayLocation, isUrl } from '../transport/http/urls.js';
import { findRemoteConfig, isRemoteName, unknownRemote } from './files.js';
import { checkHeaders, enginesOf, type RemoteOptions, withOptions } from './options.js';

export interface Remote {
  /** Null for a source that was given as a URL or a path. */
  name: string | null;
  config: KeyGroup;
}

export type Address = { kind: 'local'; path: string } | { kind: 'direct' | 'mirrorlist' | 'metalink'; url: string };

export function parseAddress(location: string): Address {
  const [, kind, url = ''] = /^(mirrorlist|metalink)=(.*)$/s.exec(location) ?? [];
  if (kind) return { kind: kind as 'mirrorlist' | 'metalink', url };
  if (!isUrl(location)) {
    if ((displayLocation(location) !== location || location.includes('://')) && !existsSync(location)) {
      const remedy = 'A URL starts with https://, and has no quotes around it.';
      throw new CfstoreError('USAGE', `${displayLocation(location)} is neither a path nor a URL`, remedy);
    }
    if (
      /^([\w-]+(\.[\w-]+)*|\[[\da-f:]+\]):\d+(\/|$)|^([a-z\d-]+\.)+[a-z\d]+\//i.test(location) &&
      !existsSync(location.split('/')[0] as string)
    ) {
      const remedy = `If it is a server, write https://${location}, or http:// for one without TLS.`;
      throw new CfstoreError('NOT_A_REPOSITORY', `${location} does not exist, and has no scheme`, remedy);
    }
    return { kind: 'local', path: resolve(location) };
  }
  if (!/^\s*file:/i.test(location)) return { kind: 'direct', url: location };
  if (/[?#]/.test(location)) {
    const remedy = 'Write those as %3F and %23, or give the plain path.';
    throw new CfstoreError('USAGE', `${displayLocation(location)} is followed by a "?" or a "#"`, remedy);
  }
  try {
    return { kind: 'local', path: fileURLToPath(location) };
  } catch {
    throw new CfstoreError('USAGE', `${displayLocation(location)} is not a valid file URL`, 'It needs three slashes.');
  }
}

/** Where a configuration's refs and summary come from. */
export function mainLocation(config: KeyGroup): string {
  const location = config.has('metalink') ? `metalink=${config.get('metalink')}` : config.get('url');
  if (!location) throw new CfstoreError('MALFORMED', 'the remote has neither a url nor a metalink');
  return location;
}

/** A configuration that checks only what `options` gives keys for. A server needs some, or `verify: false`. */
export function configFor(location: string, options: RemoteOptions): KeyGroup {
  const address = parseAddress(location);
  if (address.kind !== 'local' && options.verify !== false && enginesOf(options).length === 0) {
    const remedy = 'Pass --gpg-key, --ed25519-key or --spki-key, or else --no-verify.';
    throw new CfstoreError('USAGE', `there is no key to check ${displayLocation(location)} with`, remedy);
  }
  return withOptions(withLocation(new Map([['gpg-verify', 'false']]), location), options);
}

/** The same configuration for a repository at another address. Where its content was served from goes with the old one. */
export function withLocation(config: KeyGroup, location: string): KeyGroup {
  const address = parseAddress(location);
  const place: [string, string] =
    address.kind === 'metalink'
      ? ['metalink', address.url]
      : ['url', address.kind === 'local' ? address.path : location];
  return new Map([place, ...[...config].filter(([field]) => !['url', 'metalink', 'contenturl'].includes(field))]);
}

/** A remote's name wins over a directory of that name, which can be written `./name`. */
export function locateRemote(repository: Repository | null, location: string, options: RemoteOptions): Remote {
  checkHeaders(options);
  const named = repository && findRemoteConfig(repository, location);
  if (named) return { name: location, config: withOptions(named, options) };
  if (repository && isRemoteName(location) && !existsSync(location)) throw unknownRemote(repository, location);
  return { name: null, config: configFor(location, options) };
}
