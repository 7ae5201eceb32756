import { execFileSync } from 'node:child_process';
import { join } from 'node:path';

/** Makes NAME.crt and NAME.key in `folder`, good for 127.0.0.1. Without an `issuer` it is self-signed. */
export function certify(folder, name, { issuer = '', names = 'IP:127.0.0.1' } = {}) {
  const [cert, key] = [join(folder, `${name}.crt`), join(folder, `${name}.key`)];
  const args = [
    ...['req', '-x509', '-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes', '-subj', `/CN=${name}`],
    ...['-keyout', key, '-out', cert, '-addext', `subjectAltName=${names}`],
    ...(issuer ? ['-CA', join(folder, `${issuer}.crt`), '-CAkey', join(folder, `${issuer}.key`)] : []),
  ];
  execFileSync('openssl', args, { stdio: 'pipe' });
  return { cert, key };
}
