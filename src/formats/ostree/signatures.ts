/* Signatures, as a `.commitmeta`, a `summary.sig` and a signed superblock hold them: an `aay` for each engine. */
import * as gv from '../gvariant/codecs.js';

export type Engine = 'gpg' | 'ed25519' | 'spki';

export const ENGINES: readonly Engine[] = ['gpg', 'ed25519', 'spki'];

export const SIGNATURE_KEYS: Readonly<Record<Engine, string>> = {
  gpg: 'ostree.gpgsigs',
  ed25519: 'ostree.sign.ed25519',
  spki: 'ostree.sign.spki',
};

/** Each one costs a hash of the whole signed file for each key. */
const MAX_SIGNATURES = 128;

export function signaturesIn(metadata: gv.Dictionary, engine: Engine): Buffer[] {
  return gv.lookup(metadata, SIGNATURE_KEYS[engine], gv.array(gv.bytes, MAX_SIGNATURES)) ?? [];
}

/** Who made a signature that was accepted. */
export interface Signer {
  engine: Engine;
  /** For GPG, the primary key's fingerprint. For ed25519, the key in base64. For spki, the SHA-256 of its DER form. */
  key: string;
  /** A GPG key's user id. */
  name: string | null;
  /** When a GPG signature was made, in Unix seconds. */
  time: number | null;
}

/** `metadata` with these signatures too. Its other entries stay as they are. */
export function withSignatures(metadata: gv.Dictionary, engine: Engine, added: Buffer[]): gv.Dictionary {
  const known = signaturesIn(metadata, engine);
  const fresh = added.filter((signature) => !known.some((other) => other.equals(signature)));
  if (fresh.length === 0) return metadata;
  const entry = gv.entryOf(SIGNATURE_KEYS[engine], gv.array(gv.bytes), [...known, ...fresh]);
  return [...metadata.filter(({ key }) => key !== entry.key), entry];
}
