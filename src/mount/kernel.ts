/*
 * The two mounts of composefs: the image as EROFS, and an overlay that takes file content from objects/.
 * Both are made detached, so nothing shows, and a kill leaves nothing, until the caller attaches the overlay.
 *
 * Directories are passed as /proc/self/fd/N, so no path is ever part of an option, and a comma or a colon in one
 * is harmless.
 */
import { closeSync, constants, openSync } from 'node:fs';
import { release } from 'node:os';
import { CfstoreError, isSystemError } from '../errors.js';
import { closing, withDescriptor } from '../native/files.js';
import { createMount, type MountCall, withLoopDevice } from '../native/mount.js';
import { type MountFlags, refuseContextWithoutSelinux } from './flags.js';

/**
 * Options that are always given, since a kernel can be built with other defaults. Equal files are hardlinks in the image, and with an
 * index, writing to one would change them all.
 */
const OVERLAY_OPTIONS = { metacopy: 'on', redirect_dir: 'on', index: 'off', nfs_export: 'off' };

export interface Upper {
  upperdir: string;
  workdir: string;
}

/** The further data layers of an on-demand mount, which on-demand/trigger.ts explains. */
export interface LazyLayers {
  /** A detached FUSE mount. */
  triggerFd: number;
  late: string;
  /** Whether the trigger hears of stored files too. */
  hearsAll: boolean;
}

export interface MountRequest extends MountFlags {
  imageFd: number;
  hasAcl: boolean;
  objects: string;
  /** What /proc/mounts shows as the source. */
  source: string;
  requireVerity: boolean;
  upper: Upper | undefined;
  lazy?: LazyLayers | undefined;
}

/** Which fallbacks the kernel needed. */
export interface MountMethod {
  /** Before Linux 6.12, and on some filesystems, EROFS cannot mount a file directly. */
  loopDevice: boolean;
  /** False before Linux 6.5, where objects/ has to be an ordinary layer. */
  dataOnlyLayer: boolean;
}

export function isKernelAtLeast(major: number, minor: number): boolean {
  const [ownMajor = 0, ownMinor = 0] = release().split('.').map(Number);
  return ownMajor > major || (ownMajor === major && ownMinor >= minor);
}

/** Makes the overlay as a detached mount. The caller attaches `fd`, and closes it. */
export function createComposefsMount(request: MountRequest): MountMethod & { fd: number } {
  try {
    for (const dataOnlyLayer of isKernelAtLeast(6, 5) ? [true] : [true, false]) {
      const erofs = createErofs(request);
      const fd = closing(erofs.fd, () => createOverlay(request, erofs.fd, dataOnlyLayer));
      if (fd !== null) return { fd, loopDevice: erofs.loopDevice, dataOnlyLayer };
    }
  } catch (error) {
    if (!isSystemError(error, 'ENODEV')) throw error;
    const problem = 'this kernel lacks the erofs or the overlay filesystem';
    throw new CfstoreError('UNSUPPORTED', problem, 'Run "modprobe -a erofs overlay".', { cause: error });
  }
  refuseContextWithoutSelinux(request);
  throw refusal(request);
}

function createErofs({ imageFd, hasAcl }: MountRequest): { fd: number; loopDevice: boolean } {
  const createFrom = (source: string): number => {
    const options: MountCall['options'] = [['source', source]];
    for (const flag of hasAcl ? ['ro'] : ['ro', 'noacl']) options.push([flag, null]);
    return createMount({ type: 'erofs', flags: ['ro'], options });
  };
  try {
    return { fd: createFrom(`/proc/self/fd/${imageFd}`), loopDevice: false };
  } catch (error) {
    if (!isSystemError(error, 'ENOTBLK')) throw error;
    return { fd: withLoopDevice(imageFd, createFrom), loopDevice: true };
  }
}

/** The overlay's descriptor, or null if the kernel does not take the options. */
function createOverlay(request: MountRequest, layerFd: number, dataOnlyLayer: boolean): number | null {
  const { objects, source, requireVerity, upper, context, lazy } = request;
  const directories: [number, string][] = [];
  const pass = (path: string): string => {
    const fd = openSync(path, constants.O_RDONLY | constants.O_DIRECTORY);
    directories.push([fd, path]);
    return `/proc/self/fd/${fd}`;
  };
  try {
    const data = [pass(objects)];
    if (lazy) {
      data.splice(lazy.hearsAll ? 0 : 1, 0, `/proc/self/fd/${lazy.triggerFd}/wait`);
      data.push(pass(lazy.late), `/proc/self/fd/${lazy.triggerFd}/fail`);
    }
    const lowerdir = [`/proc/self/fd/${layerFd}`, ...data].join(dataOnlyLayer ? '::' : ':');
    const options: MountCall['options'] = Object.entries({ source, ...OVERLAY_OPTIONS, lowerdir });
    if (requireVerity) options.push(['verity', 'require']);
    if (context) options.push(['context', context]);
    if (upper) options.push(['upperdir', pass(upper.upperdir)], ['workdir', pass(upper.workdir)]);
    const flags = upper ? request.flags : (['ro', ...request.flags] as const);
    const ownNamespace = isKernelAtLeast(6, 15)
      ? undefined
      : { layerFd, triggerFd: lazy?.triggerFd ?? -1, directories };
    return createMount({ type: 'overlay', flags, options, ownNamespace });
  } catch (error) {
    if (isSystemError(error, 'EINVAL')) return null;
    throw error;
  } finally {
    for (const [fd] of directories) closeSync(fd);
  }
}

/**
 * Whether any overlay, in any namespace or lazily unmounted, has this upper directory. With an index, the kernel refuses
 * one that is in use. Otherwise this overlay fails at the next step, for its work directory, before it has written anything.
 */
export function isUpperInUse(upperdir: string): boolean {
  return withDescriptor(upperdir, constants.O_RDONLY | constants.O_DIRECTORY, (fd) => {
    const path = `/proc/self/fd/${fd}`;
    const options = Object.entries({ index: 'on', lowerdir: path, upperdir: path, workdir: path });
    try {
      closeSync(createMount({ type: 'overlay', flags: [], options }));
      return false;
    } catch (error) {
      if (!isSystemError(error, 'EBUSY', 'EINVAL')) throw error;
      return isSystemError(error, 'EBUSY');
    }
  });
}

/** The error for an overlay that the kernel refused. It says only EINVAL, so this names the likely cause. */
function refusal({ requireVerity, upper }: MountRequest): CfstoreError {
  if (requireVerity && !isKernelAtLeast(6, 6)) {
    const problem = `Linux ${release()} cannot enforce fs-verity in an overlay`;
    return new CfstoreError('UNSUPPORTED', problem, 'Use Linux 6.6 or later, or pass --no-require-verity.');
  }
  const hint = upper ? '--upperdir and --workdir must be separate directories on one filesystem. ' : '';
  return new CfstoreError('SYSTEM', 'the kernel refused the overlay', `${hint}dmesg has the reason.`);
}
