/* URLs may carry credentials, before the host or in the query, so they are never printed as they are. */
import { CfstoreError } from '../../../errors.js';

export function isUrl(text: string): boolean {
  return /^\s*[a-z][a-z0-9+.-]*:\/\//i.test(text);
}

export function displayUrl(url: URL): string {
  return `${url.protocol}//${url.host}${url.pathname}`;
}

/** A password with a slash in it, which a URL parser would take for a port and a path. */
const STRAY_PASSWORD = /^\w+:\/\/[^/@]*:[^/@]*[/?#][^@]*@/;

/** For text that may be a URL, one with a `mirrorlist=` prefix, a path, or a mistyped any of them. */
export function displayLocation(location: string): string {
  const [, prefix = '', rest = ''] = /^(\w+=)?(.*)$/s.exec(location.trim()) ?? [];
  if (!isUrl(rest)) return location.replace(/[^/]*:[^@]*@/s, '…@');
  const url = STRAY_PASSWORD.test(rest) ? null : URL.parse(rest);
  return prefix + (url ? displayUrl(url) : 'an invalid URL');
}

/** Null if it is not a URL. `what` names it in an error, which must not quote it. */
export function parseUrl(text: string, what: string): URL | null {
  if (/\s/.test(text.trim()))
    throw new CfstoreError(
      'USAGE',
      `${what} has a space in it`,
      'Write that as %20, and put a comment on a line of its own.',
    );
  return STRAY_PASSWORD.test(text.trim()) ? null : URL.parse(text);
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
