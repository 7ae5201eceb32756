import { existsSync } from 'node:fs';
import { CfstoreError, hasCode } from '../../errors.js';
import type { KeySource } from '../../options/kinds.js';
import { readKeys } from '../../remote/trust/keys.js';

/** Several lines, or at least 32 bytes in hex or in base64. */
const KEY_LIKE = /\n|^\W*(0x)?[\da-f]{64,}\W*$|^(?=(.*[A-Z]){3})[^.]{43,}$/s;

/** One key. */
export interface KeySigner {
  readonly engine: 'gpg' | 'ed25519';
  /** The engine, a colon, and what tells the key from others. Undefined until it has signed, if only that shows it. */
  readonly id: string | undefined;
  /** The signature has been checked as a client would check it. */
  sign(data: Buffer): Promise<Buffer>;
}

/** Like `readKeys`, but text that names no file and could be a mangled key is taken for one, so that no error quotes it. */
export function readSecret<T>(source: KeySource, parse: (bytes: Buffer) => T): T {
  const read = (from: KeySource): T => readKeys(from, (bytes) => [parse(bytes)])[0] as T;
  if (typeof source !== 'string' || !KEY_LIKE.test(source) || existsSync(source)) return read(source);
  try {
    return read(Buffer.from(source));
  } catch (error) {
    if (!hasCode(error, 'MALFORMED')) throw error;
    throw new CfstoreError(error.code, error.problem, 'No file has that name, either.');
  }
}
