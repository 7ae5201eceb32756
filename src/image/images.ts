import { ifPossible } from '../errors.js';
import type { Checksum, VerityDigest } from '../formats/ids.js';
import { encodeWhole } from '../formats/output.js';
import { verityDigest } from '../native/hashing.js';
import type { Options } from '../options/table.js';
import { servedImage } from '../store/commit-images.js';
import { loadCommit, openCommit, readCommitStream } from '../store/commits.js';
import { withLock } from '../store/lock.js';
import { readObject } from '../store/objects.js';
import { resolveImageOrRevision, resolveRevision } from '../store/refs/revisions.js';
import type { Repository } from '../store/repository.js';
import { encodeOstreeImage, encodeStoreImage } from './from-commit.js';

export type Layout = NonNullable<Options<'image'>['layout']>;

export interface Image {
  /** The fs-verity digest of `bytes`. */
  digest: VerityDigest;
  bytes: Buffer;
}

export interface CommitImage<Commit = Checksum> extends Image {
  commit: Commit;
  layout: Layout;
}

export type ImageOptions = Options<'image'>;

/** An image that no commit has can be named too, and then `commit` is null. */
export function getImage(
  repository: Repository,
  image: VerityDigest,
  options?: ImageOptions,
): Promise<CommitImage<Checksum | null>>;
export function getImage(repository: Repository, revision: string, options?: ImageOptions): Promise<CommitImage>;
export function getImage(
  repository: Repository,
  revision: string,
  options: ImageOptions = {},
): Promise<CommitImage<Checksum | null>> {
  const { layout = 'store' } = options;
  return withLock(repository, 'shared', options, async () => {
    if (layout === 'store') {
      const { commit, image } = resolveImageOrRevision(repository, revision);
      if (image !== null) return { commit, layout, digest: image, bytes: readObject(repository, image) };
      return { commit, layout, ...storeImageOf(repository, commit) };
    }
    const commit = resolveRevision(repository, revision);
    const bytes = encodeWhole(await encodeOstreeImage(loadCommit(repository, commit), repository));
    return { commit, layout, digest: verityDigest(bytes, 'sha256'), bytes };
  });
}

/** The commit's stored image. One that is absent or damaged is built again in memory. */
function storeImageOf(repository: Repository, commit: Checksum): Image {
  const stream = readCommitStream(repository, commit);
  const digest = servedImage(repository, stream.namedRefs);
  const stored = digest && ifPossible(() => readObject(repository, digest));
  if (digest && stored) return { digest, bytes: stored };
  const bytes = encodeWhole(encodeStoreImage(openCommit(commit, stream, repository.algorithm), repository));
  return { digest: verityDigest(bytes, repository.algorithm), bytes };
}
