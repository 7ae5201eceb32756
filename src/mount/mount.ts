import { closeSync, realpathSync, statSync } from 'node:fs';
import { CfstoreError, ifPresent, isSystemError, withContext } from '../errors.js';
import { ImageView } from '../formats/erofs/image-view.js';
import { parseImageHeader } from '../formats/erofs/reader.js';
import type { Checksum, VerityDigest } from '../formats/ids.js';
import { closing } from '../native/files.js';
import { MappedFile } from '../native/mapping.js';
import { warn } from '../operation.js';
import type { Options } from '../options/table.js';
import { pinImage } from '../store/in-use/pins.js';
import { identityOf, writeMountRecord } from '../store/in-use/records.js';
import { hasUpper, imageOfSource, inspectMountPoint, type MountEntry, mountSource } from '../store/in-use/table.js';
import { withLock } from '../store/lock.js';
import type { Repository } from '../store/repository.js';
import { quote } from '../text.js';
import { flagsOf, type MountFlags, parseMountFlags, refuseContextWithoutSelinux } from './flags.js';
import { startFuseServer } from './fuse/launch.js';
import { createComposefsMount, type MountMethod, type Upper } from './kernel.js';
import { attachInPlaceOf, imagesMountedAt, refuseInnerMounts, withMountLock } from './placement.js';
import { isUnwritable, type OpenImage, openImage } from './prepare.js';
import { detach, explainPrivilege, lacksPrivilege, mayMount } from './unmount.js';
import { fitUpper, refuseUpperInUse } from './upper.js';

export type MountOptions = Options<'mount'>;

export interface MountResult<Commit = Checksum> extends MountMethod {
  commit: Commit;
  image: VerityDigest;
  target: string;
  /** Whether the kernel refuses a file that does not match the image. */
  verity: boolean;
  fuse: boolean;
  /** The image that was there before, and whether the place was never without one. */
  replaced: { image: string | null; atomic: boolean } | null;
}

interface Mounting extends OpenImage {
  repository: Repository;
  target: string;
  upper: Upper | undefined;
  flags: MountFlags;
  replaced: MountEntry[];
  options: MountOptions;
}

type Outcome = MountMethod & { verity: boolean; atomic: boolean };

/** gc spares what is mounted. An image that no commit has can be named too, and then `commit` is null. */
export function mount(
  repository: Repository,
  image: VerityDigest,
  directory: string,
  options?: MountOptions,
): Promise<MountResult<Checksum | null>>;
export function mount(
  repository: Repository,
  revision: string,
  directory: string,
  options?: MountOptions,
): Promise<MountResult>;
export async function mount(
  repository: Repository,
  revision: string,
  directory: string,
  options: MountOptions = {},
): Promise<MountResult<Checksum | null>> {
  const { upperdir, workdir, fuse = upperdir === undefined && !mayMount() } = options;
  if ((upperdir === undefined) !== (workdir === undefined))
    throw new CfstoreError('USAGE', 'a writable mount needs both --upperdir and --workdir');
  if (fuse && upperdir !== undefined)
    throw new CfstoreError('USAGE', '--fuse is read-only, so it cannot go with --upperdir');
  const givenFlags = options.options && parseMountFlags(options.options);

  return withLock(repository, 'shared', options, async () => {
    const opened = await openImage(repository, revision, options);
    try {
      const target = existingDirectory(directory);
      const upper =
        upperdir && workdir
          ? { upperdir: existingDirectory(upperdir), workdir: existingDirectory(workdir) }
          : undefined;
      await pin(repository, opened);
      return await withMountLock(options, async () => {
        const replaced = findReplaced(target, options);
        const flags = givenFlags ?? (replaced[0] ? flagsOf(replaced[0]) : parseMountFlags([]));
        const mounting = { ...opened, repository, target, upper, flags, replaced, options };
        const { atomic, ...outcome } = await (fuse ? mountByFuse(mounting) : mountByKernel(mounting));
        record(mounting);
        const before = replaced[0] ? { image: imageOfSource(replaced[0].source) ?? null, atomic } : null;
        return { commit: opened.commit, image: opened.image, target, ...outcome, fuse, replaced: before };
      });
    } catch (error) {
      throw withContext(explainPrivilege(error), `cannot mount ${quote(revision)}`);
    } finally {
      closeSync(opened.fd);
    }
  });
}

