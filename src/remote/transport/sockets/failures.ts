/* What a failed connection means, and whether trying again could help. */
import { CfstoreError } from '../../../errors.js';
import { TransientError } from '../transport.js';

const UNTRUSTED = /CERT|SELF_SIGNED|UNABLE_TO_VERIFY|UNKNOWN_CA|INVALID_(CA|PURPOSE)|PATH_LENGTH/;
const NO_COMMON_TLS =
  /^ERR_SSL_(WRONG_VERSION|.*ALERT_(HANDSHAKE|PROTOCOL_VERSION)|PACKET_LENGTH|UNSUPPORTED_PROTOCOL)/;
const OVERLOADED = /^(EMFILE|ENFILE|ECONNRESET)$/;

/** `peer` is a URL or a proxy's label, and `trustRemedy` is for a certificate that was not accepted. */
export function connectionError(
  error: NodeJS.ErrnoException,
  peer: string,
  trustRemedy: string = 'Check --ca-file, the client certificate and the clock.',
): CfstoreError {
  if (error instanceof CfstoreError) return error;
  const { code = '' } = error;
  // OpenSSL's own message runs over several lines, and names its source files.
  const reason = (error as { reason?: string }).reason ?? (error.message || code);
  if (UNTRUSTED.test(code)) return new CfstoreError('NETWORK', `TLS with ${peer} failed: ${reason}`, trustRemedy);
  if (NO_COMMON_TLS.test(code)) {
    const remedy = 'Check that it speaks TLS 1.2 or later on that port, and whether it wants a client certificate.';
    return new CfstoreError('NETWORK', `TLS with ${peer} failed: ${reason}`, remedy);
  }
  return new TransientError(`the connection to ${peer} failed (${reason})`, { overload: OVERLOADED.test(code) });
}
