/* New commits of trees that are published or stored already: a promotion's, and one that continues a ref's history. */
import { CfstoreError, withContext } from '../errors.js';
import { compareStrings, encodeUtf8 } from '../formats/bytes.js';
import * as gv from '../formats/gvariant/codecs.js';
import { type Checksum, checksumOf, isChecksum } from '../formats/ids.js';
import {
  type Commit,
  type CommitObject,
  commitCodec,
  metadataText,
  REF_BINDING_KEY,
} from '../formats/ostree/commit.js';
import { refusePart } from '../formats/ostree/partial-commit.js';
import { unknownRef } from '../remote/sources/source.js';
import type { Verifier } from '../remote/trust/verifier.js';
import { abbreviate, quote } from '../text.js';
import { type Aliases, aliasChain } from './aliases.js';
import type { Archive } from './archive.js';
import { damagedRef, HEADS, type RefFiles } from './archive-refs.js';
import type { Release } from './selection.js';

/** The id of the commit that this one was made of. */
const SOURCE_KEY = 'cfstore.source-commit';

export interface Promotion {
  /** A ref, `REF@COMMIT` or a whole commit id. */
  from: string;
  to: string;
  bindRef: readonly string[];
  /** What the source's signatures must satisfy. */
  verifier: Verifier;
}

export function sourceOf(commit: Commit): string | undefined {
  return metadataText(commit, SOURCE_KEY);
}

/** Each takes the place of the entry with its key, or else goes last. */
function withEntries(metadata: gv.Dictionary, entries: gv.Dictionary): gv.Dictionary {
  return [...new Map([...metadata, ...entries].map((entry) => [entry.key, entry])).values()];
}

/**
 * `source` on top of `head`. It keeps its time unless clients would take that for a downgrade, so the same job gives the
 * same commit. If `head` is that commit already, it stays.
 */
function recommit(source: Release, entries: gv.Dictionary, head: CommitObject | null): Release {
  const metadata = withEntries(source.commit.metadata, [...entries, gv.entryOf(SOURCE_KEY, gv.string, source.id)]);
  const encode = (parent: Checksum | null, timestamp: bigint): Release => {
    const commit = { ...source.commit, metadata, parent, timestamp };
    const bytes = gv.encode(commitCodec, commit);
    return { ...source, id: checksumOf(bytes), commit, commitMeta: null, made: { bytes, source: source.id } };
  };
  const same = head && encode(head.commit.parent, head.commit.timestamp);
  if (same && same.id === head?.id) return same;
  const earliest = head ? BigInt.asUintN(64, head.commit.timestamp + 1n) : 0n;
  return encode(head?.id ?? null, source.commit.timestamp > earliest ? source.commit.timestamp : earliest);
}

/** A release that follows the ref's head already, or has none to follow, stays as it is. */
export async function continueHistory(
  archive: Archive,
  { heads }: RefFiles,
  ref: string,
  release: Release,
): Promise<Release> {
  const head = await archive.objects.commitIfAny(heads.get(ref)?.commit);
  if (!head || head.id === release.id) return release;
  const follows = release.commit.parent === head.id && release.commit.timestamp > head.commit.timestamp;
  return follows ? release : recommit(release, [], head);
}

async function findSource(archive: Archive, { heads }: RefFiles, { from, verifier }: Promotion): Promise<CommitObject> {
  const [ref = '', expected] = from.split(/@(.*)/s);
  if (expected !== undefined && !isChecksum(expected))
    throw new CfstoreError('USAGE', `${quote(expected)} is not a whole commit id`);
  if (!isChecksum(ref) && !heads.has(ref)) throw unknownRef(archive.location, ref, [...heads.keys()]);
  const id = isChecksum(ref) ? ref : heads.get(ref)?.commit;
  if (!id) throw damagedRef(archive, HEADS + ref);
  if (expected !== undefined && expected !== id) {
    const problem = `${quote(ref)} is at ${abbreviate(id)}, and not at ${abbreviate(expected)}`;
    throw new CfstoreError('NOT_FOUND', problem, 'To promote that commit all the same, give its id alone.');
  }
  if (!(await archive.objects.hasCommit(id)))
    throw new CfstoreError('NOT_FOUND', `it does not have all of commit ${abbreviate(id)}`, 'Publish that first.');
  const source = await archive.objects.commit(id);
  refusePart(id, source.commit);
  await verifier
    .verify(`commit ${abbreviate(id)}`, source.bytes, await archive.objects.detachedMetadata(id))
    .catch((error) => {
      const known = withContext(error, `cannot promote ${quote(ref)}`);
      throw known instanceof CfstoreError
        ? new CfstoreError(known.code, known.problem, 'Check who published it, and the key that was given.')
        : known;
    });
  return source;
}

/** The commit is bound to the new ref, to its aliases and to the destination's collection. */
export async function promotedRelease(
  archive: Archive,
  refs: RefFiles,
  aliases: Aliases,
  promotion: Promotion,
): Promise<Release> {
  const { from, to, bindRef } = promotion;
  const { id, commit } = await findSource(archive, refs, promotion);
  const followers = [...aliases.keys()].filter((alias) => aliasChain(aliases, alias).includes(to));
  const bound = [...new Set([to, ...followers, ...bindRef])].sort((a, b) =>
    compareStrings(encodeUtf8(a), encodeUtf8(b)),
  );
  const collection = archive.collection ?? metadataText(commit, 'ostree.collection-binding');
  const pairs = bound.flatMap((ref) => (collection ? { collection, ref } : []));
  const pairsCodec = gv.array(gv.struct({ collection: gv.string, ref: gv.string }));
  // Flatpak has bindings of its own, and checks those too.
  const ifThere = [
    gv.entryOf('xa.ref', gv.string, to),
    gv.entryOf('ostree.collection-refs-binding', pairsCodec, pairs),
  ];
  const entries = [
    gv.entryOf(REF_BINDING_KEY, gv.array(gv.string), bound),
    ...(collection ? [gv.entryOf('ostree.collection-binding', gv.string, collection)] : []),
    ...ifThere.filter((entry) => commit.metadata.some(({ key }) => key === entry.key)),
  ];
  const source = { id, commit, commitMeta: null, isNamed: true, origin: from, stored: null };
  return recommit(source, entries, await archive.objects.commitIfAny(refs.heads.get(to)?.commit));
}
