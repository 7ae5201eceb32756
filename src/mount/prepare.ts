/* Finds the image that a revision stands for, builds it if need be, and opens it. */
import { constants, openSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { classify, hasCode, ifPossible } from '../errors.js';
import { IdSet } from '../formats/byte-sets.js';
import { addImageObjects } from '../formats/erofs/reader.js';
import { type Checksum, DIGEST_SIZE, type VerityDigest } from '../formats/ids.js';
import { encodeWhole } from '../formats/output.js';
import type { CommitTree } from '../formats/repository/commit-tree.js';
import type { PackedSplitstream } from '../formats/repository/splitstream.js';
import { encodeStoreImage } from '../image/from-commit.js';
import { closing, writeAll } from '../native/files.js';
import { verityDigest } from '../native/hashing.js';
import { type OperationOptions, warn } from '../operation.js';
import { addImage, losesXattrs, servedImage, withOwnImage } from '../store/commit-images.js';
import { openCommit, readCommitStream, writeCommitStream } from '../store/commits.js';
import { countAbsent, findObjects, ObjectFile, objectFault, withObject } from '../store/objects.js';
import { resolveImageOrRevision } from '../store/refs/revisions.js';
import type { Repository } from '../store/repository.js';
import { transact } from '../store/write/transaction.js';
import { abbreviate, plural } from '../text.js';
import type { LazyLayers } from './kernel.js';

/** A file that has no name, and goes with its last descriptor. */
const O_TMPFILE = 0o20000000 | constants.O_DIRECTORY;

export interface OpenImage {
  /** The ref that the revision is the name of. */
  ref: string | null;
  /** Null for an image that no commit has, such as a container's. */
  commit: Checksum | null;
  image: VerityDigest;
  /** Its content has been checked. The caller closes it. */
  fd: number;
  /** Set for an on-demand mount, with the name of its server. */
  lazy?: (LazyLayers & { server: string }) | undefined;
}

/** Whether a failure to write means that the repository takes no writes from this user now. */
export function isUnwritable(error: unknown): boolean {
  return hasCode(classify(error), 'NO_SPACE', 'PERMISSION', 'UNSUPPORTED');
}

export async function openImage(
  repository: Repository,
  revision: string,
  options: OperationOptions,
): Promise<OpenImage> {
  const { ref, commit, image } = resolveImageOrRevision(repository, revision);
  // The kernel would mount an image without its files, and fail only when one is opened.
  const warnOfMissing = async (digests: Buffer): Promise<void> => {
    const missing = countAbsent(await findObjects(repository, digests, null));
    if (missing > 0) warn(options, `the content of ${plural(missing, 'file')} is missing; run "cfstore fsck --repair"`);
  };
  if (image !== null) {
    await warnOfMissing(objectsOfImage(repository, image));
    if (losesXattrs(repository, image))
      warn(
        options,
        `the kernel cannot read the xattrs of image ${abbreviate(image)}; name its ref or commit to get a right one`,
      );
    return { ref, commit, image, fd: ObjectFile.checked(repository, image).fd };
  }
  const stream = readCommitStream(repository, commit);
  const checking = warnOfMissing(stream.objectRefs);
  const opening = openCommitImage(repository, commit, stream);
  await Promise.allSettled([checking, opening]);
  return { ref, commit, ...(await opening) };
}

function objectsOfImage(repository: Repository, image: VerityDigest): Buffer {
  const digests = new IdSet(DIGEST_SIZE[repository.algorithm]);
  withObject(repository, image, (bytes) => addImageObjects(bytes, repository.algorithm, digests));
  return digests.pack(new Int32Array(digests.size).map((_, member) => member));
}

/** An image that is absent, damaged or wrong is built again: into the repository or, if that fails, for this mount alone. */
async function openCommitImage(
  repository: Repository,
  commit: Checksum,
  stream: PackedSplitstream,
): Promise<Pick<OpenImage, 'image' | 'fd'>> {
  try {
    const image = await ensureImage(repository, commit, stream);
    return { image, fd: ObjectFile.checked(repository, image).fd };
  } catch (error) {
    if (!isUnwritable(error)) throw error;
    const bytes = encodeWhole(encodeStoreImage(openCommit(commit, stream, repository.algorithm), repository));
    return { image: verityDigest(bytes, repository.algorithm), fd: openUnnamed(bytes) };
  }
}

/** The digest that `ensureImage` would give, and whether that image is stored and whole. */
export function predictImage(
  repository: Repository,
  stream: PackedSplitstream,
  tree: CommitTree,
): { image: VerityDigest; isStored: boolean } {
  const stored = wholeImage(repository, stream);
  const image = stored ?? verityDigest(encodeWhole(encodeStoreImage(tree, repository)), repository.algorithm);
  return { image, isStored: stored !== undefined };
}

function wholeImage(repository: Repository, stream: PackedSplitstream): VerityDigest | undefined {
  const stored = servedImage(repository, stream.namedRefs);
  return stored && !objectFault(repository, stored) ? stored : undefined;
}

/** The commit's image, stored and whole. */
export async function ensureImage(
  repository: Repository,
  commit: Checksum,
  stream: PackedSplitstream,
): Promise<VerityDigest> {
  const stored = wholeImage(repository, stream);
  if (stored) return stored;
  return transact(repository, async (transaction) => {
    const encoding = encodeStoreImage(openCommit(commit, stream, repository.algorithm), repository);
    const image = await addImage(transaction, encoding);
    const namedRefs = withOwnImage(repository, stream.namedRefs, image);
    await writeCommitStream(transaction, commit, { ...stream, namedRefs });
    return image;
  });
}

/** Early in boot, /run is the only place that can be written. */
function openUnnamed(bytes: Buffer): number {
  const openIn = (folder: string): number =>
    closing(openSync(folder, O_TMPFILE | constants.O_WRONLY, 0o600), (fd) => {
      writeAll(fd, bytes);
      return openSync(`/proc/self/fd/${fd}`, 'r');
    });
  return ifPossible(() => openIn('/run')) ?? openIn(tmpdir());
}
