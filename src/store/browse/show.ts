import { rethrowUnexpected } from '../../errors.js';
import * as gv from '../../formats/gvariant/codecs.js';
import type { Checksum, VerityDigest } from '../../formats/ids.js';
import { metadataText, refBindings } from '../../formats/ostree/commit.js';
import { ENGINES, type Engine, signaturesIn } from '../../formats/ostree/signatures.js';
import type { OperationOptions } from '../../operation.js';
import { servedImage } from '../commit-images.js';
import { openCommit, readCommitStream } from '../commits.js';
import { withLock } from '../lock.js';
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
}

export function showCommit(
  repository: Repository,
  revision: string,
  options: OperationOptions = {},
): Promise<CommitInfo> {
  return withLock(repository, 'shared', options, () => commitInfo(repository, resolveRevision(repository, revision)));
}

export function commitInfo(repository: Repository, id: Checksum): CommitInfo {
  const stream = readCommitStream(repository, id);
  const { commit } = openCommit(id, stream, repository.algorithm);
  return {
    commit: id,
    parent: commit.parent,
    subject: commit.subject,
    body: commit.body,
    version: metadataText(commit, 'version') ?? null,
    refBindings: refBindings(commit) ?? null,
    collection: metadataText(commit, 'ostree.collection-binding') ?? null,
    image: servedImage(repository, stream.namedRefs) ?? null,
    ...readCommitRecord(repository, id),
    timestamp: Number(commit.timestamp),
    signatures: storedSignatures(repository, id),
  };
}

function storedSignatures(repository: Repository, id: Checksum): Engine[] {
  try {
    const bytes = readCommitMeta(repository, id);
    const metadata = bytes ? gv.decode(gv.dictionary, bytes) : [];
    return ENGINES.flatMap((engine) => signaturesIn(metadata, engine).map(() => engine));
  } catch (error) {
    rethrowUnexpected(error);
    return [];
  }
}
