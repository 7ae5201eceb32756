import { closeSync } from 'node:fs';
import { problemOf, withContext } from '../errors.js';
import { ImageView } from '../formats/erofs/image-view.js';
import { parseImageHeader } from '../formats/erofs/reader.js';
import type { Checksum, VerityDigest } from '../formats/ids.js';
import { closing } from '../native/files.js';
import { MappedFile } from '../native/mapping.js';
import { remount, setPropagation } from '../native/mount.js';
import { type OperationOptions, warn } from '../operation.js';
import type { Options } from '../options/table.js';
import { pinImage } from '../store/in-use/pins.js';
import { identityOf, type MountRecord, readMountRecord, writeMountRecord } from '../store/in-use/records.js';
import { hasUpper, imageOfSource, type MountEntry, mountSource } from '../store/in-use/table.js';
import { withLock } from '../store/lock.js';
import type { Progress } from '../store/pending.js';
import type { Repository } from '../store/repository.js';
import { quote } from '../text.js';
import { flagsOf, type MountFlags, parseRestrictions, refuseContextWithoutSelinux, withRestrictions } from './flags.js';
import { FUSE_FLAGS, FUSERMOUNT_FLAGS } from './fuse/fusermount.js';
import { startFuseServer } from './fuse/launch.js';
import { createComposefsMount, type MountMethod } from './kernel.js';
import {
  attachInPlaceOf,
  findReplaced,
  imagesMountedAt,
  refusePlaceForFuse,
  releaseWritable,
  withMountLock,
} from './placement.js';
import { isUnwritable, type OpenImage, openImage } from './prepare.js';
import { chooseSettings, existingDirectory, refuseContradictions, type Settings } from './settings.js';
import { detach, explainPrivilege, lacksPrivilege, mayMount } from './unmount.js';
import { fitUpper, refuseUpperInUse } from './upper.js';
import { moveUserOptions } from './utab.js';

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
  /** Set if it was mounted on demand: how much was there then. */
  onDemand?: Progress;
}

interface Mounting extends OpenImage, Settings {
  repository: Repository;
  target: string;
  /** The mounts that must give way, the visible one first. */
  replaced: MountEntry[];
  options: OperationOptions;
}

type Outcome = MountMethod & { atomic: boolean };

/** Mounts a revision's image, which gc then spares. An image that no commit has can be named too, and then `commit` is null. */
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
  refuseContradictions(options);
  const given = options.options && parseRestrictions(options.options);
  return mountWithFlags(repository, revision, directory, options, (kept) =>
    given ? withRestrictions(kept, given) : kept,
  );
}

/** As `mount`, with any flags. `chooseFlags` is given those of the mount that is replaced. */
export async function mountWithFlags(
  repository: Repository,
  revision: string,
  directory: string,
  options: MountOptions,
  chooseFlags: (kept: MountFlags) => MountFlags,
): Promise<MountResult<Checksum | null>> {
  const opened = (image: OpenImage, chosen: MountOptions): Promise<MountResult<Checksum | null>> =>
    mountOpened(repository, image, revision, directory, chosen, chooseFlags);
  const stored = (name: string, chosen: MountOptions): Promise<MountResult<Checksum | null>> =>
    withLock(repository, 'shared', chosen, async () => opened(await openImage(repository, name, chosen), chosen));
  if (!options.onDemand) return stored(revision, options);
  const { mountOnDemand } = await import('./on-demand/mount.js');
  return mountOnDemand(repository, revision, directory, options, { stored, opened });
}

/** The caller holds the lock. The image is closed afterwards. */
async function mountOpened(
  repository: Repository,
  opened: OpenImage,
  revision: string,
  directory: string,
  options: MountOptions,
  chooseFlags: (kept: MountFlags) => MountFlags,
): Promise<MountResult<Checksum | null>> {
  try {
    const target = existingDirectory(directory);
    if (!opened.lazy) await pin(repository, opened);
    return await withMountLock(options, async () => {
      const replaced = findReplaced(target, options.replace ?? false);
      const { fuse, upper, verity, ...kept } = chooseSettings(repository, options, replaced);
      if (fuse) refusePlaceForFuse(target, replaced);
      if (imagesMountedAt(target).length > replaced.length)
        warn(options, `${target} already has an image, which stays beneath this one; --replace switches it`);
      const mounting = {
        ...opened,
        ...chooseFlags(kept),
        fuse,
        upper,
        verity,
        repository,
        target,
        replaced,
        options,
      };
      const [previous] = replaced;
      const { atomic, ...method } = await (previous && hasUpper(previous)
        ? switchWritable(mounting, previous)
        : place(mounting, previous));
      const before = previous ? { image: imageOfSource(previous.source) ?? null, atomic } : null;
      return { commit: opened.commit, image: opened.image, target, verity, ...method, fuse, replaced: before };
    });
  } catch (error) {
    throw withContext(explainPrivilege(error), `cannot mount ${quote(revision)}`);
  } finally {
    closeSync(opened.fd);
  }
}

