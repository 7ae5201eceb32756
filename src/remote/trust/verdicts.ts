import { type CfstoreError, type ErrorCode, hasCode } from '../../errors.js';
import type { Engine, Signer } from '../../formats/ostree/signatures.js';

/** The most telling first. */
export const REFUSAL_CODES = [
  'BAD_SIGNATURE',
  'REVOKED_KEY',
  'EXPIRED_KEY',
  'UNSUPPORTED',
  'UNKNOWN_KEY',
  'UNSIGNED',
] as const;

export interface Refusal {
  code: Extract<ErrorCode, (typeof REFUSAL_CODES)[number]>;
  /** Follows the name of what was signed. */
  reason: string;
  /** Replaces the usual one for the code. */
  remedy?: string;
}

/** For what is no signature at all, and so is no evidence of tampering. */
export const UNREADABLE_REMEDY = 'Try again, or have its publisher sign it again.';

export type Verdict = Signer | Refusal;

export function isSigner(verdict: Verdict): verdict is Signer {
  return 'engine' in verdict;
}

/** Whether another signature might have passed. */
export function isRefusal(error: unknown): error is CfstoreError {
  return hasCode(error, ...REFUSAL_CODES);
}

/** A trusted key, as it stands today. For GPG, this is the primary key. */
export interface KeyInfo {
  engine: Engine;
  key: string;
  name: string | null;
  /** For ed25519 and spki, the system's lists count too. */
  revoked: boolean;
  /** In Unix seconds. Only GPG keys expire. */
  expires: number | null;
  expired: boolean;
}
