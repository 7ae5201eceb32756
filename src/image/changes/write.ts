/* Writes entries: into an upper directory that nothing has mounted, or through a mounted overlay. */

import { randomUUID } from 'node:crypto';
import {
  chmodSync,
  constants,
  copyFileSync,
  existsSync,
  lchownSync,
  linkSync,
  lstatSync,
  lutimesSync,
  mkdirSync,
  openSync,
  readdirSync,
  renameSync,
  rmdirSync,
  symlinkSync,
  unlinkSync,
  writeFileSync,
} from 'node:fs';
import { damaged, ifPresent, isSystemError } from '../../errors.js';
import { byteString, toBuffer } from '../../formats/bytes.js';
import { OVERLAY } from '../../formats/erofs/layout.js';
import { escapeXattr } from '../../formats/erofs/overlay.js';
import { PERMISSION_BITS, S_IFCHR } from '../../formats/inode.js';
import { closing, makeNode, readXattrs, syncPath, writeAll } from '../../native/files.js';
import { removeXattr, setXattr } from '../../native/xattrs.js';
import type { MountEntry } from '../../store/in-use/table.js';
import { isWithin } from '../../store/in-use/table.js';
import { ObjectFile } from '../../store/objects.js';
import { childrenOf, type Entry, isDirectory, KERNEL_XATTRS, locationBelow, PROTECTION } from './entry.js';

/** On a file that was copied up: its inode in the image. In another image, that number is another file's. */
const ORIGIN = Buffer.from(`${OVERLAY.prefix}origin`);

/** What an upper directory is to hold. */
export interface UpperNode {
  name: string;
  /** Null hides the image's file. */
  entry: Entry | null;
  children: UpperNode[];
}

/** A mounted overlay escapes its own xattrs by itself. In an upper directory, the writer has to. */
type Destination = 'upper' | 'mount';

/** With `takesFiles`, the files of the old upper directory are linked, which is right only if that is then deleted. */
export function writeUpper(directory: Buffer, root: UpperNode, { takesFiles }: { takesFiles: boolean }): void {
  /** The copy of each file that has several names, by its inode. */
  const copies = new Map<number, Buffer>();
  const write = (location: Buffer, { entry, children }: UpperNode): void => {
    const file = entry && !isDirectory(entry) ? entry.local : null;
    const twin = file && copies.get(file.status.ino);
    if (!entry) makeNode(location, S_IFCHR, 0);
    else if (twin) linkSync(twin, location);
    else if (file && takesFiles && (!entry.content || entry.content.kind === 'local')) {
      linkSync(file.location, location);
      removeXattr(location, ORIGIN);
    } else if (createIfStillThere(location, entry)) {
      for (const child of children) write(locationBelow(location, child.name), child);
      // Last, so that adding a directory's content changes no time and inherits no ACL.
      setAttributes(location, entry, 'upper');
      if (file && file.status.nlink > 1) copies.set(file.status.ino, location);
    }
  };
  write(directory, root);
}

/** False for a file that a running program has deleted since it was seen. */
function createIfStillThere(location: Buffer, entry: Entry): boolean {
  try {
    createEntry(location, entry);
    return true;
  } catch (error) {
    if (isSystemError(error, 'ENOENT') && entry.content?.kind === 'local' && !existsSync(entry.content.location))
      return false;
    throw error;
  }
}

/** Makes the file, or an empty directory. */
function createEntry(location: Buffer, entry: Entry): void {
  const { content, target } = entry;
  if (isDirectory(entry)) mkdirSync(location, 0o700);
  else if (target !== null) symlinkSync(toBuffer(target), location);
  else if (!content) makeNode(location, entry.mode, entry.rdev);
  else if (content.kind === 'local')
    copyFileSync(content.location, location, constants.COPYFILE_EXCL | constants.COPYFILE_FICLONE);
  else if (content.kind === 'inline') writeFileSync(location, content.bytes, { flag: 'wx', mode: 0o600 });
  else if (content.kind === 'lost') throw damaged(`the image has no content for ${entry.local?.location}`);
  else {
    closing(ObjectFile.checked(entry.lower.repository, content.digest), (object) =>
      closing(openSync(location, 'wx', 0o600), (fd) => {
        for (const chunk of object.chunks()) writeAll(fd, chunk);
      }),
    );
  }
}

/** The owner goes first, because changing it clears setuid bits and capabilities. */
function setAttributes(location: Buffer, entry: Entry, destination: Destination): void {
  const { local } = entry;
  // An image that is being assembled without root has no other owner to give.
  if (process.geteuid?.() === 0) {
    lchownSync(location, entry.uid, entry.gid);
    // Such as an ACL that it has inherited.
    for (const [name] of readXattrs(location))
      if (!KERNEL_XATTRS.includes(byteString(name)) && !byteString(name).startsWith(OVERLAY.prefix))
        removeXattr(location, name);
    for (const { name, value } of destination === 'upper' ? entry.xattrs.map(escapeXattr) : entry.xattrs)
      setXattr(location, toBuffer(name), toBuffer(value));
    if (destination === 'upper' && local?.protection)
      setXattr(location, Buffer.from(PROTECTION), toBuffer(local.protection));
  }
  if (entry.target === null) chmodSync(location, entry.mode & PERMISSION_BITS);
  if (local) lutimesSync(location, local.status.atimeMs / 1000, local.status.mtimeMs / 1000);
}

/** Another filesystem, mounted inside the overlay at `root`, that `placeEntry` would write to or empty. */
export function mountInTheWay(
  mounts: MountEntry[],
  root: string,
  path: string,
  keepsContent: boolean,
): string | undefined {
  return mounts.find(
    ({ target }) =>
      target.startsWith(`${root}/`) && (isWithin(path, target) || (!keepsContent && isWithin(target, path))),
  )?.target;
}

/**
 * Makes a name in a mounted overlay what `entry` says, or deletes it. A file is never seen half written. A directory that is
 * there keeps its content; a new one gets the image's, if it is the image's.
 */
export function placeEntry(location: Buffer, entry: Entry | null): void {
  const wasDirectory = ifPresent(() => lstatSync(location))?.isDirectory() ?? false;
  if (!entry) remove(location);
  else if (wasDirectory && isDirectory(entry)) setAttributes(location, entry, 'mount');
  else {
    const temporary = locationBelow(location.subarray(0, location.lastIndexOf('/')), `.cfstore-${randomUUID()}`);
    try {
      createTree(temporary, entry);
      if (wasDirectory || isDirectory(entry)) remove(location);
      renameSync(temporary, location);
    } finally {
      remove(temporary);
    }
  }
}

/** Not `rmSync`, which in some versions of Node leaves a dangling symlink, or a name that is not UTF-8. */
function remove(location: Buffer): void {
  const status = ifPresent(() => lstatSync(location));
  if (status?.isDirectory()) {
    for (const name of readdirSync(location, 'latin1')) remove(locationBelow(location, name));
    rmdirSync(location);
  } else if (status) unlinkSync(location);
}

function createTree(location: Buffer, entry: Entry): void {
  createEntry(location, entry);
  if (!entry.local) for (const [name, child] of childrenOf(entry)) createTree(locationBelow(location, name), child);
  setAttributes(location, entry, 'mount');
  if (entry.content) syncPath(location);
}
