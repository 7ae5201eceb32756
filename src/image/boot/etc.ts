/* Carries the changes to /etc from one version to another. They are the upper directory of an overlay on the image's /etc. */
import {
  chmodSync,
  constants,
  copyFileSync,
  lchownSync,
  linkSync,
  lutimesSync,
  mkdirSync,
  openSync,
  readlinkSync,
  symlinkSync,
} from 'node:fs';
import { damaged } from '../../errors.js';
import { type ByteString, decodeUtf8, EMPTY, encodeUtf8, toBuffer } from '../../formats/bytes.js';
import { type ImageView, objectOf } from '../../formats/erofs/image-view.js';
import { OVERLAY } from '../../formats/erofs/layout.js';
import { PERMISSION_BITS } from '../../formats/inode.js';
import { closing, writeAll } from '../../native/files.js';
import { setXattr } from '../../native/xattrs.js';
import { objectChunks, openCheckedObject } from '../../store/objects.js';
import type { Repository } from '../../store/repository.js';
import { quote } from '../../text.js';
import { contentOfShell, isShell, type UpperEntry, walkUpper } from '../mount/upper.js';

/** `view` is the image that the changes were made on. The copy depends on it no more. */
export function copyChanges(from: string, to: string, repository: Repository, view: ImageView): void {
  const directories: [UpperEntry, Buffer][] = [];
  for (const entry of walkUpper(from)) {
    const { location, status } = entry;
    const copy = toBuffer((encodeUtf8(to) + entry.path) as ByteString);
    if (status.isDirectory()) {
      mkdirSync(copy, 0o700);
      directories.push([entry, copy]);
      continue;
    }
    if (status.isSymbolicLink()) symlinkSync(readlinkSync(location, 'buffer'), copy);
    else if (isShell(entry)) fillShell(entry, copy, repository, view);
    else if (status.isFile()) copyFileSync(location, copy, constants.COPYFILE_EXCL | constants.COPYFILE_FICLONE);
    else {
      // A whiteout, which marks a deleted file, or another node with no content. Node cannot make one.
      linkSync(location, copy);
      continue;
    }
    copyAttributes(entry, copy);
  }
  // Last, so that adding their content changes no time and inherits no ACL.
  for (const [entry, copy] of directories.reverse()) copyAttributes(entry, copy);
}

function fillShell(shell: UpperEntry, copy: Buffer, repository: Repository, view: ImageView): void {
  const node = contentOfShell(shell, view, '/etc');
  if (!node) throw damaged(`the booted image has no content for ${quote(`/etc${decodeUtf8(shell.path)}`)}`);
  const digest = objectOf(node, repository.algorithm);
  closing(openSync(copy, 'wx', 0o600), (fd) => {
    if (!digest) return writeAll(fd, node.content ?? EMPTY);
    closing(openCheckedObject(repository, digest), (object) => {
      for (const chunk of objectChunks(object, digest)) writeAll(fd, chunk);
    });
  });
}

/** Of overlayfs's own marks, only two hold for any image: that a directory was made anew, and that it was renamed. */
function copyAttributes({ status, xattrs }: UpperEntry, copy: Buffer): void {
  lchownSync(copy, status.uid, status.gid);
  for (const [name, value] of xattrs) {
    const isPrivate = name.startsWith(OVERLAY.prefix) && !name.startsWith(OVERLAY.escapedPrefix);
    const holds = status.isDirectory() && (name === OVERLAY.opaque || name === OVERLAY.redirect);
    if (!isPrivate || holds) setXattr(copy, Buffer.from(name, 'latin1'), toBuffer(value));
  }
  if (!status.isSymbolicLink()) chmodSync(copy, status.mode & PERMISSION_BITS);
  lutimesSync(copy, status.atimeMs / 1000, status.mtimeMs / 1000);
}
