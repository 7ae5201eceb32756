import type { KeySource } from '../../options/kinds.js';
import { readKeys } from '../../remote/trust/keys.js';

/** One key. */
export interface KeySigner {
  readonly engine: 'gpg' | 'ed25519';
  /** The engine, a colon, and what tells the key from others. Undefined until it has signed, if only that shows it. */
  readonly id: string | undefined;
  /** The signature has been checked as a client would check it. */
  sign(data: Buffer): Promise<Buffer>;
}

export function readSecret<T>(source: KeySource, parse: (bytes: Buffer) => T): T {
  return readKeys(source, (bytes) => [parse(bytes)])[0] as T;
}
