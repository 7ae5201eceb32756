/*
 * Changes to /etc that are made after a deploy. At the shutdown they are carried over like the others. If there was no
 * orderly shutdown, the new version fetches them itself, early in its first boot.
 */

import { existsSync } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import { type ByteString, decodeName, encodeUtf8, toBuffer } from '../formats/bytes.js';
import type { VerityDigest } from '../formats/ids.js';
import { type Conflict, warnOfConflicts } from '../image/changes/carry.js';
import type { LocalChange } from '../image/changes/compare.js';
import { type Entry, findEntry, isDirectory } from '../image/changes/entry.js';
import { mountInTheWay, placeEntry } from '../image/changes/write.js';
import { syncFilesystem } from '../native/files.js';
import { type OperationOptions, warn } from '../operation.js';
import { readMountTable } from '../store/in-use/table.js';
import { objectSize } from '../store/objects.js';
import type { Repository } from '../store/repository.js';
import { quote } from '../text.js';
import {
  type Carried,
  type EtcSource,
  etcOf,
  findMountedEtc,
  fingerprintsOf,
  hasBooted,
  prepareEtc,
  readCarried,
  withEtcChanges,
  writeCarried,
} from './etc.js';
import { runningImage } from './machine.js';
import { readRecord } from './record.js';
import { type BootState, changingBoot } from './state.js';

export interface EtcSync {
  /** The paths that this version took from the one before it. */
  received: string[];
  /** The images of the waiting versions that got this one's latest changes. */
  refreshed: VerityDigest[];
}

/** Does both of those. The booted system runs it by itself, at its start and at its shutdown. */
export function syncEtc(repository: Repository, options: OperationOptions = {}): Promise<EtcSync> {
  return changingBoot(repository, 'cannot carry the changes in /etc over', options, async (state) => {
    const record = readRecord(state);
    const running = runningImage(state, record);
    const result: EtcSync = {
      received: running ? await catchUp(state, running, options, { isLast: false }) : [],
      refreshed: [],
    };
    for (const image of record?.images ?? []) {
      const conflicts = running && (await refreshWaiting(state, image, etcOf(running)));
      if (!conflicts) continue;
      warnOfConflicts(conflicts, options);
      result.refreshed.push(image);
    }
    return result;
  });
}

/** Carries the changes over again, if the image got its /etc from this source and has not booted. Null if none was needed. */
export async function refreshWaiting(
  state: BootState,
  image: VerityDigest,
  source: EtcSource,
): Promise<Conflict[] | null> {
  const carried = readCarried(state, image);
  if (!carried || hasBooted(state, image) || !isDeepStrictEqual(carried.source, source)) return null;
  if (isDeepStrictEqual(withEtcChanges(state, source, fingerprintsOf), carried.changes)) return null;
  const conflicts = await prepareEtc(state, image, source, { isFollowed: true });
  await syncFilesystem(state.pathOf(image));
  return conflicts;
}

/**
 * Gives the running /etc what has changed in the one that it was made from, since the last look. Until the version is good, someone
 * may go back and mend a setting there. Returns the paths that it changed.
 */
export async function catchUp(
  state: BootState,
  image: VerityDigest,
  options: OperationOptions,
  { isLast }: { isLast: boolean },
): Promise<string[]> {
  const carried = readCarried(state, image);
  const mounted = carried && findMountedEtc(image);
  if (!carried || !mounted) return [];
  const { source } = carried;
  if (!existsSync(state.access(source.directory)) || objectSize(state.repository, source.image) === null) {
    warn(
      options,
      'the version before this one is gone, so any changes to its /etc after the deploy are not carried over',
    );
    writeCarried(state, image, null);
    return [];
  }
  const [changes, received] = withEtcChanges(
    state,
    source,
    (old) =>
      [
        fingerprintsOf(old),
        withEtcChanges(state, etcOf(image), (own) => applyLateChanges(carried, old, own, mounted, options)),
      ] as const,
  );
  if (received.length > 0) await syncFilesystem(state.pathOf(image));
  writeCarried(state, image, isLast ? null : { source, changes });
  return received;
}

function parentOf(path: string): ByteString {
  return path.slice(0, path.lastIndexOf('/')) as ByteString;
}

/** `old` is the earlier version's /etc as it was left, and `own` is the running one, which is mounted at `mounted`. */
function applyLateChanges(
  carried: Carried,
  old: LocalChange,
  own: LocalChange,
  mounted: string,
  options: OperationOptions,
): string[] {
  const [before, after, here] = [carried.changes, fingerprintsOf(old), fingerprintsOf(own)];
  const [oldRoot, oldImage, ownRoot, ownImage] = [old.entry, old.base, own.entry, own.base] as [
    Entry,
    Entry,
    Entry,
    Entry,
  ];
  const place = (path: string, entry: Entry | null): void =>
    placeEntry(toBuffer((encodeUtf8(mounted) + path) as ByteString), entry);
  /** Makes a directory that the new image has dropped. False if something else is there. */
  const makeWay = (path: ByteString): boolean => {
    const present = findEntry(ownRoot, path);
    if (present) return isDirectory(present);
    if (path in here || !makeWay(parentOf(path))) return false;
    place(path, findEntry(oldRoot, path));
    return true;
  };

  const [mounts, received] = [readMountTable(), [] as string[]];
  for (const path of [...new Set([...Object.keys(before), ...Object.keys(after)])].sort() as ByteString[]) {
    if (after[path] === before[path] || after[path] === here[path]) continue;
    // A change that was taken back gives way to the new image's file.
    const [wanted, present] = [findEntry(path in after ? oldRoot : ownImage, path), findEntry(ownRoot, path)];
    const wentWithParent = !(path in after) && !isDirectory(findEntry(ownRoot, parentOf(path)));
    if (wentWithParent || (!wanted && !present)) continue;
    const isChangedHere = path in here && here[path] !== before[path];
    // As at a deploy, a type that the new image has brought stays.
    const base = findEntry(oldImage, path);
    const isNewType = present && !(path in here) && (!base || isDirectory(base) !== isDirectory(present));
    const clashes = wanted && isNewType && isDirectory(wanted) !== isDirectory(present);
    const shown = `/etc${decodeName(path)}`;
    const isCovered = mountInTheWay(
      mounts,
      mounted,
      mounted + decodeName(path),
      isDirectory(wanted) && isDirectory(present),
    );
    if (isChangedHere || clashes || isCovered || (wanted && !makeWay(parentOf(path)))) {
      const source = `/sysroot/${carried.source.directory}`;
      warn(
        options,
        `${quote(shown)} was changed after the deploy, and differs here too; that change stays in ${source}`,
      );
    } else {
      place(path, wanted);
      received.push(shown);
    }
  }
  return received;
}
