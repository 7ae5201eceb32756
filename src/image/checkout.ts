import {
  chmodSync,
  constants,
  copyFileSync,
  lchownSync,
  lutimesSync,
  mkdirSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { copyFile } from 'node:fs/promises';
import { resolve } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { CfstoreError, isSystemError, withContext } from '../errors.js';
import { decodeUtf8, toBuffer } from '../formats/bytes.js';
import type { Checksum, VerityDigest } from '../formats/ids.js';
import { type Attributes, fileType, PERMISSION_BITS, S_IFLNK, S_IFREG } from '../formats/inode.js';
import { MiB } from '../formats/limits.js';
import type { CommitTree } from '../formats/repository/commit-tree.js';
import type { StoredFile } from '../formats/repository/stored-object.js';
import { setXattr } from '../native/xattrs.js';
import { progressReporter } from '../operation.js';
import type { Options } from '../options/table.js';
import { checkContents } from '../store/browse/contents.js';
import { childrenOf, findPath, isFile, openRevision, type Place, walk } from '../store/browse/paths.js';
import { withLock } from '../store/lock.js';
import { objectPath } from '../store/objects.js';
import type { Repository } from '../store/repository.js';
import { quote } from '../text.js';
import { fillDirectory, inside, PRIVATE, withDirectory } from './destination.js';

/** Never a hardlink, through which an edit would change the store. Without reflinks, this copies. */
const COPY_FLAGS = constants.COPYFILE_EXCL | constants.COPYFILE_FICLONE;
const SET_ID_BITS = 0o6000;
/** Small files are written faster than the thread pool can be asked, so the event loop gets a turn this often. */
const FILES_PER_TURN = 64;

export type CheckoutOptions = Options<'checkout'>;

export interface CheckoutResult {
  commit: Checksum;
  target: string;
  userMode: boolean;
  /** Symlinks included. */
  files: number;
  bytes: number;
}

interface Checkout {
  repository: Repository;
  tree: CommitTree;
  userMode: boolean;
  onFile(): Promise<void>;
}

/** Writes a commit's tree to a new or empty directory. A checkout that fails or is aborted is removed. */
export function checkout(
  repository: Repository,
  revision: string,
  directory: string,
  options: CheckoutOptions = {},
): Promise<CheckoutResult> {
  return withLock(repository, 'shared', options, () => {
    return checkoutTree(repository, openRevision(repository, revision), resolve(directory), options, revision);
  });
}

/** The same for a caller that holds the lock. */
export async function checkoutTree(
  repository: Repository,
  tree: CommitTree,
  target: string,
  options: CheckoutOptions,
  label: string,
): Promise<CheckoutResult> {
  const { userMode = process.geteuid?.() !== 0, subpath = '/', signal } = options;
  const start = findPath(tree, `${subpath}/`, { follow: true });
  const { files, bytes, objects } = measureTree(tree, start);
  const report = progressReporter(options, label, 'files');
  let done = 0;
  const onFile = async (): Promise<void> => {
    report(++done, files);
    if (done % FILES_PER_TURN === 0) await setImmediate();
    signal?.throwIfAborted();
  };
  try {
    await fillDirectory(target, async (fd) => {
      await checkContents(repository, objects, signal);
      await writeDirectory({ repository, tree, userMode, onFile }, fd, start);
    });
  } catch (error) {
    throw withContext(error, `cannot check out to ${target}`);
  }
  return { commit: tree.id, target, userMode, files, bytes };
}

function measureTree(
  tree: CommitTree,
  start: Place,
): { files: number; bytes: number; objects: Map<VerityDigest, string> } {
  const totals = { files: 0, bytes: 0, objects: new Map<VerityDigest, string>() };
  for (const place of walk(tree, start)) {
    if (!isFile(place)) continue;
    const { size, digest } = tree.file(place.object);
    totals.files++;
    totals.bytes += size;
    if (digest) totals.objects.set(digest, place.path);
  }
  return totals;
}

/** Its own attributes come last: they may forbid writing, or hold an ACL that its content would inherit. */
async function writeDirectory(checkout: Checkout, fd: number, directory: Place): Promise<void> {
  for (const child of childrenOf(checkout.tree, directory)) {
    const path = inside(fd, decodeUtf8(child.name));
    if (isFile(child)) {
      await writing(child, () => writeFile(checkout, path, checkout.tree.file(child.object)));
      await checkout.onFile();
    } else {
      await writing(child, () => mkdirSync(path, PRIVATE));
      await withDirectory(path, (childFd) => writeDirectory(checkout, childFd, child));
    }
  }
  await writing(directory, () => setAttributes(checkout, inside(fd, '.'), checkout.tree.attributes(directory.dirmeta)));
}

async function writeFile(checkout: Checkout, path: string, file: StoredFile): Promise<void> {
  if (file.target) symlinkSync(toBuffer(file.target), path);
  else if (!file.digest) writeFileSync(path, file.inline as Buffer, { flag: 'wx', mode: 0o600 });
  else if (file.size < MiB) copyFileSync(objectPath(checkout.repository, file.digest), path, COPY_FLAGS);
  else await copyFile(objectPath(checkout.repository, file.digest), path, COPY_FLAGS);
  setAttributes(checkout, path, file);
}

/** The owner goes first, because changing it clears setuid bits and capabilities. */
function setAttributes({ userMode }: Checkout, path: string, { uid, gid, mode, xattrs }: Attributes): void {
  if (!userMode) {
    lchownSync(path, uid, gid);
    for (const { name, value } of xattrs) setXattr(path, toBuffer(name), toBuffer(value));
  }
  // As in the mounted image.
  lutimesSync(path, 0, 0);
  const type = fileType({ mode });
  const dropped = userMode && type === S_IFREG ? SET_ID_BITS : 0;
  if (type !== S_IFLNK) chmodSync(path, mode & PERMISSION_BITS & ~dropped);
}

/** Names the commit's path in a failure, in place of the one through procfs. */
async function writing({ path }: Place, write: () => unknown): Promise<void> {
  try {
    await write();
  } catch (error) {
    if (!isSystemError(error)) throw error;
    const problem = error.message.replace(/^\w+: /, '').replace(/ '.*/s, '');
    const context = `cannot write ${quote(path)}`;
    if (/chown|xattr/.test(error.syscall ?? '') && isSystemError(error, 'EPERM', 'EINVAL', 'ENOTSUP')) {
      const remedy = 'Pass --user-mode to do without owners and xattrs.';
      throw new CfstoreError('PERMISSION', `${context}: ${problem}`, remedy, { cause: error });
    }
    throw withContext(Object.assign(error, { message: problem }), context);
  }
}
