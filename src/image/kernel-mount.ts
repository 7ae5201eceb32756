/*
 * The two mounts of composefs: the image as EROFS, and an overlay that takes file content from objects/.
 *
 * Directories are passed as /proc/self/fd/N, so no path is ever part of an option string, and a comma or
 * a colon in one is harmless.
 */
import { closeSync, constants, mkdtempSync, openSync, rmdirSync } from 'node:fs';
import { release, tmpdir } from 'node:os';
import { join } from 'node:path';
import { CfstoreError, isSystemError } from '../errors.js';
import { mountFilesystem, unmountFilesystem, withLoopDevice } from '../native/mount.js';

export interface MountRequest {
  imageFd: number;
  hasAcl: boolean;
  objects: string;
  target: string;
  /** What /proc/mounts shows as the source. */
  source: string;
  requireVerity: boolean;
  upper: { upperdir: string; workdir: string } | undefined;
}

/** Which fallbacks the kernel needed. */
export interface MountMethod {
  /** Before Linux 6.12, and on some filesystems, EROFS cannot mount a file directly. */
  loopDevice: boolean;
  /** False before Linux 6.5, where objects/ has to be an ordinary layer. */
  dataOnlyLayer: boolean;
}

export function mountComposefs(request: MountRequest): MountMethod {
  const scratch = makeMountPoint();
  try {
    const loopDevice = mountErofs(request, scratch);
    try {
      return { loopDevice, dataOnlyLayer: mountOverlay(request, scratch) };
    } finally {
      // The overlay keeps its own reference.
      unmountFilesystem(scratch, { lazy: true });
    }
  } catch (error) {
    if (!isSystemError(error, 'ENODEV')) throw error;
    const problem = 'this kernel lacks the erofs or the overlay filesystem';
    throw new CfstoreError('UNSUPPORTED', problem, 'Run "modprobe -a erofs overlay".', { cause: error });
  } finally {
    rmdirSync(scratch);
  }
}

/** Early in boot, /run is the only place that can be written. */
function makeMountPoint(): string {
  try {
    return mkdtempSync('/run/cfstore-');
  } catch {
    return mkdtempSync(join(tmpdir(), 'cfstore-'));
  }
}

function mountErofs({ imageFd, hasAcl }: MountRequest, target: string): boolean {
  const mountFrom = (source: string): void =>
    mountFilesystem({ source, target, type: 'erofs', readOnly: true, options: hasAcl ? [] : ['noacl'] });
  try {
    mountFrom(`/proc/self/fd/${imageFd}`);
    return false;
  } catch (error) {
    if (!isSystemError(error, 'ENOTBLK')) throw error;
    withLoopDevice(imageFd, mountFrom);
    return true;
  }
}

function mountOverlay({ objects, target, source, requireVerity, upper }: MountRequest, erofs: string): boolean {
  const descriptors: number[] = [];
  const pass = (directory: string): string => {
    descriptors.push(openSync(directory, constants.O_RDONLY | constants.O_DIRECTORY));
    return `/proc/self/fd/${descriptors.at(-1)}`;
  };
  try {
    const layers = [pass(erofs), pass(objects)];
    const common = ['metacopy=on', 'redirect_dir=on'];
    if (requireVerity) common.push('verity=require');
    if (upper) common.push(`upperdir=${pass(upper.upperdir)}`, `workdir=${pass(upper.workdir)}`);
    const attempt = (separator: string): boolean => {
      const options = [...common, `lowerdir=${layers.join(separator)}`];
      try {
        mountFilesystem({ source, target, type: 'overlay', readOnly: !upper, options });
        return true;
      } catch (error) {
        if (isSystemError(error, 'EINVAL')) return false;
        throw error;
      }
    };
    if (attempt('::')) return true;
    if (attempt(':')) return false;
    throw refusal(requireVerity, upper !== undefined);
  } finally {
    for (const fd of descriptors) closeSync(fd);
  }
}

/** The kernel says only EINVAL, so name the likely cause. */
function refusal(requireVerity: boolean, hasUpper: boolean): CfstoreError {
  const [major = 0, minor = 0] = release().split('.').map(Number);
  if (requireVerity && major * 1000 + minor < 6006) {
    const problem = `Linux ${release()} cannot enforce fs-verity in an overlay`;
    return new CfstoreError('UNSUPPORTED', problem, 'Use Linux 6.6 or later, or pass --no-require-verity.');
  }
  const hint = hasUpper ? '--upperdir and --workdir must be separate directories on one filesystem. ' : '';
  return new CfstoreError('SYSTEM', 'the kernel refused the overlay', `${hint}dmesg has the reason.`);
}
