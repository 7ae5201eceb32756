/* A commit: `(a{sv}aya(say)sstayay)`, named by the SHA-256 of its bytes. */
import * as gv from '../gvariant.js';
import type { Checksum, VerityDigest } from '../ids.js';
import { checksumField, optionalChecksumField } from './fields.js';

export interface Commit {
  metadata: gv.Dictionary;
  parent: Checksum | null;
  /** libostree writes this list empty and never reads it. */
  related: Buffer;
  subject: string;
  body: string;
  /** Unix seconds. */
  timestamp: bigint;
  rootTree: Checksum;
  rootMeta: Checksum;
}

export const commitCodec: gv.Codec<Commit> = gv.struct<Commit>({
  metadata: gv.dictionary,
  parent: optionalChecksumField,
  related: gv.undecoded(gv.array(gv.struct({ name: gv.string, commit: gv.bytes }))),
  subject: gv.string,
  body: gv.string,
  timestamp: gv.uint64be,
  rootTree: checksumField,
  rootMeta: checksumField,
});

export const COMPOSEFS_DIGEST_KEY = 'ostree.composefs.digest.v0';

export function parseCommit(bytes: Buffer): Commit {
  return gv.decode(commitCodec, bytes);
}

/** The digest that the commit promises for its image in the `ostree` layout. */
export function promisedImageDigest(commit: Commit): VerityDigest | undefined {
  return gv.lookup(commit.metadata, COMPOSEFS_DIGEST_KEY, gv.bytes)?.toString('hex') as VerityDigest | undefined;
}
