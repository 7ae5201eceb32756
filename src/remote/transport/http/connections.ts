/* Sockets: TLS, HTTP/2 and proxies. */

import { existsSync, readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import type { Socket } from 'node:net';
import type * as Tls from 'node:tls';
import type * as Undici from 'undici';
import type { Dispatcher } from 'undici';
import { CfstoreError, withContext } from '../../../errors.js';
import { readLines } from '../../../formats/config/text-file.js';
import { isUrl, parseHttpUrl } from './urls.js';

export interface ConnectionSettings {
  caFile: string | undefined;
  client: { certFile: string; keyFile: string } | undefined;
  /** Skips the check of the server's certificate. */
  permissive: boolean;
  /** Replaces the environment's proxies. */
  proxy: string | undefined;
  http2: boolean;
}

/** Node trusts only its own list, but a fleet's CA is installed in the system's. */
const SYSTEM_CA_FILES = ['/etc/ssl/certs/ca-certificates.crt', '/etc/pki/tls/certs/ca-bundle.crt', '/etc/ssl/cert.pem'];

function readPem(path: string, what: string, marker: string): string {
  try {
    const text = readLines(readFileSync(path))
      .map((line) => `${line.text}\n`)
      .join('');
    if (text.includes(marker)) return text;
    throw new CfstoreError('MALFORMED', `${path} has no PEM block "${marker}"`, 'Convert it to PEM with openssl.');
  } catch (error) {
    throw withContext(error, `cannot read the ${what}`);
  }
}

function proxyUrl(text: string | undefined, what: string): string {
  return text ? parseHttpUrl(isUrl(text) ? text : `http://${text}`, what).href : '';
}

export interface Connections {
  /** `identify` presents the client certificate, if there is one. */
  dispatcherFor(secure: boolean, identify: boolean): Dispatcher;
  /** Whether no proxy is in the way. */
  isDirect(origin: string): boolean;
  /** A single HTTP/1.1 connection that does not wait for one answer before the next request. */
  openPipelined(origin: string, onSocket: (socket: Socket) => void): Dispatcher;
  /** Later requests get new connections. One HTTP/2 connection carries them all, so a dead one must be left. */
  abandon(dispatcher: Dispatcher): void;
  close(): Promise<void>;
}

/** Modules that are slow to load, and that not every pull needs. */
const load = createRequire(import.meta.url);

const UNDICI_PARTS = { Agent: 'dispatcher/agent', Client: 'dispatcher/client', buildConnector: 'core/connect' };

/** undici's index brings fetch, WebSockets and much else, which takes three times as long to load as these. */
function undiciPart<Name extends keyof typeof UNDICI_PARTS>(name: Name): (typeof Undici)[Name] {
  try {
    return load(`undici/lib/${UNDICI_PARTS[name]}.js`);
  } catch {
    // Those paths are not part of undici's interface.
    return (load('undici') as typeof Undici)[name];
  }
}

/** nginx closes a connection after this many, and a request that crosses that would reset it, answers and all. */
const REQUESTS_PER_PIPELINE = 1000;
/** Silence is watched for by the caller, which knows when a transfer is only paused. */
const NO_TIMEOUTS = { headersTimeout: 0, bodyTimeout: 0 };

export function openConnections(settings: ConnectionSettings, limit: number, timeout: number): Connections {
  const { env } = process;
  const httpProxy = proxyUrl(settings.proxy ?? env.http_proxy ?? env.HTTP_PROXY, 'the proxy');
  const httpsProxy = proxyUrl(settings.proxy ?? env.https_proxy ?? env.HTTPS_PROXY, 'the proxy');
  const current = new Map<string, Dispatcher>();
  const all: Dispatcher[] = [];

  const tlsContext = (identify: boolean): Tls.SecureContext => {
    const system = [env.SSL_CERT_FILE, ...SYSTEM_CA_FILES].find((path) => path && existsSync(path));
    const files = settings.caFile ? [settings.caFile] : system ? [system, env.NODE_EXTRA_CA_CERTS] : [];
    const ca = files.flatMap((path) => (path ? readPem(path, 'CA file', 'CERTIFICATE') : []));
    const client = identify &&
      settings.client && {
        cert: readPem(settings.client.certFile, 'client certificate', 'CERTIFICATE'),
        key: readPem(settings.client.keyFile, 'client key', 'PRIVATE KEY'),
      };
    try {
      return (load('node:tls') as typeof Tls).createSecureContext({ ...(ca.length > 0 && { ca }), ...client });
    } catch (cause) {
      const problem = `cannot use the client certificate: ${(cause as Error).message}`;
      throw new CfstoreError('MALFORMED', problem, 'The key must be unencrypted, and belong to the certificate.', {
        cause,
      });
    }
  };

  const contexts = new Map<boolean, Tls.SecureContext>();
  const connectOptions = (secure: boolean, identify: boolean): Undici.buildConnector.BuildOptions => {
    if (!secure) return { timeout };
    if (!contexts.has(identify)) contexts.set(identify, tlsContext(identify));
    return { timeout, secureContext: contexts.get(identify), rejectUnauthorized: !settings.permissive };
  };

  const create = (secure: boolean, identify: boolean): Dispatcher => {
    const allowH2 = settings.http2;
    const connect = { ...connectOptions(secure, identify), ...(secure && { allowH2 }) };
    const options = { ...NO_TIMEOUTS, connections: limit, allowH2, connect };
    const proxy = secure ? httpsProxy : httpProxy;
    if (!proxy) return new (undiciPart('Agent'))(options);
    const { EnvHttpProxyAgent } = load('undici') as typeof Undici;
    return new EnvHttpProxyAgent({ ...options, httpProxy: proxy, httpsProxy: proxy, proxyTunnel: false });
  };

  return {
    dispatcherFor(secure: boolean, identify: boolean): Dispatcher {
      const key = !secure ? 'plain' : identify && settings.client ? 'identified' : 'anonymous';
      let dispatcher = current.get(key);
      if (!dispatcher) {
        dispatcher = create(secure, identify);
        current.set(key, dispatcher);
        all.push(dispatcher);
      }
      return dispatcher;
    },
    isDirect: (origin: string): boolean => !(origin.startsWith('https:') ? httpsProxy : httpProxy),
    openPipelined(origin: string, onSocket: (socket: Socket) => void): Dispatcher {
      const connector = undiciPart('buildConnector')({
        ...connectOptions(origin.startsWith('https:'), true),
        allowH2: false,
      });
      const connect: Undici.buildConnector.connector = (target, done) =>
        connector(target, (...outcome) => {
          if (outcome[1]) onSocket(outcome[1]);
          done(...outcome);
        });
      const client = new (undiciPart('Client'))(origin, {
        ...NO_TIMEOUTS,
        pipelining: limit,
        maxRequestsPerClient: REQUESTS_PER_PIPELINE,
        connect,
      });
      all.push(client);
      return client;
    },
    abandon(dispatcher: Dispatcher): void {
      for (const [key, other] of current) {
        if (other !== dispatcher) continue;
        current.delete(key);
        dispatcher.close().catch(() => {});
      }
    },
    async close(): Promise<void> {
      await Promise.allSettled(all.map((dispatcher) => dispatcher.destroy()));
    },
  };
}
