/*
 * Each version's /etc: an overlay on the image's, in SYSROOT/state/deploy/IMAGE/etc.
 *
 *   upper/, work/   the overlay's own
 *   fitted          says that upper/ has the mode, owner and xattrs of the image's /etc; 0.2.0 made it plain
 *   carried.json    until the version is good: where its changes came from, and what each was then
 */
import { existsSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { CfstoreError } from '../errors.js';
import type { ByteString } from '../formats/bytes.js';
import { ImageView } from '../formats/erofs/image-view.js';
import type { VerityDigest } from '../formats/ids.js';
import { S_IFDIR } from '../formats/inode.js';
import { type Conflict, carryChanges } from '../image/changes/carry.js';
import { eachChange, findChanges, type LocalChange } from '../image/changes/compare.js';
import {
  childrenOf,
  type Entry,
  fingerprintOf,
  isDirectory,
  overlayRoot,
  shippedEntry,
} from '../image/changes/entry.js';
import { lacksPrivilege, mayMount } from '../mount/unmount.js';
import { makeDirectories, syncFilesystem } from '../native/files.js';
import { exchange } from '../native/mover.js';
import { hasUpper, mountSource, readMountTable } from '../store/in-use/table.js';
import { withObject } from '../store/objects.js';
import type { Repository } from '../store/repository.js';
import { readStateFile, replaceFile } from '../store/state.js';
import { BootState } from './state.js';

/** With the old version's stamp in /etc or /var, systemd would not create the new one's users or rebuild its caches. */
const UPDATE_STAMP = '.updated' as ByteString;
const CARRIED = 'carried.json';

/** A machine's /etc, and the image that it started from. */
export interface EtcSource {
  image: VerityDigest;
  /** From the top of the disk. */
  directory: string;
  /** True for `ostree admin`'s, which is a whole copy and not an upper directory. */
  isComplete: boolean;
}

export interface Carried {
  source: EtcSource;
  /** A fingerprint for each changed path. */
  changes: Record<string, string>;
}

export function etcOf(image: VerityDigest): EtcSource {
  return { image, directory: BootState.directoryOf(image, 'etc/upper'), isComplete: false };
}

/** Lends `use` the image's /etc. OSTree keeps that in /usr/etc; setup-root/main.c has the same rule. */
export function withShippedEtc<T>(repository: Repository, image: VerityDigest, use: (etc: Entry) => T): T {
  return withObject(repository, image, (bytes) => {
    const view = new ImageView(bytes);
    const [etc, usrEtc] = ['/etc', '/usr/etc'].map((root) => shippedEntry({ repository, view, root }));
    const shipped = childrenOf(etc ?? null).size === 0 && isDirectory(usrEtc) ? usrEtc : etc;
    if (!shipped) throw new CfstoreError('UNSUPPORTED', `image ${image} has neither /etc nor /usr/etc`);
    return use(shipped);
  });
}

/** Lends `use` what has been changed in a version's /etc. */
export function withEtcChanges<T>(state: BootState, source: EtcSource, use: (changes: LocalChange) => T): T {
  // Without the privilege, the kernel hides the marks that say what was deleted or renamed.
  if (!source.isComplete && hasBooted(state, source.image) && !mayMount()) throw lacksPrivilege();
  const directory = state.access(source.directory);
  return withShippedEtc(state.repository, source.image, (base) => {
    const root = overlayRoot(base.lower, directory, source);
    const changes = findChanges(root, base, [`/${UPDATE_STAMP}`]);
    const isPlain = root.mode === (S_IFDIR | 0o755) && root.uid === (process.geteuid?.() ?? 0);
    const isUnfitted = !source.isComplete && !existsSync(join(dirname(directory), 'fitted'));
    return use(isPlain && isUnfitted ? { ...changes, differs: false } : changes);
  });
}

export function fingerprintsOf(changes: LocalChange): Carried['changes'] {
  return Object.fromEntries(
    [...eachChange(changes)].map(({ path, entry }) => [path, entry ? fingerprintOf(entry) : 'deleted']),
  );
}

/** The kernel makes a directory in `work/` when it first mounts the overlay. */
export function hasBooted(state: BootState, image: VerityDigest): boolean {
  return existsSync(state.pathOf(image, 'etc/work/work'));
}

/** Where the image's /etc is mounted. composefs-setup-root's options do not show its directories, but then the root does. */
export function findMountedEtc(image: VerityDigest): string | undefined {
  const table = readMountTable();
  const isRoot = table.some(({ target, source }) => target === '/' && source === mountSource(image));
  const isOwn = (option: string): boolean => option.startsWith('upperdir=') && option.endsWith(etcOf(image).directory);
  const overlays = table.filter(hasUpper);
  return (
    overlays.find(({ target }) => isRoot && target === '/etc') ??
    overlays.findLast(({ options }) => options.some(isOwn))
  )?.target;
}

export function readCarried(state: BootState, image: VerityDigest): Carried | null {
  try {
    const carried: Carried = JSON.parse(String(readStateFile(state.pathOf(image, 'etc', CARRIED))));
    return carried.changes && typeof carried.source.directory === 'string' ? carried : null;
  } catch {
    return null;
  }
}

export function writeCarried(state: BootState, image: VerityDigest, carried: Carried | null): void {
  const path = state.pathOf(image, 'etc', CARRIED);
  if (carried) replaceFile(path, JSON.stringify(carried));
  else rmSync(path, { force: true });
}

export interface EtcOptions {
  /** Only finds the conflicts. */
  dryRun?: boolean;
  /** Notes what was carried, so that later changes can follow. */
  isFollowed?: boolean;
}

/** Gives the image the source's changes to /etc, or else none. Returns null if it carried none over. */
export async function prepareEtc(
  state: BootState,
  image: VerityDigest,
  source: EtcSource | null,
  { dryRun = false, isFollowed = false }: EtcOptions = {},
): Promise<Conflict[] | null> {
  const etc = state.pathOf(image, 'etc');
  const isOwn = source?.directory === etcOf(image).directory;
  const from = source && !isOwn && existsSync(state.access(source.directory)) ? source : null;
  if (!from && (dryRun || existsSync(etc))) return null;

  const fresh = `${etc}.new`;
  if (!dryRun) {
    rmSync(fresh, { recursive: true, force: true });
    makeDirectories(join(fresh, 'work'), 0o700);
  }
  const conflicts = withShippedEtc(state.repository, image, (next) => {
    const write = (changes: LocalChange): Conflict[] => {
      // Before the copy, so that a file that changes during it is noticed the next time.
      if (from && isFollowed && !dryRun)
        writeFileSync(join(fresh, CARRIED), JSON.stringify({ source: from, changes: fingerprintsOf(changes) }));
      const upper = dryRun ? null : join(fresh, 'upper');
      return carryChanges(withoutStamp(changes, next), next, upper, { prefix: '/etc', takesFiles: false });
    };
    return from ? withEtcChanges(state, from, write) : write(findChanges(next, next));
  });
  if (dryRun) return conflicts;

  writeFileSync(join(fresh, 'fitted'), '');
  rmSync(state.pathOf(image, 'var', UPDATE_STAMP), { force: true });
  await syncFilesystem(fresh);
  replaceEtc(state, image, fresh);
  return from && conflicts;
}

/** An image may have been made from a system that had booted, and then ships a stamp of its own. */
function withoutStamp(changes: LocalChange, next: Entry): LocalChange {
  const stamp = findChanges(null, childrenOf(next).get(UPDATE_STAMP) ?? null, [], `/${UPDATE_STAMP}`);
  return { ...changes, children: [...changes.children, stamp] };
}

function replaceEtc(state: BootState, image: VerityDigest, fresh: string): void {
  const etc = state.pathOf(image, 'etc');
  if (!existsSync(etc)) {
    renameSync(fresh, etc);
    return;
  }
  // One that only ever held a copy must not push out one that a running system has used.
  const isMereCopy = readCarried(state, image) !== null && !hasBooted(state, image);
  exchange(fresh, etc);
  rmSync(isMereCopy ? fresh : `${etc}.previous`, { recursive: true, force: true });
  if (!isMereCopy) renameSync(fresh, `${etc}.previous`);
}
