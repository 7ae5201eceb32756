import type { ErrorCode } from '../../errors.js';
import type { Signer } from '../../formats/ostree/signatures.js';

export interface Refusal {
  code: Extract<ErrorCode, 'UNSIGNED' | 'UNKNOWN_KEY' | 'EXPIRED_KEY' | 'REVOKED_KEY' | 'BAD_SIGNATURE'>;
  /** Follows the name of what was signed. */
  reason: string;
}

export type Verdict = Signer | Refusal;

export function isSigner(verdict: Verdict): verdict is Signer {
  return 'engine' in verdict;
}
