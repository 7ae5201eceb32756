/* URLs may carry credentials, before the host or in the query, so they are never printed as they are. */
import { existsSync } from 'node:fs';
import { CfstoreError } from '../../../errors.js';
import { readUrl } from '../../../formats/config/url.js';

export function isUrl(text: string): boolean {
  return /^\s*[a-z][a-z0-9+.-]*:\/\//i.test(text);
}

export function displayUrl(url: URL): string {
  return `${url.protocol}//${url.host}${url.pathname}`;
}

/** For text that may be a URL, one with a `mirrorlist=` prefix, a path, or a mistyped any of them. */
export function displayLocation(location: string): string {
  const { prefix, url } = splitLocation(location);
  if (url === undefined) return displayPath(location);
  return prefix + (url ? displayUrl(url) : 'an invalid URL');
}

/** Like `displayLocation`, with "…" where credentials were, for a command line that the user must complete. */
export function maskedLocation(location: string): string {
  const { prefix, url } = splitLocation(location);
  if (!url) return displayLocation(location);
  const login = url.username || url.password ? '…@' : '';
  return `${prefix}${url.protocol}//${login}${url.host}${url.pathname}${url.search && '?…'}`;
}

/** `url` is undefined for text that has no scheme, and null for an invalid URL. */
function splitLocation(location: string): { prefix: string; url: URL | null | undefined } {
  const [, prefix = '', rest = ''] = /^((?:mirrorlist|metalink)=)?(.*)$/s.exec(location.trim()) ?? [];
  if (!isUrl(rest)) return { prefix, url: undefined };
  return { prefix, url: /\s/.test(rest) && !/^file:/i.test(rest) ? null : readUrl(rest) };
}

/** A path that does not exist may be a mistyped URL, so what could be its login or its query is left out. */
function displayPath(path: string): string {
  const isPlain = /^\.{0,2}\/(?!\/)/.test(path) && !/:.*[@?]/s.test(path);
  if (isPlain || !/[@?]/.test(path) || existsSync(path)) return path;
  return /\?.*@/s.test(path) ? '…' : path.replace(/^.*@/s, '…@').replace(/\?.*/s, '?…');
}

/** Null if it is not a URL. `what` names it in an error, which must not quote it. */
export function parseUrl(text: string, what: string): URL | null {
  if (/\s/.test(text.trim()))
    throw new CfstoreError(
      'USAGE',
      `${what} has a space in it`,
      'Write that as %20, and put a comment on a line of its own.',
    );
  return readUrl(text);
}

export function parseHttpUrl(text: string, what: string): URL {
  const url = parseUrl(text, what);
  if (url && /^https?:$/.test(url.protocol)) return url;
  if (url?.protocol.startsWith('oci+'))
    throw new CfstoreError('UNSUPPORTED', `${what} is an OCI registry, not an OSTree repository`);
  throw new CfstoreError(
    'USAGE',
    `${what} is not a valid http or https URL`,
    'Percent-encode any special character in a password, and any "@" in the path.',
  );
}

/** A path of the repository as a request spells it. Delta names are base64, and S3 reads a bare `+` as a space. */
export function escapePlus(path: string): string {
  return path.includes('+') ? path.replaceAll('+', '%2B') : path;
}

export function basicAuthorization({ username, password }: URL): string | undefined {
  if (!username && !password) return undefined;
  return `Basic ${percentDecode(`${username}:${password}`).toString('base64')}`;
}

export function percentDecode(text: string): Buffer {
  return Buffer.from(
    text.replace(/%([0-9a-f]{2})/gi, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16))),
    'latin1',
  );
}
