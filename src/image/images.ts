import { rethrowUnexpected } from '../errors.js';
import type { Checksum, VerityDigest } from '../formats/ids.js';
import { encodeWhole } from '../formats/output.js';
import { verityDigest } from '../native/hashing.js';
import type { OperationOptions } from '../operation.js';
import { IMAGE_REF, loadCommit, openCommit, readCommitStream } from '../store/commits.js';
import { withLock } from '../store/lock.js';
import { readObject } from '../store/objects.js';
import { resolveRevision } from '../store/refs/revisions.js';
import type { Repository } from '../store/repository.js';
import { encodeOstreeImage, encodeStoreImage } from './from-commit.js';

export type Layout = 'store' | 'ostree';

export interface Image {
  /** The fs-verity digest of `bytes`. */
  digest: VerityDigest;
  bytes: Buffer;
}

export interface CommitImage extends Image {
  commit: Checksum;
  layout: Layout;
}

export interface ImageOptions extends OperationOptions {
  /** `store`, the default, mounts from this repository. `ostree` is the image that libostree builds. */
  layout?: Layout | undefined;
}

export function getImage(repository: Repository, revision: string, options: ImageOptions = {}): Promise<CommitImage> {
  const { layout = 'store' } = options;
  return withLock(repository, 'shared', options, async () => {
    const commit = resolveRevision(repository, revision);
    if (layout === 'store') {
      return { commit, layout, ...storeImageOf(repository, commit) };
    }
    const bytes = encodeWhole(await encodeOstreeImage(loadCommit(repository, commit), repository));
    return { commit, layout, digest: verityDigest(bytes, 'sha256'), bytes };
  });
}

/** The commit's stored image. One that is absent or damaged is built again in memory. */
function storeImageOf(repository: Repository, commit: Checksum): Image {
  const stream = readCommitStream(repository, commit);
  const digest = stream.namedRefs.get(IMAGE_REF);
  try {
    if (digest) return { digest, bytes: readObject(repository, digest) };
  } catch (error) {
    rethrowUnexpected(error);
  }
  const bytes = encodeWhole(encodeStoreImage(openCommit(commit, stream, repository.algorithm), repository));
  return { digest: verityDigest(bytes, repository.algorithm), bytes };
}
