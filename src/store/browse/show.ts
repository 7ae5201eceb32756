import { CfstoreError, ifPossible } from '../../errors.js';
import * as gv from '../../formats/gvariant/codecs.js';
import type { PlainValue } from '../../formats/gvariant/plain.js';
import { plainValue } from '../../formats/gvariant/plain.js';
import type { Checksum, VerityDigest } from '../../formats/ids.js';
import { metadataText, refBindings } from '../../formats/ostree/commit.js';
import type { Part } from '../../formats/ostree/partial-commit.js';
import { partOf } from '../../formats/ostree/partial-commit.js';
import { ENGINES, type Engine, signaturesIn } from '../../formats/ostree/signatures.js';
import type { OperationOptions } from '../../operation.js';
import type { Options } from '../../options/table.js';
import { abbreviate, quote, suggest } from '../../text.js';
import { servedImage } from '../commit-images.js';
import { openCommit, readCommit, readCommitStream } from '../commits.js';
import { withLock } from '../lock.js';
import type { EndOfLife } from '../refs/end-of-life.js';
import { endOfLifeOf, recordedPull } from '../refs/end-of-life.js';
import { type CommitRecord, readCommitMeta, readCommitRecord } from '../refs/records.js';
import { resolveRevision } from '../refs/revisions.js';
import type { Repository } from '../repository.js';

/** `signers` are those that the last pull to check this commit accepted. */
export interface CommitInfo extends CommitRecord {
  commit: Checksum;
  parent: Checksum | null;
  subject: string;
  body: string;
  version: string | null;
  refBindings: string[] | null;
  collection: string | null;
  image: VerityDigest | null;
  /** The engine of each stored signature, checked or not. */
  signatures: Engine[];
  endOfLife: EndOfLife | null;
  /** Set if it has only some paths of another commit. Its signers signed that one. */
  partOf: Part | null;
  /** What `readCommitMetadata` can be asked for. */
  metadataKeys: string[];
}

export function showCommit(
  repository: Repository,
  revision: string,
  options: OperationOptions = {},
): Promise<CommitInfo> {
  return withLock(repository, 'shared', options, () => commitInfo(repository, resolveRevision(repository, revision)));
}

export type MetadataReadOptions = Options<'metadata'>;

/** One value of a commit's metadata. */
export function readCommitMetadata(
  repository: Repository,
  revision: string,
  key: string,
  options: MetadataReadOptions = {},
): Promise<PlainValue> {
  return withLock(repository, 'shared', options, () => {
    const id = resolveRevision(repository, revision);
    const { metadata } = readCommit(repository, id);
    const found = metadata.find((entry) => entry.key === key);
    if (found) return plainValue(found.value, options.byteswap === false);
    const keys = metadata.map((entry) => entry.key);
    const remedy =
      suggest(key, keys) ?? (keys.length > 0 ? `It has ${keys.slice(0, 20).map(quote).join(', ')}.` : undefined);
    throw new CfstoreError('NOT_FOUND', `commit ${abbreviate(id)} has no metadata ${quote(key)}`, remedy);
  });
}

export function commitInfo(repository: Repository, id: Checksum): CommitInfo {
  const stream = readCommitStream(repository, id);
  const { commit } = openCommit(id, stream, repository.algorithm);
  const record = readCommitRecord(repository, id);
  return {
    commit: id,
    parent: commit.parent,
    subject: commit.subject,
    body: commit.body,
    version: metadataText(commit, 'version') ?? null,
    refBindings: refBindings(commit) ?? null,
    collection: metadataText(commit, 'ostree.collection-binding') ?? null,
    image: servedImage(repository, stream.namedRefs) ?? null,
    ...record,
    timestamp: Number(commit.timestamp),
    signatures: storedSignatures(repository, id),
    endOfLife: endOfLifeOf(repository, commit, recordedPull(record, commit)),
    partOf: partOf(commit),
    metadataKeys: commit.metadata.map(({ key }) => key),
  };
}

function storedSignatures(repository: Repository, id: Checksum): Engine[] {
  return ifPossible(() => {
    const bytes = readCommitMeta(repository, id);
    const metadata = bytes ? gv.decode(gv.dictionary, bytes) : [];
    return ENGINES.flatMap((engine) => signaturesIn(metadata, engine).map(() => engine));
  }, []);
}
