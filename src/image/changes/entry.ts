/*
 * The tree that an overlay shows, read from its image and its upper directory without mounting it.
 *
 * An upper directory records what the kernel did. A whiteout hides a name, and an opaque directory hides all of the image's.
 * A renamed directory takes its content from its old place. A shell is a file that got only a new mode, owner or name, and
 * still takes its bytes from the image.
 */
import { hash } from 'node:crypto';
import { lstatSync, readdirSync, readlinkSync, type Stats } from 'node:fs';
import { ifPresent } from '../../errors.js';
import { type ByteString, byName, byteString, EMPTY, encodeUtf8, toBuffer } from '../../formats/bytes.js';
import { type ImageView, objectOf } from '../../formats/erofs/image-view.js';
import { OVERLAY } from '../../formats/erofs/layout.js';
import { isWhiteout, parseMetacopy, shownXattrs } from '../../formats/erofs/overlay.js';
import type { VerityDigest } from '../../formats/ids.js';
import { type Attributes, fileType, S_IFDIR, S_IFLNK, S_IFREG, type Xattr } from '../../formats/inode.js';
import { closing, openToRead, readXattrs } from '../../native/files.js';
import { verityDigest, verityDigestOfChunks } from '../../native/hashing.js';
import { chunksOf } from '../../store/objects.js';
import type { Repository } from '../../store/repository.js';

/** Where overlayfs keeps `chattr +i` and `+a`. */
export const PROTECTION: string = `${OVERLAY.prefix}protattr`;
/** The kernel writes these by itself, so they are not a change that someone made. */
export const KERNEL_XATTRS: readonly string[] = ['security.selinux', 'security.ima', 'security.evm'];

/** The directory of an image that is an overlay's lower layer. */
export interface Lower {
  repository: Repository;
  view: ImageView;
  /** Empty for the image's root. */
  root: string;
}

/** Where a regular file's bytes are. `lost` is a shell whose file the image does not have. */
export type Content =
  | { kind: 'local'; location: Buffer }
  | { kind: 'inline'; bytes: Buffer }
  | { kind: 'object'; digest: VerityDigest }
  | { kind: 'lost' };

/** A file or directory, as the overlay shows it. */
export interface Entry extends Attributes {
  lower: Lower;
  /** Where overlayfs looks for it under the lower layer's root, after any renames. Null below an opaque directory. */
  lowerPath: ByteString | null;
  /** Null unless the upper directory has it. */
  local: { location: Buffer; status: Stats; protection: ByteString | undefined } | null;
  /** The image's inode, unless the upper directory has it. */
  nid: number | null;
  rdev: number;
  size: number;
  target: ByteString | null;
  content: Content | null;
}

export function isDirectory(entry: Entry | null | undefined): boolean {
  return entry != null && fileType(entry) === S_IFDIR;
}

/** Follows no symlink. */
export function shippedEntry(lower: Lower, path = ''): Entry | null {
  const nid = lower.view.findNid((lower.root + path) as ByteString);
  return nid === undefined ? null : fromImage(lower, path as ByteString, nid);
}

/** With `isComplete`, the directory is a whole tree and not an upper layer, so what it lacks has been deleted. */
export function overlayRoot(
  lower: Lower,
  directory: string,
  { isComplete = false }: { isComplete?: boolean } = {},
): Entry {
  const location = toBuffer(encodeUtf8(`${directory}/.`));
  return fromUpper(lower, isComplete ? null : ('' as ByteString), location, lstatSync(location));
}

function fromImage(lower: Lower, lowerPath: ByteString, nid: number): Entry {
  const node = lower.view.node(nid);
  const { uid, gid, mode, xattrs, rdev, size, payload } = node;
  const entry = {
    lower,
    lowerPath,
    local: null,
    nid,
    uid,
    gid,
    mode,
    xattrs,
    rdev,
    size: 0,
    target: null,
    content: null,
  };
  if (fileType(node) === S_IFLNK) return { ...entry, target: payload };
  if (fileType(node) !== S_IFREG) return entry;
  const digest = objectOf(node, lower.repository.algorithm);
  return {
    ...entry,
    size,
    content: digest ? { kind: 'object', digest } : { kind: 'inline', bytes: node.content ?? EMPTY },
  };
}

