/* Which proxy a server is reached through, by curl's rules. */
import { CfstoreError } from '../../../errors.js';
import { basicAuthorization, isUrl, parseUrl, percentDecode } from '../http/urls.js';
import { isExempt } from './no-proxy.js';
import { displayEndpoint, type Endpoint, endpointOf } from './tcp.js';

const SCHEMES = ['http', 'https', 'socks4', 'socks4a', 'socks5', 'socks5h'] as const;
const DEFAULT_PORT = 1080;
/** SOCKS 5 gives a user or a password one byte for its length. */
const MAX_SOCKS_CREDENTIAL = 255;

/** curl passes over HTTP_PROXY for the sake of CGI programs, but going round a proxy is the greater harm here. */
const VARIABLES: Record<'http' | 'https', string[]> = {
  http: ['http_proxy', 'HTTP_PROXY', 'all_proxy', 'ALL_PROXY'],
  https: ['https_proxy', 'HTTPS_PROXY', 'all_proxy', 'ALL_PROXY'],
};

export interface ProxyServer extends Endpoint {
  scheme: (typeof SCHEMES)[number];
  /** For messages. It never holds credentials. */
  label: string;
  /** Where a SOCKS proxy listens, if that is a Unix socket. */
  socketPath: string | undefined;
  user: string;
  password: string;
  /** The value of `Proxy-Authorization`. */
  authorization: string | undefined;
}

/** `configured` replaces the environment's proxies, with none if it is empty. An empty variable counts as unset. */
export function proxyFor(
  scheme: 'http' | 'https',
  server: Endpoint,
  configured: string | undefined,
  env: NodeJS.ProcessEnv = process.env,
): ProxyServer | null {
  const variable = VARIABLES[scheme].find((name) => env[name]);
  const text = configured ?? (variable && env[variable]);
  if (!text || isExempt(server, env.no_proxy || env.NO_PROXY || '')) return null;
  return parseProxy(text, configured ? 'the proxy' : `the proxy in $${variable}`);
}

/** `[SCHEME://][USER[:PASSWORD]@]HOST[:PORT]`. `what` names it in an error, which must not quote it. */
export function parseProxy(text: string, what: string): ProxyServer {
  const [given = '', ...rest] = (isUrl(text) ? text.trim() : `http://${text.trim()}`).split('://');
  const name = given.toLowerCase();
  const scheme = SCHEMES.find((known) => known === (name === 'socks' ? 'socks4' : name));
  if (!scheme) throw new CfstoreError('USAGE', `${what} has an unknown scheme`, `Use one of ${SCHEMES.join(', ')}.`);

  // A URL forgets a port that is its scheme's default, so this is read under two schemes that differ in that.
  const [url, other] = ['http', 'https'].map((standIn) => parseUrl(`${standIn}://${rest.join('://')}`, what));
  // A proxy has no path, so an "@" there ends a login that has a "/", "?" or "#" in it.
  if (!url || !other || (url.hostname !== 'localhost' && /[/?#].*@/s.test(rest.join('://')))) {
    throw new CfstoreError(
      'USAGE',
      `${what} is not a valid URL`,
      'Write it as SCHEME://USER:PASSWORD@HOST:PORT, and percent-encode any special character in the password.',
    );
  }
  const endpoint = endpointOf(url.port ? url : other, scheme === 'https' ? 443 : DEFAULT_PORT);
  const [user, password] = [percentDecode(url.username), percentDecode(url.password)];
  const isSocks = scheme.startsWith('socks');
  if (isSocks && Math.max(user.length, password.length) > MAX_SOCKS_CREDENTIAL)
    throw new CfstoreError('USAGE', `${what} has a user or password that is too long for SOCKS`, 'Shorten it.');
  const isUnix = isSocks && endpoint.host === 'localhost' && url.pathname !== '/';
  return {
    ...endpoint,
    scheme,
    label: `the proxy ${isUnix ? url.pathname : displayEndpoint(endpoint)}`,
    socketPath: isUnix ? percentDecode(url.pathname).toString() : undefined,
    user: user.toString(),
    password: password.toString(),
    authorization: basicAuthorization(url),
  };
}
