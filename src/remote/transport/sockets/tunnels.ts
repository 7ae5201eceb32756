/* Asking a proxy to join its connection with us to a server. */
import { once } from 'node:events';
import { type IncomingMessage, request } from 'node:http';
import type { Socket } from 'node:net';
import type * as Socks from 'socks';
import { CfstoreError } from '../../../errors.js';
import { USER_AGENT } from '../http/fields.js';
import { isTransientStatus, MAX_HEADER_BYTES, retryAfter } from '../http/responses.js';
import { load } from '../lazy.js';
import { TransientError } from '../transport.js';
import type { ProxyServer } from './proxies.js';
import { displayEndpoint, type Endpoint, resolveHost } from './tcp.js';

/** The failures of the `socks` package that no retry will cure. It tells them apart only by their messages. */
const SOCKS_REFUSAL = /authentication|NotAllowed|NotSupported|Rejected\w*Ident|invalid/i;
/** The longest that a timer can be set for. The caller's signal is what ends a silent handshake. */
const NO_TIMEOUT = 2 ** 31 - 1;

/** Once this resolves, what is written to `socket` goes to `server`. */
export function openTunnel(socket: Socket, proxy: ProxyServer, server: Endpoint, signal: AbortSignal): Promise<void> {
  return proxy.scheme.startsWith('socks')
    ? socksConnect(socket, proxy, server, signal)
    : httpConnect(socket, proxy, server);
}

async function httpConnect(socket: Socket, { label, authorization }: ProxyServer, server: Endpoint): Promise<void> {
  const authority = displayEndpoint(server);
  const asking = request({
    method: 'CONNECT',
    path: authority,
    headers: {
      host: authority,
      'user-agent': USER_AGENT,
      connection: 'keep-alive',
      ...(authorization && { 'proxy-authorization': authorization }),
    },
    maxHeaderSize: MAX_HEADER_BYTES,
    createConnection: () => socket,
  });
  const [{ statusCode: status = 0, headers }] = (await once(asking.end(), 'connect')) as [IncomingMessage];
  if (status >= 200 && status < 300) return;
  const problem = `${status} from ${label}, which was asked for ${authority}`;
  if (isTransientStatus(status)) throw new TransientError(problem, { retryAfter: retryAfter(headers) });
  throw new CfstoreError('NETWORK', problem, `Check the proxy's ${status === 407 ? 'credentials' : 'rules'}.`);
}

async function socksConnect(socket: Socket, proxy: ProxyServer, server: Endpoint, signal: AbortSignal): Promise<void> {
  const { scheme, host, port, user, password, label } = proxy;
  const type = scheme.startsWith('socks4') ? 4 : 5;
  const proxyResolves = scheme === 'socks4a' || scheme === 'socks5h';
  const target = proxyResolves ? server.host : await resolveForSocks(server.host, type, signal);
  const { SocksClient, SocksClientError } = load('socks') as typeof Socks;
  try {
    await SocksClient.createConnection({
      command: 'connect',
      existing_socket: socket,
      proxy: { host, port, type, userId: user, password },
      destination: { host: target, port: server.port },
      timeout: NO_TIMEOUT,
    });
  } catch (error) {
    if (!(error instanceof SocksClientError)) throw error;
    // That error holds the password, so it is not kept as the cause.
    const problem = `${label} did not connect to ${displayEndpoint(server)} (${error.message})`;
    if (!SOCKS_REFUSAL.test(error.message)) throw new TransientError(problem);
    throw new CfstoreError('NETWORK', problem, "Check the proxy's scheme, credentials and rules.");
  }
}

/** SOCKS 4 has only IPv4. SOCKS 5 gets it where there is a choice, since the proxy may have no IPv6. */
async function resolveForSocks(host: string, version: 4 | 5, signal: AbortSignal): Promise<string> {
  const addresses = await resolveHost(host, signal);
  const chosen = addresses.find(({ family }) => family === 4) ?? (version === 5 ? addresses[0] : undefined);
  if (chosen) return chosen.address;
  throw new CfstoreError('NETWORK', `${host} has no IPv4 address, which SOCKS 4 needs`, 'Use a socks5h:// proxy.');
}
