/* A commit: `(a{sv}aya(say)sstayay)`, named by the SHA-256 of its bytes. */

import { formatTime } from '../../text.js';
import { VarintReader } from '../bytes.js';
import * as gv from '../gvariant/codecs.js';
import { CHECKSUM_SIZE, type Checksum, checksumAt, type VerityDigest } from '../ids.js';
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

export const REF_BINDING_KEY = 'ostree.ref-binding';
export const COMPOSEFS_DIGEST_KEY = 'ostree.composefs.digest.v0';

export function parseCommit(bytes: Buffer): Commit {
  return gv.decode(commitCodec, bytes);
}

/** A commit with its id and the bytes that signatures cover. */
export interface CommitObject {
  id: Checksum;
  bytes: Buffer;
  commit: Commit;
}

export function parseCommitObject(id: Checksum, bytes: Buffer): CommitObject {
  return { id, bytes, commit: parseCommit(bytes) };
}

/** The digest that the commit promises for its image in the `ostree` layout. */
export function promisedImageDigest(commit: Commit): VerityDigest | undefined {
  return gv.lookup(commit.metadata, COMPOSEFS_DIGEST_KEY, gv.bytes)?.toString('hex') as VerityDigest | undefined;
}

/** The refs that the commit may be pulled as, if it limits them. */
export function refBindings(commit: Commit): string[] | undefined {
  return gv.lookup(commit.metadata, REF_BINDING_KEY, gv.array(gv.string, 100_000));
}

export function metadataText(commit: Commit, key: string): string | undefined {
  return gv.lookup(commit.metadata, key, gv.string);
}

export interface ObjectSize {
  download: number;
  disk: number;
}

/** Each object's sizes, if the commit was made with `--generate-sizes`. */
export function listedSizes(commit: Commit): Map<Checksum, ObjectSize> | undefined {
  const entries = gv.lookup(commit.metadata, 'ostree.sizes', gv.array(gv.bytes, 2_000_000));
  const parse = (entry: Buffer): [Checksum, ObjectSize] => {
    const numbers = new VarintReader(entry, CHECKSUM_SIZE);
    return [checksumAt(entry, 0), { download: numbers.next(), disk: numbers.next() }];
  };
  return entries && new Map(entries.map(parse));
}

/** Null unless the time is more than `days` ahead of the clock. Clients refuse a commit that is older than the one they have. */
export function futureProblem(subject: string, timestamp: bigint, days = 1): string | null {
  if (Number(timestamp) <= Date.now() / 1000 + days * 86_400) return null;
  return `${subject} is dated ${formatTime(Number(timestamp))}, so its clients would refuse each release until then as a downgrade`;
}
