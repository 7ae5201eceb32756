/* `changes`: what this machine has changed in /etc or in a writable mount, and taking a change back. */

import { realpathSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { CfstoreError, ifPresent, withContext } from '../errors.js';
import { type ByteString, decodeName, encodeUtf8, toBuffer } from '../formats/bytes.js';
import { ImageView } from '../formats/erofs/image-view.js';
import type { VerityDigest } from '../formats/ids.js';
import { eachChange, findChanges, type LocalChange } from '../image/changes/compare.js';
import { type Entry, isDirectory, overlayRoot, shippedEntry } from '../image/changes/entry.js';
import { mountInTheWay, placeEntry } from '../image/changes/write.js';
import { lacksPrivilege, mayMount } from '../mount/unmount.js';
import { UPDATE_STAMPS } from '../mount/upper.js';
import type { OperationOptions } from '../operation.js';
import { listMounts } from '../store/in-use/list.js';
import { isWithin, readMountTable } from '../store/in-use/table.js';
import { withLock } from '../store/lock.js';
import { withObject } from '../store/objects.js';
import type { Repository } from '../store/repository.js';
import { quote } from '../text.js';
import { etcOf, findMountedEtc, withEtcChanges } from './etc.js';
import { runningImage } from './machine.js';
import { readRecord } from './record.js';
import { BootState } from './state.js';

export interface LocalChanges {
  /** The image that they are compared with. */
  image: VerityDigest;
  /** Each directory before its content. A directory that was deleted is one change. */
  changes: { path: string; kind: 'added' | 'modified' | 'deleted' }[];
}

/** A writable overlay on an image of the repository. */
interface Writable {
  image: VerityDigest;
  target: string;
  /** False for a booted /etc that this process does not see, as in a chroot. */
  isMounted: boolean;
  withChanges<T>(use: (root: LocalChange) => T): T;
}

/** The changes at or below a path in the booted /etc or in a writable mount. */
export function listChanges(
  repository: Repository,
  path = '/etc',
  options: OperationOptions = {},
): Promise<LocalChanges> {
  return withChangesAt(repository, path, options, 'cannot list the changes in', (writable, changes) =>
    report(writable, changes),
  );
}

/** Makes a path, and all below it, as the image has it. It then follows later images again. Returns what was dropped. */
export function dropChanges(
  repository: Repository,
  path: string,
  options: OperationOptions = {},
): Promise<LocalChanges> {
  return withChangesAt(repository, path, options, 'cannot drop the changes in', (writable, changes, above) => {
    if (!writable.isMounted)
      throw new CfstoreError(
        'NOT_FOUND',
        "the booted version's /etc is not mounted here",
        'Run it outside the chroot or container.',
      );
    if (above) {
      const parent = quote(writable.target + decodeName(above.path));
      throw new CfstoreError(
        'UNSUPPORTED',
        `${parent} was deleted or replaced as a whole`,
        `Drop the change to ${parent}.`,
      );
    }
    if (changes.length === 0)
      throw new CfstoreError('NOT_FOUND', 'it is as the image has it', 'Run "cfstore changes" to see what is not.');
    refuseMountsInTheWay(writable, changes);
    let replaced: string | undefined;
    for (const { path: changed, entry, base } of changes) {
      if (replaced !== undefined && changed.startsWith(`${replaced}/`)) continue;
      placeEntry(toBuffer((encodeUtf8(writable.target) + changed) as ByteString), base);
      if (!(isDirectory(entry) && isDirectory(base))) replaced = changed;
    }
    return report(writable, changes);
  });
}

function refuseMountsInTheWay({ target }: Writable, changes: LocalChange[]): void {
  const mounts = readMountTable();
  for (const { path, entry, base } of changes) {
    const other = mountInTheWay(mounts, target, target + decodeName(path), isDirectory(entry) && isDirectory(base));
    if (other)
      throw new CfstoreError('UNSUPPORTED', `another filesystem is mounted on ${quote(other)}`, 'Unmount it first.');
  }
}

function report({ image, target }: Writable, changes: LocalChange[]): LocalChanges {
  const kindOf = ({ entry, base }: LocalChange): LocalChanges['changes'][number]['kind'] =>
    entry ? (base ? 'modified' : 'added') : 'deleted';
  return {
    image,
    changes: changes.map((change) => ({ path: target + decodeName(change.path), kind: kindOf(change) })),
  };
}

/** `above` is the change that took away a directory on the way to the path, if one did. */
function withChangesAt(
  repository: Repository,
  given: string,
  options: OperationOptions,
  action: string,
  use: (writable: Writable, changes: LocalChange[], above: LocalChange | undefined) => LocalChanges,
): Promise<LocalChanges> {
  return withLock(repository, 'shared', options, () => {
    const path = withRealParents(resolve(given));
    const writable = findWritable(repository, path);
    const inner = encodeUtf8(path.slice(writable.target.length));
    return writable.withChanges((root) => {
      const all = [...eachChange(root)];
      const above = all.find(
        (change) => inner.startsWith(`${change.path}/`) && isDirectory(change.base) && !isDirectory(change.entry),
      );
      return use(
        writable,
        all.filter((change) => isWithin(change.path, inner)),
        above,
      );
    });
  }).catch((error) => Promise.reject(withContext(error, `${action} ${quote(given)}`)));
}

/** The last name may be a symlink that is itself the change, or may have been deleted. */
function withRealParents(path: string): string {
  const parent = dirname(path);
  return parent === path
    ? path
    : join(ifPresent(() => realpathSync(parent)) ?? withRealParents(parent), basename(path));
}

function findWritable(repository: Repository, path: string): Writable {
  const candidates = listMounts(repository).flatMap(({ entry, image, record }): Writable[] => {
    const upper = record?.upperPath;
    if (!upper) return [];
    const withChanges = <T>(use: (root: LocalChange) => T): T =>
      withObject(repository, image, (bytes) => {
        if (!mayMount()) throw lacksPrivilege();
        const lower = { repository, view: new ImageView(bytes), root: '' };
        return use({
          ...findChanges(overlayRoot(lower, upper), shippedEntry(lower) as Entry, UPDATE_STAMPS),
          differs: false,
        });
      });
    return [{ image, target: entry.target, isMounted: true, withChanges }];
  });
  const state = BootState.of(repository);
  const image = state && runningImage(state, readRecord(state));
  if (image) {
    const mounted = findMountedEtc(image);
    const withChanges = <T>(use: (root: LocalChange) => T): T => withEtcChanges(state, etcOf(image), use);
    candidates.push({ image, target: mounted ?? '/etc', isMounted: mounted !== undefined, withChanges });
  }
  const [innermost] = candidates
    .filter(({ target }) => isWithin(path, target))
    .reverse()
    .sort((a, b) => b.target.length - a.target.length);
  if (innermost) return innermost;
  throw new CfstoreError(
    'NOT_FOUND',
    `it is neither in an /etc that has booted from ${repository.path} nor in a writable mount of it`,
    'Run "cfstore status" to list the mounts.',
  );
}
