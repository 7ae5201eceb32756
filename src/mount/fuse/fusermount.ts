/* fusermount3, the setuid program through which an ordinary user mounts and unmounts. */
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { accessSync, closeSync, constants } from 'node:fs';
import { constants as osConstants } from 'node:os';
import { text } from 'node:stream/consumers';
import { CfstoreError, isSystemError } from '../../errors.js';
import { systemError } from '../../native/addon.js';
import type { KernelFlag } from '../../native/mount.js';
import { receiveDescriptor, socketPair } from '../../native/sockets.js';

/** The flags that every FUSE mount has. */
export const FUSE_FLAGS: readonly KernelFlag[] = ['ro', 'nosuid', 'nodev'];
/** The other flags that every release of fusermount3 takes. */
export const FUSERMOUNT_FLAGS: readonly KernelFlag[] = ['noexec', 'noatime', 'sync', 'dirsync'];

const PROGRAM = 'fusermount3';
const OTHER_WAYS = 'run it as root, or copy the files out with "cfstore checkout"';

function cannotRun(error: unknown): unknown {
  if (!isSystemError(error, 'ENOENT')) return error;
  const problem = `without CAP_SYS_ADMIN it takes FUSE, and there is no ${PROGRAM}`;
  return new CfstoreError('UNSUPPORTED', problem, `Install fuse3, ${OTHER_WAYS}.`);
}

function reasonIn(stderr: string): string {
  return stderr.trim().replaceAll(`${PROGRAM}: `, '').replaceAll('\n', '; ') || 'it gave no reason';
}

/** Refuses if /dev/fuse or fusermount3 is lacking. It runs early, so that a switch that cannot work keeps the old mount. */
export function checkFuse(): void {
  try {
    accessSync('/dev/fuse', constants.R_OK | constants.W_OK);
  } catch (error) {
    const isAbsent = isSystemError(error, 'ENOENT');
    const problem = isAbsent ? 'there is no /dev/fuse' : 'this user may not open /dev/fuse';
    throw new CfstoreError(
      isAbsent ? 'UNSUPPORTED' : 'PERMISSION',
      `${problem}, which FUSE needs`,
      `Have that mended, ${OTHER_WAYS}.`,
    );
  }
  const { error } = spawnSync(PROGRAM, ['--version'], { stdio: 'ignore' });
  if (error) throw cannotRun(error);
}

/** Mounts, and returns the connection to the kernel. fusermount3 stays, to unmount if this process ends first. */
export async function mountFuse(target: string, options: string[]): Promise<number> {
  const [ours, theirs] = socketPair();
  const child = spawn(PROGRAM, ['-o', [...options, 'auto_unmount'].join(','), '--', target], {
    cwd: '/',
    stdio: ['ignore', 'ignore', 'pipe', theirs],
    env: { ...process.env, _FUSE_COMMFD: '3' },
  });
  closeSync(theirs);
  await once(child, 'spawn');
  const connection = receiveDescriptor(ours);
  if (connection !== null) return connection;
  const reason = reasonIn(await text(child.stderr as NodeJS.ReadableStream));
  const remedy = `It needs a directory of this user's, and CAP_SYS_ADMIN from its setuid bit, which a unit's NoNewPrivileges= switches off. Run it as root, or use "cfstore checkout".`;
  throw new CfstoreError('PERMISSION', `${PROGRAM} refused: ${reason}`, remedy);
}

export function unmountFuse(target: string, { lazy }: { lazy: boolean }): void {
  const args = [lazy ? '-uz' : '-u', '--', target];
  const { error, status, stderr } = spawnSync(PROGRAM, args, {
    encoding: 'utf8',
    env: { ...process.env, LC_ALL: 'C' },
  });
  if (error) throw cannotRun(error);
  if (status === 0) return;
  if (stderr.includes('busy')) throw systemError(-osConstants.errno.EBUSY, 'unmount', target);
  throw new CfstoreError('PERMISSION', `${PROGRAM} refused: ${reasonIn(stderr)}`, 'Run it as the user who mounted it.');
}
