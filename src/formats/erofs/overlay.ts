/* How a tree is rewritten so that overlayfs shows it as it was given, and how to undo that. */
import { CfstoreError } from '../../errors.js';
import type { ByteString } from '../bytes.js';
import { ALGORITHM_ID, type Algorithm, DIGEST_SIZE, type VerityDigest } from '../ids.js';
import { fileType, MAX_NAME, PERMISSION_BITS, S_IFCHR, S_IFDIR, S_IFREG, type Xattr } from '../inode.js';
import { OVERLAY } from './layout.js';
import type { Output } from './output.js';
import { createNode, type ImageEntry, type ImageNode, isExternal } from './tree.js';

const STUB_NAMES = Array.from({ length: 256 }, (_, byte) => byte.toString(16).padStart(2, '0') as ByteString);
const SELINUX = 'security.selinux';

export function isWhiteout(node: Pick<ImageNode, 'mode' | 'rdev'>): boolean {
  return fileType(node) === S_IFCHR && node.rdev === 0;
}

/**
 * The whiteouts `00` to `ff` that the root gets. They hide the object directory's own names on kernels
 * where it has to be an ordinary lower layer.
 */
export function stubEntries(root: ImageNode): { stub: ImageNode; entries: ImageEntry[] } {
  const xattrs = root.xattrs.filter(({ name }) => name === SELINUX);
  const { uid, gid, seconds, nanoseconds } = root;
  const stub = Object.assign(createNode({ uid, gid, mode: S_IFCHR | 0o644, xattrs }), { seconds, nanoseconds });
  const taken = new Set(root.entries.map(({ name }) => name));
  return {
    stub,
    entries: STUB_NAMES.filter((name) => !taken.has(name)).map((name) => ({ name, node: stub, hardlink: false })),
  };
}

export function isStub(name: string, node: Pick<ImageNode, 'mode' | 'rdev'>): boolean {
  return isWhiteout(node) && /^[0-9a-f]{2}$/.test(name);
}

function metacopyPrefix(algorithm: Algorithm): string {
  return String.fromCharCode(0, 4 + DIGEST_SIZE[algorithm], 0, ALGORITHM_ID[algorithm]);
}

/**
 * Writes an xattr's value from a string that the node has already, so that no file needs a new one.
 * Keys sort as their values do, both by length and by bytes.
 */
export interface ValueFormat {
  size(key: string): number;
  write(output: Output, at: number, key: string): void;
}

const SHA256_PREFIX = metacopyPrefix('sha256');
const SHA512_PREFIX = metacopyPrefix('sha512');

/** From an external file's digest, or from '' if it has none. */
export const METACOPY_VALUE: ValueFormat = {
  size: (digest: string): number => (digest === '' ? 0 : 4 + (digest.length >> 1)),
  write(output: Output, at: number, digest: string): void {
    if (digest === '') return;
    output.text(at, digest.length === 2 * DIGEST_SIZE.sha256 ? SHA256_PREFIX : SHA512_PREFIX);
    output.hex(at + 4, digest);
  },
};

/** From an external file's payload. */
export const REDIRECT_VALUE: ValueFormat = {
  size: (payload: string): number => 1 + payload.length,
  write(output: Output, at: number, payload: string): void {
    output.text(at, '/');
    output.text(at + 1, payload);
  },
};

export function parseMetacopy(value: string, algorithm: Algorithm): VerityDigest | null {
  if (value.length !== 4 + DIGEST_SIZE[algorithm] || !value.startsWith(metacopyPrefix(algorithm))) return null;
  return Buffer.from(value.slice(4), 'latin1').toString('hex') as VerityDigest;
}

function isOverlayXattr({ name }: Xattr): boolean {
  return name.startsWith(OVERLAY.prefix);
}

function escapeXattr(xattr: Xattr): Xattr {
  if (!isOverlayXattr(xattr)) return xattr;
  const name = (OVERLAY.escapedPrefix + xattr.name.slice(OVERLAY.prefix.length)) as ByteString;
  if (name.length > MAX_NAME) throw new CfstoreError('LIMIT', `the xattr name ${xattr.name} is too long to escape`);
  return { name, value: xattr.value };
}

function withMarks(xattrs: readonly Xattr[], names: readonly string[], value: string): Xattr[] {
  return xattrs.concat(names.map((name) => ({ name, value }) as Xattr));
}

function ownsWhiteout({ node, hardlink }: ImageEntry): boolean {
  return !hardlink && isWhiteout(node);
}

export function storedMode(node: ImageNode): number {
  return isWhiteout(node) ? S_IFREG | (node.mode & PERMISSION_BITS) : node.mode;
}

/**
 * The xattrs that the image stores for a node, but for an external file's metacopy and redirect.
 * A later one replaces an earlier one of the same name.
 */
export function storedXattrs(node: ImageNode, isRoot: boolean, version: 0 | 1): readonly Xattr[] {
  let { xattrs } = node;
  if (xattrs.length > 0 && xattrs.some(isOverlayXattr)) xattrs = xattrs.map(escapeXattr);
  if (isWhiteout(node)) xattrs = withMarks(xattrs, OVERLAY.whiteout, '');
  if (node.entries.length > 0 && node.entries.some(ownsWhiteout)) {
    xattrs = withMarks(xattrs, OVERLAY.hasWhiteouts, '');
    if (version === 1) xattrs = withMarks(xattrs, OVERLAY.hasWhiteoutsV1, 'x');
  }
  return isRoot ? withMarks(xattrs, [OVERLAY.opaque], 'y') : xattrs;
}

/** The node that was given, from the one that an image stores. As in `composefs-info`, version 1's opaque marks stay. */
export function fromStored(stored: ImageNode): ImageNode {
  const has = (wanted: string): boolean => stored.xattrs.some(({ name }) => name === wanted);
  const node = { ...stored };
  let marks: readonly string[] = [];
  if (fileType(stored) === S_IFREG && stored.size === 0 && has(OVERLAY.whiteout[0])) {
    node.mode = S_IFCHR | (stored.mode & PERMISSION_BITS);
    marks = OVERLAY.whiteout;
  } else if (fileType(stored) === S_IFDIR && has(OVERLAY.hasWhiteouts[0])) {
    marks = OVERLAY.hasWhiteouts;
  }

  const xattrs: Xattr[] = [];
  for (const { name, value } of stored.xattrs) {
    if (marks.includes(name)) continue;
    if (name.startsWith(OVERLAY.escapedPrefix)) {
      xattrs.push({ name: (OVERLAY.prefix + name.slice(OVERLAY.escapedPrefix.length)) as ByteString, value });
    } else if (!name.startsWith(OVERLAY.prefix)) {
      xattrs.push({ name, value });
    } else if (name === OVERLAY.metacopy && isExternal(stored)) {
      node.digest = parseMetacopy(value, 'sha256') ?? parseMetacopy(value, 'sha512');
    } else if (name === OVERLAY.redirect && isExternal(stored)) {
      node.payload = value.replace(/^\//, '') as ByteString;
    }
  }
  node.xattrs = xattrs;
  return node;
}
