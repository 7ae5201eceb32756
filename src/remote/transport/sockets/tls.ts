/* TLS: whom to trust, what to present, and the handshake. */
import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { isIP, type OnReadOpts, type Socket } from 'node:net';
import type * as Tls from 'node:tls';
import { CfstoreError, withContext } from '../../../errors.js';
import { readLines } from '../../../formats/config/text-file.js';
import { load } from '../lazy.js';
import { withLentChunks } from './lent-chunks.js';

export interface ClientCertificate {
  certFile: string;
  keyFile: string;
}

/** Node trusts only its own list, but a fleet's CA is installed in the system's. */
const SYSTEM_CA_FILES = [
  '/etc/ssl/certs/ca-certificates.crt', // Debian, Arch, Alpine
  '/etc/pki/ca-trust/extracted/pem/tls-ca-bundle.pem', // Fedora, RHEL
  '/etc/pki/tls/certs/ca-bundle.crt', // Their older releases
  '/etc/ssl/ca-bundle.pem', // SUSE
  '/etc/ssl/cert.pem',
];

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

/** Trusts the authorities in `caFile`, or else the system's. As in curl, they need not be roots. */
export function createTlsContext(caFile?: string, client?: ClientCertificate): Tls.SecureContext {
  const { SSL_CERT_FILE, NODE_EXTRA_CA_CERTS } = process.env;
  const system = [SSL_CERT_FILE, ...SYSTEM_CA_FILES].find((path) => path && existsSync(path));
  const files = caFile ? [caFile] : system ? [system, NODE_EXTRA_CA_CERTS] : [];
  const ca = files.flatMap((path) => (path ? readPem(path, 'CA file', 'CERTIFICATE') : []));
  const identity = client && {
    cert: readPem(client.certFile, 'client certificate', 'CERTIFICATE'),
    key: readPem(client.keyFile, 'client key', 'PRIVATE KEY'),
  };
  try {
    const { createSecureContext } = load('node:tls') as typeof Tls;
    return createSecureContext({ ...(ca.length > 0 && { ca, allowPartialTrustChain: true }), ...identity });
  } catch (cause) {
    const problem = `cannot use the client certificate: ${(cause as Error).message}`;
    throw new CfstoreError('MALFORMED', problem, 'The key must be unencrypted, and belong to the certificate.', {
      cause,
    });
  }
}

/** One host that TLS is spoken with. Later connections resume the session of an earlier one. */
export class TlsPeer {
  readonly #options: Tls.ConnectionOptions;

  constructor(host: string, secureContext: Tls.SecureContext, { verify }: { verify: boolean }) {
    // SNI carries neither an address nor a final dot.
    const servername = isIP(host) ? undefined : host.replace(/\.$/, '');
    this.#options = { host, servername, secureContext, rejectUnauthorized: verify };
  }

  async handshake(socket: Socket, protocols: string[], signal: AbortSignal, lend = false): Promise<Tls.TLSSocket> {
    const { connect } = load('node:tls') as typeof Tls;
    const options = { ...this.#options, socket, ALPNProtocols: protocols };
    const open = (onread?: OnReadOpts): Tls.TLSSocket => connect({ ...options, ...(onread && { onread }) });
    const secure = lend ? withLentChunks(open) : open();
    secure.on('session', (session) => {
      this.#options.session = session;
    });
    // An error would otherwise be uncaught until the socket's next owner listens.
    secure.on('error', () => {});
    await once(secure, 'secureConnect', { signal });
    return secure;
  }
}