function fromUpper(lower: Lower, place: ByteString | null, location: Buffer, status: Stats, parent?: Entry): Entry {
  const stored = readXattrs(location).map(
    ([name, value]): Xattr => ({ name: byteString(name), value: byteString(value) }),
  );
  const mark = (wanted: string): ByteString | undefined => stored.find(({ name }) => name === wanted)?.value;
  const redirect = mark(OVERLAY.redirect);
  let lowerPath = place;
  if (redirect) lowerPath = redirect.startsWith('/') ? redirect : below(parent?.lowerPath ?? null, redirect);
  if (parent && status.isDirectory() && mark(OVERLAY.opaque) === 'y') lowerPath = null;

  const { uid, gid, mode, rdev } = status;
  const metacopy = mark(OVERLAY.metacopy);
  const size = status.isFile() ? status.size : 0;
  const contentOfFile = (): Content =>
    metacopy === undefined ? { kind: 'local', location } : contentOfShell(lower, lowerPath, size, metacopy);
  return {
    lower,
    lowerPath,
    local: { location, status, protection: mark(PROTECTION) },
    nid: null,
    uid,
    gid,
    mode,
    xattrs: shownXattrs(stored),
    rdev,
    size,
    target: status.isSymbolicLink() ? byteString(readlinkSync(location, 'buffer')) : null,
    content: status.isFile() ? contentOfFile() : null,
  };
}

/** The image's file must have the size, and any digest, that the shell expects. */
function contentOfShell(lower: Lower, path: ByteString | null, size: number, metacopy: ByteString): Content {
  const file = path === null ? null : shippedEntry(lower, path);
  const expected = parseMetacopy(metacopy);
  return file?.content && file.size === size && (!expected || expected === digestOf(file))
    ? file.content
    : { kind: 'lost' };
}

function below(directory: ByteString | null, name: string): ByteString | null {
  return directory === null ? null : (`${directory}/${name}` as ByteString);
}

/** Empty for anything but a directory. A file that a running program deletes meanwhile is left out. */
export function childrenOf(directory: Entry | null): Map<ByteString, Entry> {
  const children = new Map<ByteString, Entry>();
  if (!directory || !isDirectory(directory)) return children;
  const { lower, lowerPath, local } = directory;
  const nid =
    directory.nid ?? (lowerPath === null ? undefined : lower.view.findNid((lower.root + lowerPath) as ByteString));
  const { names, nids } = nid === undefined ? { names: [], nids: [] } : lower.view.list(nid);
  names.forEach((name, index) => {
    children.set(name, fromImage(lower, below(lowerPath, name) as ByteString, nids[index] as number));
  });
  if (!local) return children;
  for (const name of (ifPresent(() => readdirSync(local.location, 'latin1')) ?? []) as ByteString[]) {
    const location = locationBelow(local.location, name);
    const child = ifPresent(() => fromUpper(lower, below(lowerPath, name), location, lstatSync(location), directory));
    if (child && isWhiteout(child)) children.delete(name);
    else if (child) children.set(name, child);
  }
  return children;
}

/** `path` has a slash before each name. Follows no symlink. */
export function findEntry(root: Entry, path: ByteString): Entry | null {
  const names = path.split('/').slice(1) as ByteString[];
  return names.reduce<Entry | null>((directory, name) => childrenOf(directory).get(name) ?? null, root);
}

export function locationBelow(directory: Buffer, name: string): Buffer {
  return Buffer.concat([directory, Buffer.from(`/${name}`, 'latin1')]);
}

function digestOf({ content, lower }: Entry): string | null {
  const { algorithm } = lower.repository;
  switch (content?.kind) {
    case 'object':
      return content.digest;
    case 'inline':
      return verityDigest(content.bytes, algorithm);
    case 'local':
      return (
        ifPresent(() => closing(openToRead(content.location), (fd) => verityDigestOfChunks(chunksOf(fd), algorithm))) ??
        null
      );
    default:
      return null;
  }
}

function describeAttributes({ mode, uid, gid, rdev, size, target, xattrs, local }: Entry): string {
  const own = xattrs.filter(({ name }) => !KERNEL_XATTRS.includes(name)).sort(byName);
  return JSON.stringify([
    mode,
    uid,
    gid,
    rdev,
    size,
    target,
    own.map(({ name, value }) => [name, value]),
    local?.protection,
  ]);
}

/** Times do not count, and neither does what a directory holds. */
export function isSame(one: Entry, other: Entry): boolean {
  return describeAttributes(one) === describeAttributes(other) && digestOf(one) === digestOf(other);
}

/** Equal for the entries that `isSame` holds for. */
export function fingerprintOf(entry: Entry): string {
  return hash('sha256', describeAttributes(entry) + digestOf(entry), 'base64');
}
