/* How an image is to be mounted: as the caller asks, and otherwise as the mount that it replaces was. */
import { realpathSync, statSync } from 'node:fs';
import { CfstoreError, ifPresent, isSystemError } from '../errors.js';
import { identityOf, type MountRecord, readMountRecord } from '../store/in-use/records.js';
import { hasUpper, inspectMountPoint, isFuse, isOwnFuse, type MountEntry } from '../store/in-use/table.js';
import type { Repository } from '../store/repository.js';
import { flagsOf, type MountFlags } from './flags.js';
import type { Upper } from './kernel.js';
import { mayMount } from './unmount.js';

export interface Settings extends MountFlags {
  fuse: boolean;
  upper: Upper | undefined;
  /** Whether a file that does not match the image is refused by fs-verity. */
  verity: boolean;
}

export interface Wishes {
  upperdir?: string | undefined;
  workdir?: string | undefined;
  requireVerity?: boolean | undefined;
  fuse?: boolean | undefined;
  onDemand?: boolean | undefined;
  background?: boolean | undefined;
  fetchTimeout?: number | undefined;
  record?: string | undefined;
}

export function refuseContradictions({
  upperdir,
  workdir,
  fuse,
  onDemand,
  background,
  fetchTimeout,
  record,
}: Wishes): void {
  if (!onDemand && (background === false || fetchTimeout !== undefined || record !== undefined))
    throw new CfstoreError('USAGE', 'each of --no-background, --fetch-timeout and --record needs --on-demand');
  if ((upperdir === undefined) !== (workdir === undefined))
    throw new CfstoreError('USAGE', 'a writable mount needs both --upperdir and --workdir');
  if (fuse && upperdir !== undefined)
    throw new CfstoreError('USAGE', '--fuse is read-only, so it cannot go with --upperdir');
}

/** `replaced` has the visible mount first. Its flags are taken as they are. */
export function chooseSettings(repository: Repository, wishes: Wishes, replaced: MountEntry[]): Settings {
  const [previous] = replaced;
  const found = previous && readMountRecord(previous);
  const record = found?.repository === identityOf(repository.path) ? found : undefined;
  const upper = chooseUpper(wishes, replaced, record);
  // Another user's FUSE mount is not made again as one, since that would shut its user out.
  const fuse = wishes.fuse ?? (!upper && (!mayMount() || (previous !== undefined && isOwnFuse(previous))));
  // Only a mount that cfstore made from this repository shows that the user chose to do without the check.
  const wasUnchecked = previous && record && !isFuse(previous) && !previous.options.includes('verity=require');
  const verity = repository.sealed && (fuse || (wishes.requireVerity ?? !wasUnchecked));
  return { ...(previous ? flagsOf(previous) : { flags: [], context: null }), fuse, upper, verity };
}

/** A writable mount gives way only to one with the same upper directory, since its changes would otherwise vanish. */
function chooseUpper(wishes: Wishes, replaced: MountEntry[], record: MountRecord | undefined): Upper | undefined {
  const upperOf = (upperdir?: string | null, workdir?: string | null): Upper | undefined =>
    upperdir && workdir ? { upperdir: existingDirectory(upperdir), workdir: existingDirectory(workdir) } : undefined;
  const given = upperOf(wishes.upperdir, wishes.workdir);
  const writable = replaced.find(hasUpper);
  if (!writable) return given;
  const upper = given ?? upperOf(record?.upperPath, record?.workPath);
  if (upper && replaced.length === 1 && !wishes.fuse && identityOf(upper.upperdir) === record?.upperdir) return upper;
  throw new CfstoreError(
    'UNSUPPORTED',
    `${writable.target} is writable, and the new mount would not have its changes`,
    'Unmount it, and then mount the new image with the same --upperdir and --workdir.',
  );
}

/** The real path of a directory. A FUSE mount whose server has gone still counts as one, so that it can be replaced. */
export function existingDirectory(path: string): string {
  try {
    const status = ifPresent(() => statSync(path));
    if (status?.isDirectory()) return realpathSync(path);
    throw new CfstoreError(
      'NOT_FOUND',
      `${path} ${status ? 'is not a directory' : 'does not exist'}`,
      status ? undefined : 'Create it first.',
    );
  } catch (error) {
    if (!isSystemError(error, 'ENOTCONN', 'ECONNABORTED')) throw error;
    return inspectMountPoint(path).path;
  }
}