/** Mounts and records the image, and gives it the propagation and the userspace options that `previous` had. */
async function place(mounting: Mounting, previous: MountEntry | undefined): Promise<Outcome> {
  const { repository, ref, commit, image, target, upper } = mounting;
  const outcome = await (mounting.fuse ? mountByFuse(mounting) : mountByKernel(mounting));
  const [entry] = imagesMountedAt(target);
  if (!entry) return outcome;
  const paths = { upperPath: upper?.upperdir ?? null, workPath: upper?.workdir ?? null };
  const upperdir = upper ? identityOf(upper.upperdir) : null;
  writeMountRecord(entry, {
    repository: identityOf(repository.path),
    upperdir,
    ...paths,
    ref,
    commit,
    image,
    server: mounting.lazy?.server,
  });
  if (previous && mayMount()) {
    // The propagation is set last, since the old mount's copies in other namespaces go by way of the new one's peers.
    if (entry.propagation !== previous.propagation) setPropagation(target, previous.propagation);
    moveUserOptions(target, entry.source);
  }
  return outcome;
}

/** An upper directory serves one mount at a time, so the old mount goes first. It comes back if the new one fails. */
async function switchWritable(mounting: Mounting, previous: MountEntry): Promise<Outcome> {
  const { repository, target, options } = mounting;
  // `chooseSettings` has refused a writable mount that has no record.
  const { ref, commit, image, upperPath, workPath } = readMountRecord(previous) as MountRecord;
  releaseWritable(previous);
  try {
    const outcome = await place({ ...mounting, replaced: [] }, previous);
    warn(options, `${target} was empty for a moment: a writable mount cannot be switched in place`);
    return { ...outcome, atomic: false };
  } catch (error) {
    const unabortable = { onEvent: options.onEvent };
    try {
      const old = await openImage(repository, commit ?? image, unabortable);
      const upper = upperPath && workPath ? { upperdir: upperPath, workdir: workPath } : mounting.upper;
      const settings = { ...flagsOf(previous), upper, verity: previous.options.includes('verity=require') };
      const again = { ...mounting, ...old, ...settings, ref, lazy: undefined, replaced: [], options: unabortable };
      await closing(old.fd, () => place(again, previous));
    } catch (failure) {
      warn(options, `${target} is left unmounted, with its changes in the upper directory: ${problemOf(failure)}`);
    }
    throw error;
  }
}

async function mountByKernel(mounting: Mounting): Promise<Outcome> {
  const { repository, image, fd: imageFd, target, upper, flags, context, verity, replaced, options } = mounting;
  if (!mayMount()) throw lacksPrivilege();
  return closing(new MappedFile(imageFd, image), async (file) => {
    const { hasAcl } = parseImageHeader(file.bytes);
    if (upper) {
      await refuseUpperInUse(upper.upperdir, options);
      await fitUpper({ ...upper, repository, image, imageFd, view: new ImageView(file.bytes) }, options);
    }
    // Not `objectsPath`: a layer has to be on an attached mount, which the way into a read-only /sysroot is not.
    const objects = `${repository.path}/objects`;
    const request = {
      flags,
      context,
      imageFd,
      hasAcl,
      objects,
      source: mountSource(image),
      requireVerity: verity,
      upper,
      lazy: mounting.lazy,
    };
    const { fd, ...method } = createComposefsMount(request);
    return { ...method, atomic: closing(fd, () => attachInPlaceOf(replaced, fd, target, options)) };
  });
}

async function mountByFuse(mounting: Mounting): Promise<Outcome> {
  const { repository, image, fd, target, flags, context, replaced, options } = mounting;
  const removeReplaced = (): void => {
    // fusermount3 may have cleared a dead mount away while the new server started.
    const remaining = imagesMountedAt(target).filter(({ id }) => replaced.some((entry) => entry.id === id));
    for (const entry of remaining) detach(entry, { lazy: true });
    if (replaced.length > 0) warn(options, `${target} is empty for a moment: FUSE cannot switch in place`);
  };
  refuseContextWithoutSelinux(mounting);
  await startFuseServer({ repository, image, target, flags, context }, fd, removeReplaced);
  const unset = flags.filter((flag) => !FUSE_FLAGS.includes(flag) && !FUSERMOUNT_FLAGS.includes(flag));
  if (unset.length > 0 && mayMount()) remount(target, [...FUSE_FLAGS, ...flags]);
  else if (unset.length > 0) warn(options, `${target} is mounted without ${unset.join(', ')}, which only root can set`);
  return { loopDevice: false, dataOnlyLayer: false, atomic: false };
}

/** Pins the image if the repository takes writes. Only `cfsctl gc` needs the pin, and a full disk must not stop a mount. */
async function pin(repository: Repository, { image, commit }: OpenImage): Promise<void> {
  try {
    await pinImage(repository, image, commit);
  } catch (error) {
    if (!isUnwritable(error)) throw error;
  }
}
