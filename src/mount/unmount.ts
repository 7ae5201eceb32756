import { readFileSync } from 'node:fs';
import { CfstoreError, ifPresent, isSystemError, withContext } from '../errors.js';
import { unmountFilesystem } from '../native/mount.js';
import type { Options } from '../options/table.js';
import { inspectMountPoint, isComposefs, isFuse, type MountEntry } from '../store/in-use/table.js';
import { unmountFuse } from './fuse/fusermount.js';
import { dropUserOptions } from './utab.js';

const CAP_SYS_ADMIN = 21n;

export type UnmountOptions = Options<'unmount'>;

/** Refuses anything but a composefs mount. Returns the directory's real path. */
export function unmount(directory: string, { lazy = false }: UnmountOptions = {}): string {
  try {
    const [top] = inspectMountPoint(directory).stack;
    if (!top || !isComposefs(top))
      throw new CfstoreError(
        'NOT_FOUND',
        'no composefs image is mounted there',
        'Run "cfstore status" to list mounts.',
      );
    detach(top, { lazy });
    dropUserOptions(top.target);
    return top.target;
  } catch (error) {
    const busy = 'Stop the programs that use it, which "fuser -vm" lists, or pass --lazy.';
    throw withContext(
      explainPrivilege(error),
      `cannot unmount ${directory}`,
      isSystemError(error, 'EBUSY') ? busy : undefined,
    );
  }
}

export function detach(entry: MountEntry, options: { lazy: boolean }): void {
  if (isFuse(entry) && !mayMount()) unmountFuse(entry.target, options);
  else unmountFilesystem(entry.target, options);
}

/** Whether this process may mount by the kernel. EROFS cannot be mounted from inside a user namespace, whatever the capabilities there. */
export function mayMount(): boolean {
  const capabilities = /^CapEff:\s*(\w+)/m.exec(readFileSync('/proc/self/status', 'latin1'))?.[1] ?? '0';
  const users = ifPresent(() => readFileSync('/proc/self/uid_map', 'latin1'));
  return (
    ((BigInt(`0x${capabilities}`) >> CAP_SYS_ADMIN) & 1n) === 1n && (!users || /^\s*0\s+0\s+4294967295\s*$/.test(users))
  );
}

export function lacksPrivilege(cause?: unknown): CfstoreError {
  const problem = 'the kernel wants CAP_SYS_ADMIN, outside any user namespace';
  return new CfstoreError('PERMISSION', problem, 'Run it as root.', { cause });
}

export function explainPrivilege(error: unknown): unknown {
  return isSystemError(error, 'EPERM') ? lacksPrivilege(error) : error;
}
