/* `SCHEME://[USER[:PASSWORD]@]HOST[:PORT][/PATH][?QUERY]`, split as curl splits it. */

const PARTS = /^([a-z][a-z\d+.-]*:\/\/+)([^/?#]*)(.*)$/is;

/** Null if it is no URL, or if a part of a password could be taken for the host or the path, which messages show. */
export function readUrl(text: string): URL | null {
  const [, scheme, authority = '', rest = ''] = PARTS.exec(text.trim()) ?? [];
  if (!scheme) return null;
  if (/^file:/i.test(scheme)) return URL.parse(text);
  // A later "@" may end a password or a token that has a "/", "?" or "#" in it, unless a plain host name comes first.
  if (rest.includes('@') && !/^(localhost|[\w-]+(\.[\w-]+)+\.?)$/i.test(authority)) return null;
  // Node's parser is a browser's, which takes a backslash for a slash even in the name of a Windows user.
  return URL.parse(scheme + authority.replace(/\\(?=.*@)/gs, '%5C') + rest);
}
