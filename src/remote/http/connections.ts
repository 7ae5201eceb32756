/* Sockets: TLS, HTTP/2 and proxies. */
import { existsSync, readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import type * as Tls from 'node:tls';
import type * as Undici from 'undici';
import type { Dispatcher } from 'undici';
import { CfstoreError, withContext } from '../../errors.js';
import { readLines } from '../../formats/text-file.js';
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
  /** Later requests get new connections. One HTTP/2 connection carries them all, so a dead one must be left. */
  abandon(dispatcher: Dispatcher): void;
  close(): Promise<void>;
}

/** Modules that are slow to load, and that not every pull needs. */
const load = createRequire(import.meta.url);

/** undici's index brings fetch, WebSockets and much else, which takes three times as long as its Agent alone. */
function loadAgent(): typeof Undici.Agent {
  try {
    return load('undici/lib/dispatcher/agent.js');
  } catch {
    // That path is not part of undici's interface.
    return (load('undici') as typeof Undici).Agent;
  }
}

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

  const create = (secure: boolean, identify: boolean): Dispatcher => {
    const tls = secure && {
      secureContext: tlsContext(identify),
      rejectUnauthorized: !settings.permissive,
      allowH2: settings.http2,
    };
    // Silence is watched for by the caller, which knows when a transfer is only paused.
    const options = {
      connections: limit,
      headersTimeout: 0,
      bodyTimeout: 0,
      allowH2: settings.http2,
      connect: { timeout, ...tls },
    };
    const proxy = secure ? httpsProxy : httpProxy;
    if (!proxy) return new (loadAgent())(options);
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
