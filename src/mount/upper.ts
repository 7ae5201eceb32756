/*
 * The upper directory of a writable mount. It fits only the image that it was used with, so for another it is written anew.
 *
 *   WORKDIR/cfstore.image   a copy of that image, to compare with after gc has taken it from the repository
 *   WORKDIR/cfstore.upper   the new upper directory while it is written, and the old one while it is deleted
 */

import { constants, copyFileSync, readdirSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { CfstoreError, ifPossible, ifPresent, withContext } from '../errors.js';
import { ImageView } from '../formats/erofs/image-view.js';
import { OVERLAY } from '../formats/erofs/layout.js';
import { isDigest, type VerityDigest } from '../formats/ids.js';
import { carryChanges, warnOfConflicts } from '../image/changes/carry.js';
import { findChanges } from '../image/changes/compare.js';
import { type Entry, overlayRoot, shippedEntry } from '../image/changes/entry.js';
import { diskSpace, readXattrs, syncFilesystem, withDescriptor } from '../native/files.js';
import { verityDigestOfChunks } from '../native/hashing.js';
import { MappedFile } from '../native/mapping.js';
import { exchange } from '../native/mover.js';
import { setXattr } from '../native/xattrs.js';
import type { OperationOptions } from '../operation.js';
import { identityOf, mayHaveMount, readMountRecord } from '../store/in-use/records.js';
import { inspectMountPoint, isWithin, readMountTable } from '../store/in-use/table.js';
import { objectPath } from '../store/objects.js';
import type { Repository } from '../store/repository.js';
import { isUpperInUse, type Upper } from './kernel.js';

/** On the upper directory itself: the image that it was last fitted to. overlayfs hides its whole prefix. */
const FITTED_TO = Buffer.from(`${OVERLAY.prefix}cfstore.image`);
const IMAGE_COPY = 'cfstore.image';
/** The copy is left out where it would take more of the free space than this. */
const MAX_COPY_SHARE = 0.05;
/** With these from the old version, systemd would not create the new one's users or rebuild its caches. */
export const UPDATE_STAMPS: readonly string[] = ['/etc/.updated', '/var/.updated'];
/** Milliseconds. A namespace that is just being made or ended holds its copy of a mount for a moment. */
const PAUSES = [100, 400, 1500];

/** The kernel only warns of this, and then neither mount can be relied on. */
export async function refuseUpperInUse(upperdir: string, { signal }: OperationOptions): Promise<void> {
  const inUse = (by: string, remedy: string): CfstoreError =>
    new CfstoreError('UNSUPPORTED', `${upperdir} is in use by ${by}`, remedy);
  const identity = identityOf(upperdir);
  const visible = readMountTable().find((entry) => readMountRecord(entry)?.upperdir === identity);
  if (visible) throw inUse(`the mount at ${visible.target}`, 'Unmount that first.');
  // Asking the kernel leaves a complaint in its log, so it is asked only when in doubt.
  if (!mayHaveMount(upperdir)) return;
  for (let attempt = 0; isUpperInUse(upperdir); attempt++) {
    if (attempt === PAUSES.length)
      throw inUse('a mount that was lazily unmounted, or is in another namespace', 'Stop the programs that use it.');
    await setTimeout(PAUSES[attempt], undefined, { signal });
  }
}

export interface Fitting extends Upper {
  repository: Repository;
  image: VerityDigest;
  imageFd: number;
  view: ImageView;
}

/** Makes an upper directory show the same changes on this image, or throws and changes nothing. */
export async function fitUpper(fitting: Fitting, options: OperationOptions): Promise<void> {
  const { upperdir, workdir, image } = fitting;
  refuseUnlessSiblings(fitting);
  const earlier = readXattrs(upperdir)
    .find(([name]) => name.equals(FITTED_TO))?.[1]
    .toString();
  const fresh = join(workdir, 'cfstore.upper');
  rmSync(fresh, { recursive: true, force: true });
  if (earlier !== image && readdirSync(upperdir).length > 0) {
    try {
      await rewrite(fitting, earlier, fresh, options);
    } catch (error) {
      throw withContext(error, `cannot carry the changes in ${upperdir} over`);
    } finally {
      rmSync(fresh, { recursive: true, force: true });
    }
  } else if (earlier !== image) setXattr(upperdir, FITTED_TO, Buffer.from(image));
  keepImage(fitting, earlier === image);
}

function refuseUnlessSiblings({ upperdir, workdir }: Upper): void {
  const mountOf = (path: string): number | undefined => inspectMountPoint(path).holder?.id;
  if (isWithin(upperdir, workdir) || isWithin(workdir, upperdir) || mountOf(upperdir) !== mountOf(workdir))
    throw new CfstoreError('SYSTEM', '--upperdir and --workdir must be separate directories on one filesystem');
}

async function rewrite(
  fitting: Fitting,
  earlier: string | undefined,
  fresh: string,
  options: OperationOptions,
): Promise<void> {
  const { repository, upperdir, image, view } = fitting;
  const base = openEarlierImage(fitting, earlier);
  try {
    const lower = { repository, view: base ? new ImageView(base.bytes) : view, root: '' };
    // The upper directory's own mode and owner are those that the user gave it.
    const changes = { ...findChanges(overlayRoot(lower, upperdir), shippedEntry(lower), UPDATE_STAMPS), differs: true };
    const next = shippedEntry({ repository, view, root: '' }) as Entry;
    const conflicts = carryChanges(changes, next, fresh, { prefix: '', takesFiles: true, isBaseUnknown: !base });
    setXattr(fresh, FITTED_TO, Buffer.from(image));
    await syncFilesystem(fresh);
    exchange(fresh, upperdir);
    // The exchange must be on the disk before the old directory is emptied.
    await syncFilesystem(upperdir);
    warnOfConflicts(conflicts, options);
  } finally {
    base?.close();
  }
}

function openEarlierImage({ repository, workdir }: Fitting, image: string | undefined): MappedFile | null {
  if (!image || !isDigest(image, repository.algorithm)) return null;
  for (const path of [objectPath(repository, image), join(workdir, IMAGE_COPY)]) {
    const file = ifPresent(() => withDescriptor(path, 'r', (fd) => new MappedFile(fd, path)));
    if (file && verityDigestOfChunks(file.pieces(), repository.algorithm) === image) return file;
    file?.close();
  }
  return null;
}

/** A mount does without the copy, so failing to make one is no error. */
function keepImage({ workdir, imageFd }: Fitting, isSameImage: boolean): void {
  const [source, copy] = [`/proc/self/fd/${imageFd}`, join(workdir, IMAGE_COPY)];
  ifPossible(() => {
    const { size } = statSync(source);
    if (isSameImage && ifPresent(() => statSync(copy))?.size === size) return;
    rmSync(copy, { force: true });
    if (size <= MAX_COPY_SHARE * diskSpace(workdir).free) copyFileSync(source, copy, constants.COPYFILE_FICLONE);
  });
}
