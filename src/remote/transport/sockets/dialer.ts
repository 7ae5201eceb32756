/* Opens every socket of a pull: TCP, then a proxy's tunnel, then TLS. */
import type { Socket } from 'node:net';
import type { SecureContext } from 'node:tls';
import { connectionError } from './failures.js';
import { type ProxyServer, proxyFor } from './proxies.js';
import { connectTcp, connectUnix, type Endpoint, endpointOf } from './tcp.js';
import { type ClientCertificate, createTlsContext, TlsPeer } from './tls.js';
import { openTunnel } from './tunnels.js';

export interface ConnectionSettings {
  caFile: string | undefined;
  client: ClientCertificate | undefined;
  /** Skips the check of the server's certificate. */
  permissive: boolean;
  /** Replaces the environment's proxies. */
  proxy: string | undefined;
  http2: boolean;
}

/** The way to one origin. */
export interface Line {
  origin: string;
  /** The host and port, as a request names them. */
  authority: string;
  proxy: ProxyServer | null;
  /** Set if the sockets end at the proxy, which is then sent whole URLs. */
  isForwarded: boolean;
  mayUseHttp2: boolean;
  /** `protocols` are offered in the TLS handshake. With `lend`, a chunk may be overwritten after its `data` event. */
  connect(protocols: string[], options?: { lend: boolean }): Promise<Socket>;
}

interface Hops {
  proxy: ProxyServer | null;
  proxyTls: TlsPeer | null;
  isForwarded: boolean;
  server: Endpoint;
  serverTls: TlsPeer | null;
}

export const HTTP1: string[] = ['http/1.1'];
const PROXY_TRUST_REMEDY = "Add its authority to the system's, or to the file that $SSL_CERT_FILE names.";

export class Dialer {
  readonly #settings: ConnectionSettings;
  readonly #timeout: number;
  readonly #contexts = new Map<string, SecureContext>();
  readonly #attempts = new Set<AbortController>();
  readonly #sockets = new Set<Socket>();
  #isClosed = false;

  /** A connection has `timeout` milliseconds for all its handshakes. */
  constructor(settings: ConnectionSettings, timeout: number) {
    this.#settings = settings;
    this.#timeout = timeout;
  }

  /** `identify` presents the client certificate, if there is one. */
  lineTo(origin: string, identify: boolean): Line {
    const { caFile, client, permissive, http2 } = this.#settings;
    const url = new URL(origin);
    const isSecure = url.protocol === 'https:';
    const server = endpointOf(url, isSecure ? 443 : 80);
    const proxy = proxyFor(isSecure ? 'https' : 'http', server, this.#settings.proxy);
    const isForwarded = !isSecure && proxy !== null && proxy.scheme.startsWith('http');
    // As in curl, the remote's TLS settings say nothing about the proxy.
    const proxyTls = proxy?.scheme === 'https' ? new TlsPeer(proxy.host, this.#context(), { verify: true }) : null;
    const serverTls = isSecure
      ? new TlsPeer(server.host, this.#context(caFile, identify ? client : undefined), { verify: !permissive })
      : null;
    const hops: Hops = { proxy, proxyTls, isForwarded, server, serverTls };
    const connect = (protocols: string[], options?: { lend: boolean }): Promise<Socket> =>
      this.#connect(hops, protocols, options?.lend ?? false);
    return { origin, authority: url.host, proxy, isForwarded, mayUseHttp2: isSecure && http2, connect };
  }

  close(): void {
    this.#isClosed = true;
    for (const attempt of this.#attempts) attempt.abort(new Error('it is no longer wanted'));
    for (const socket of this.#sockets) socket.destroy();
  }

  #context(caFile?: string, client?: ClientCertificate): SecureContext {
    const key = JSON.stringify([caFile, client]);
    const context = this.#contexts.get(key) ?? createTlsContext(caFile, client);
    this.#contexts.set(key, context);
    return context;
  }

  async #connect(
    { proxy, proxyTls, isForwarded, server, serverTls }: Hops,
    protocols: string[],
    lend: boolean,
  ): Promise<Socket> {
    if (this.#isClosed) throw new Error('it is no longer wanted');
    const attempt = new AbortController();
    const { signal } = attempt;
    const timer = setTimeout(() => attempt.abort(new Error(`no answer in ${this.#timeout / 1000} s`)), this.#timeout);
    this.#attempts.add(attempt);
    let socket: Socket | undefined;
    let awaitedProxy = proxy;
    signal.addEventListener('abort', () => socket?.destroy());
    try {
      if (proxy) socket = await (proxy.socketPath ? connectUnix(proxy.socketPath, signal) : connectTcp(proxy, signal));
      else socket = await connectTcp(server, signal, lend && !serverTls);
      if (proxyTls) socket = await proxyTls.handshake(socket, HTTP1, signal);
      if (proxy && !isForwarded) await openTunnel(socket, proxy, server, signal);
      awaitedProxy = null;
      if (serverTls) socket = await serverTls.handshake(socket, protocols, signal, lend);
      return this.#track(socket);
    } catch (thrown) {
      socket?.destroy();
      const error = signal.aborted ? signal.reason : thrown;
      throw awaitedProxy ? connectionError(error, awaitedProxy.label, PROXY_TRUST_REMEDY) : error;
    } finally {
      clearTimeout(timer);
      this.#attempts.delete(attempt);
    }
  }

  #track(socket: Socket): Socket {
    this.#sockets.add(socket);
    return socket.once('close', () => this.#sockets.delete(socket));
  }
}
