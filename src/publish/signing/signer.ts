import type { KeySource } from '../../options/kinds.js';
import { readKeys } from '../../remote/trust/keys.js';
import { withoutSecrets } from '../../text.js';

/** One key. */
export interface KeySigner {
  readonly engine: 'gpg' | 'ed25519';
  /** The engine, a colon, and what tells the key from others. Undefined until it has signed, if only that shows it. */
  readonly id: string | undefined;
  /** The signature has been checked as a client would check it. */
  sign(data: Buffer): Promise<Buffer>;
}

/** For what would be a program's argument, which lists of processes show. A URL's login there is the user's own choice. */
export function holdsSecretKey(argument: string): boolean {
  const text = argument.replaceAll('://', ' ');
  return withoutSecrets(text) !== text;
}

export function readSecret<T>(source: KeySource, parse: (bytes: Buffer) => T): T {
  return readKeys(source, (bytes) => [parse(bytes)])[0] as T;
}