function findReplaced(target: string, options: MountOptions): MountEntry[] {
  const present = imagesMountedAt(target);
  if (options.replace) {
    refuseInnerMounts(target, present);
    // Its changes would vanish, and its upper directory cannot serve two mounts at once.
    if (present.some(hasUpper)) {
      const remedy = 'Unmount it, and then mount the new image with the same --upperdir and --workdir.';
      throw new CfstoreError('UNSUPPORTED', `${target} is writable, so it cannot be switched in place`, remedy);
    }
    return present;
  }
  if (present.length > 0)
    warn(options, `${target} already has an image, which stays beneath this one; --replace switches it`);
  return [];
}

async function mountByKernel(mounting: Mounting): Promise<Outcome> {
  const { repository, image, fd: imageFd, target, upper, flags, replaced, options } = mounting;
  if (!mayMount()) throw lacksPrivilege();
  const verity = repository.sealed && options.requireVerity !== false;
  return closing(new MappedFile(imageFd, image), async (file) => {
    const { hasAcl } = parseImageHeader(file.bytes);
    if (upper) {
      await refuseUpperInUse(upper.upperdir, options);
      await fitUpper({ ...upper, repository, image, imageFd, view: new ImageView(file.bytes) }, options);
    }
    // Not `objectsPath`: a layer has to be on an attached mount, which the way into a read-only /sysroot is not.
    const objects = `${repository.path}/objects`;
    const request = { ...flags, imageFd, hasAcl, objects, source: mountSource(image), requireVerity: verity, upper };
    const { fd, ...method } = createComposefsMount(request);
    return { verity, ...method, atomic: closing(fd, () => attachInPlaceOf(replaced, fd, target, options)) };
  });
}

async function mountByFuse({ repository, image, fd, target, flags, replaced, options }: Mounting): Promise<Outcome> {
  const removeReplaced = (): void => {
    for (const entry of replaced) detach(entry, { lazy: true });
    if (replaced.length > 0) warn(options, `${target} is empty for a moment: FUSE cannot switch in place`);
  };
  refuseContextWithoutSelinux(flags);
  await startFuseServer({ repository, image, target, ...flags }, fd, removeReplaced);
  return { verity: repository.sealed, loopDevice: false, dataOnlyLayer: false, atomic: false };
}

function record({ repository, ref, commit, image, target, upper }: Mounting): void {
  const [entry] = imagesMountedAt(target);
  const upperdir = upper ? identityOf(upper.upperdir) : null;
  const upperPath = upper?.upperdir ?? null;
  if (entry)
    writeMountRecord(entry, { repository: identityOf(repository.path), upperdir, upperPath, ref, commit, image });
}

/** A FUSE mount whose server has gone still counts, so that it can be replaced. */
function existingDirectory(path: string): string {
  try {
    const status = ifPresent(() => statSync(path));
    if (status?.isDirectory()) return realpathSync(path);
    throw new CfstoreError(
      'NOT_FOUND',
      `${path} ${status ? 'is not a directory' : 'does not exist'}`,
      status ? undefined : 'Create it first.',
    );
  } catch (error) {
    if (!isSystemError(error, 'ENOTCONN')) throw error;
    return inspectMountPoint(path).path;
  }
}

/** A machine must still boot from a repository that is read-only or full. Only `cfsctl gc` needs the pin. */
async function pin(repository: Repository, { image, commit }: OpenImage): Promise<void> {
  try {
    await pinImage(repository, image, commit);
  } catch (error) {
    if (!isUnwritable(error)) throw error;
  }
}
