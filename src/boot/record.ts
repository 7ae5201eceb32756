/* What `deploy` remembers beside its boot entries: SYSROOT/state/cfstore/deployments.json. */
import { randomBytes } from 'node:crypto';
import { dirname, join } from 'node:path';
import { CfstoreError } from '../errors.js';
import { type Checksum, isDigest, type VerityDigest } from '../formats/ids.js';
import { makeDirectories, syncPath } from '../native/files.js';
import { readStateFile, replaceFile } from '../store/state.js';
import type { BootState } from './state.js';

const RECORD = 'state/cfstore/deployments.json';

/** `bls` is systemd-boot or GRUB. `extlinux` is U-Boot, which gets an extlinux.conf as well as the entries. */
export type Loader = 'bls' | 'extlinux';

/** A version that ran out of tries. It is remembered after its entry has gone, so that it is not deployed again. */
export interface Failure {
  image: VerityDigest;
  commit: Checksum | null;
  version: string | null;
  arguments: string[];
  reason: string;
}

export interface DeployRecord {
  /** Tells this disk's entries from those of another cfstore system with the same /boot. */
  id: string;
  loader: Loader;
  /** That of the newest entry there has been. */
  serial: number;
  /** The ref that was last deployed by its name. */
  ref: string | null;
  /** Those that `deploy` has prepared, and so may release. */
  images: VerityDigest[];
  pinned: VerityDigest[];
  /** Newest first. */
  failures: Failure[];
}

export function newRecord(loader: Loader): DeployRecord {
  return { id: randomBytes(4).toString('hex'), loader, serial: 0, ref: null, images: [], pinned: [], failures: [] };
}

/** Null if nothing has been deployed. */
export function readRecord(state: BootState): DeployRecord | null {
  const bytes = readStateFile(state.access(RECORD));
  if (!bytes) return null;
  try {
    const record: DeployRecord = JSON.parse(bytes.toString());
    const images = [...record.images, ...record.pinned, ...record.failures.map(({ image }) => image)];
    const isWhole = images.every((image) => isDigest(image, state.repository.algorithm));
    if (isWhole && /^[0-9a-f]{8}$/.test(record.id) && Number.isSafeInteger(record.serial)) return record;
  } catch {
    // Whatever is wrong with it, the remedy is the same.
  }
  throw new CfstoreError(
    'DAMAGED',
    `${join(state.sysroot, RECORD)} is damaged`,
    "Delete it and deploy again. The entries that are in /boot then count as another system's, and stay until you delete them.",
  );
}

/** Does nothing if it is as it was. */
export function writeRecord(state: BootState, record: DeployRecord): void {
  const [path, text] = [state.access(RECORD), `${JSON.stringify(record, null, 2)}\n`];
  const old = readStateFile(path);
  if (old?.toString() === text) return;
  makeDirectories(dirname(path), 0o700);
  replaceFile(path, text);
  if (!old) for (const parent of ['state', '.']) syncPath(state.access(`${parent}/.`));
}
