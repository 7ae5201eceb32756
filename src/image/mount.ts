import { readFileSync, realpathSync, statSync } from 'node:fs';
import { CfstoreError, ifPresent, isSystemError, withContext } from '../errors.js';
import { decodeUtf8 } from '../formats/bytes.js';
import type { ImageHeader } from '../formats/erofs/reader.js';
import { parseImageHeader } from '../formats/erofs/reader.js';
import type { Checksum, VerityDigest } from '../formats/ids.js';
import type { PackedSplitstream } from '../formats/repository/splitstream.js';
import { withDescriptor } from '../native/files.js';
import { measureVerity } from '../native/hashing.js';
import { MappedFile } from '../native/mapping.js';
import { unmountFilesystem } from '../native/mount.js';
import { type OperationOptions, warn } from '../operation.js';
import { addImage, attachToCommit, IMAGE_REF, openCommit, readCommitStream } from '../store/commits.js';
import { withLock } from '../store/lock.js';
import { countAbsent, findObjects, mismatchedObject, objectFault, objectPath, objectsPath } from '../store/objects.js';
import { mountSource, pinImage } from '../store/refs/pins.js';
import { resolveRevision } from '../store/refs/revisions.js';
import type { Repository } from '../store/repository.js';
import { transact } from '../store/write/transaction.js';
import { plural, quote } from '../text.js';
import { encodeStoreImage } from './from-commit.js';
import { type MountMethod, mountComposefs } from './kernel-mount.js';

export interface MountOptions extends OperationOptions {
  /** With both of these the mount is writable, and changes go to `upperdir`. */
  upperdir?: string | undefined;
  workdir?: string | undefined;
  /** In a sealed repository the kernel checks each file's digest, unless this is false. That needs Linux 6.6. */
  requireVerity?: boolean | undefined;
}

export interface MountResult extends MountMethod {
  commit: Checksum;
  image: VerityDigest;
  target: string;
  /** Whether the kernel refuses a file that does not match the image. */
  verity: boolean;
}

/** Needs CAP_SYS_ADMIN. gc spares the commit for as long as it is mounted. */
export async function mount(
  repository: Repository,
  revision: string,
  directory: string,
  options: MountOptions = {},
): Promise<MountResult> {
  const { upperdir, workdir } = options;
  if ((upperdir === undefined) !== (workdir === undefined)) {
    throw new CfstoreError('USAGE', 'a writable mount needs both --upperdir and --workdir');
  }
  return withLock(repository, 'shared', options, async () => {
    const commit = resolveRevision(repository, revision);
    try {
      const target = existingDirectory(directory);
      const upper =
        upperdir && workdir
          ? { upperdir: existingDirectory(upperdir), workdir: existingDirectory(workdir) }
          : undefined;
      const stream = readCommitStream(repository, commit);
      // The kernel would mount an image without its files, and fail only when one is opened.
      const [present, { digest, hasAcl }] = await Promise.all([
        findObjects(repository, stream.objectRefs, null),
        ensureImage(repository, commit, stream),
      ]);
      await pin(repository, digest, commit);
      const missing = countAbsent(present);
      if (missing > 0)
        warn(options, `the content of ${plural(missing, 'file')} is missing; run "cfstore fsck --repair"`);

      const verity = repository.sealed && options.requireVerity !== false;
      const path = objectPath(repository, digest);
      const method = withDescriptor(path, 'r', (imageFd) => {
        // The kernel checks files against the image, but the image against nothing.
        if (repository.sealed && measureVerity(imageFd, path) !== digest) throw mismatchedObject(digest);
        const source = mountSource(digest);
        return mountComposefs({
          imageFd,
          hasAcl,
          objects: objectsPath(repository),
          target,
          source,
          requireVerity: verity,
          upper,
        });
      });
      return { commit, image: digest, target, verity, ...method };
    } catch (error) {
      throw withContext(explainPrivilege(error), `cannot mount ${quote(revision)}`);
    }
  });
}

/** Refuses anything but a composefs mount. Returns the directory's real path. */
export function unmount(directory: string): string {
  try {
    const target = realpathSync(directory);
    if (!topMountSource(target)?.startsWith('composefs')) {
      throw new CfstoreError(
        'NOT_FOUND',
        'no composefs image is mounted there',
        'Run "findmnt -t overlay" to list mounts.',
      );
    }
    unmountFilesystem(target, { lazy: false });
    return target;
  } catch (error) {
    const busy = isSystemError(error, 'EBUSY') ? 'Stop the programs that use it; "fuser -vm" lists them.' : undefined;
    throw withContext(explainPrivilege(error), `cannot unmount ${directory}`, busy);
  }
}

function existingDirectory(path: string): string {
  const status = ifPresent(() => statSync(path));
  if (status?.isDirectory()) return realpathSync(path);
  throw new CfstoreError(
    'NOT_FOUND',
    `${path} ${status ? 'is not a directory' : 'does not exist'}`,
    status ? undefined : 'Create it first.',
  );
}

function explainPrivilege(error: unknown): unknown {
  if (!isSystemError(error, 'EPERM')) return error;
  return new CfstoreError(
    'PERMISSION',
    'the kernel wants CAP_SYS_ADMIN, outside any user namespace',
    'Run it as root.',
    { cause: error },
  );
}

/** Older commit streams have no image, and a damaged one can be made again. */
async function ensureImage(
  repository: Repository,
  commit: Checksum,
  stream: PackedSplitstream,
): Promise<ImageHeader & { digest: VerityDigest }> {
  let digest = stream.namedRefs.get(IMAGE_REF);
  if (!digest || objectFault(repository, digest)) {
    const image = encodeStoreImage(openCommit(commit, stream, repository.algorithm), repository);
    digest = await transact(repository, async (transaction) => {
      const added = await addImage(transaction, image);
      await attachToCommit(transaction, commit, stream, IMAGE_REF, added);
      return added;
    });
  }
  const file = MappedFile.open(objectPath(repository, digest));
  try {
    return { digest, ...parseImageHeader(file.bytes) };
  } finally {
    file.close();
  }
}

/** A machine must still boot from a repository that is read-only or full. Only `cfsctl gc` needs the pin. */
async function pin(repository: Repository, image: VerityDigest, commit: Checksum): Promise<void> {
  if (repository.unknownFeatures.length > 0) return;
  try {
    await pinImage(repository, image, commit);
  } catch (error) {
    if (!isSystemError(error, 'EROFS', 'ENOSPC', 'EDQUOT')) throw error;
  }
}

function topMountSource(target: string): string | undefined {
  const unescapeOctal = (field: string): string =>
    decodeUtf8(field.replace(/\\([0-7]{3})/g, (_, digits: string) => String.fromCharCode(Number.parseInt(digits, 8))));
  const mounts = readFileSync('/proc/self/mounts', 'latin1')
    .split('\n')
    .map((line) => line.split(' '));
  return mounts.findLast(([, point = '']) => unescapeOctal(point) === target)?.[0];
}
