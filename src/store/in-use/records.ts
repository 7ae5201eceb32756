/*
 * What the kernel does not keep about a mount: JSON in `/run/cfstore/DEVICE`, or under `$XDG_RUNTIME_DIR` for an ordinary
 * user. It is not in the repository, which may be read-only. A record outlives its mount until the device number is used
 * again, so it counts only beside an entry of the mount table that looks as its own did.
 */
import { accessSync, constants, readdirSync, renameSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ifPossible, ifPresent } from '../../errors.js';
import type { Checksum, VerityDigest } from '../../formats/ids.js';
import { makeDirectories } from '../../native/files.js';
import { readStateFile } from '../state.js';
import { isOwnFuse, type MountEntry } from './table.js';

const SYSTEM_FOLDER = '/run/cfstore';

export interface MountRecord {
  /** The repository and the upper directory, as `identityOf` gives them. */
  repository: string;
  upperdir: string | null;
  /** The paths of the upper and work directories. The records of 0.2.0 have neither. */
  upperPath?: string | null;
  workPath?: string | null;
  ref: string | null;
  commit: Checksum | null;
  image: VerityDigest;
  /** For an on-demand mount: its server's folder under `cfstore/on-demand/`. */
  server?: string | undefined;
}

/** Names a directory by its device and inode, which are the same by whatever path it is reached. */
export function identityOf(directory: string): string {
  const { dev, ino } = statSync(directory, { bigint: true });
  return `${dev}:${ino}`;
}

function ownFolder(): string | undefined {
  if (process.geteuid?.() === 0) return SYSTEM_FOLDER;
  return process.env.XDG_RUNTIME_DIR && join(process.env.XDG_RUNTIME_DIR, 'cfstore');
}

/** This user's folder for records and the mount lock. Undefined if it cannot be written; mounting then does without. */
export function runtimeFolder(): string | undefined {
  const folder = ownFolder();
  if (!folder) return undefined;
  return ifPossible(() => {
    makeDirectories(folder, 0o755);
    accessSync(folder, constants.W_OK);
    return folder;
  });
}

/** What ties a record to its mount. It includes the layers, which another program's mount of the image names differently. */
function appearanceOf({ type, source, options }: MountEntry): string {
  return [type, source, ...options.filter((option) => /^(lower|upper|work|data)dir/.test(option))].join(' ');
}

export function writeMountRecord(entry: MountEntry, record: MountRecord): void {
  const { device } = entry;
  const folder = runtimeFolder();
  if (!folder) return;
  ifPossible(() => {
    writeFileSync(join(folder, `${device}.new`), `${JSON.stringify({ ...record, appearance: appearanceOf(entry) })}\n`);
    renameSync(join(folder, `${device}.new`), join(folder, device));
  });
}

function readRecordFile(
  folder: string | undefined,
  device: string,
): (MountRecord & { appearance: string }) | undefined {
  try {
    return JSON.parse(String(folder && readStateFile(join(folder, device)))) ?? undefined;
  } catch {
    return undefined;
  }
}

export function readMountRecord(entry: MountEntry): MountRecord | undefined {
  const record = readRecordFile(isOwnFuse(entry) ? ownFolder() : SYSTEM_FOLDER, entry.device);
  return record?.appearance === appearanceOf(entry) ? record : undefined;
}

/** False if no mount that cfstore made since the machine started can still have this upper directory. */
export function mayHaveMount(upperdir: string): boolean {
  const [identity, devices] = [identityOf(upperdir), ifPresent(() => readdirSync(SYSTEM_FOLDER)) ?? []];
  return devices.some((device) => readRecordFile(SYSTEM_FOLDER, device)?.upperdir === identity);
}
