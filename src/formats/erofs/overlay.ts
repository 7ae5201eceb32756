/* How a tree is rewritten so that overlayfs shows it as it was given, and how to undo that. */
import { CfstoreError } from '../../errors.js';
import { type ByteString, byteString } from '../bytes.js';
import { ALGORITHM_ID, type Algorithm, DIGEST_SIZE, type VerityDigest } from '../ids.js';
import { fileType, MAX_NAME, PERMISSION_BITS, S_IFCHR, S_IFDIR, S_IFREG, type Xattr } from '../inode.js';
import { OVERLAY } from './layout.js';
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
  const stub = { ...createNode({ uid, gid, mode: S_IFCHR | 0o644, xattrs }), seconds, nanoseconds };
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

function encodeMetacopy(digest: VerityDigest | null): string {
  if (!digest) return '';
  return (
    metacopyPrefix(digest.length === 2 * DIGEST_SIZE.sha256 ? 'sha256' : 'sha512') +
    byteString(Buffer.from(digest, 'hex'))
  );
}

export function parseMetacopy(value: string, algorithm: Algorithm): VerityDigest | null {
  if (value.length !== 4 + DIGEST_SIZE[algorithm] || !value.startsWith(metacopyPrefix(algorithm))) return null;
  return Buffer.from(value.slice(4), 'latin1').toString('hex') as VerityDigest;
}

function escapeName(name: string): string {
  if (!name.startsWith(OVERLAY.prefix)) return name;
  const escaped = OVERLAY.escapedPrefix + name.slice(OVERLAY.prefix.length);
  if (escaped.length > MAX_NAME) throw new CfstoreError('LIMIT', `the xattr name ${name} is too long to escape`);
  return escaped;
}

/** The mode and xattrs that the image stores for a node. */
export function toStored(
  node: ImageNode,
  isRoot: boolean,
  version: 0 | 1,
): { mode: number; xattrs: Map<string, string> } {
  const xattrs = new Map<string, string>();
  for (const { name, value } of node.xattrs) xattrs.set(escapeName(name), value);
  if (isExternal(node)) {
    xattrs.set(OVERLAY.metacopy, encodeMetacopy(node.digest));
    if (node.payload) xattrs.set(OVERLAY.redirect, `/${node.payload}`);
  }
  if (isWhiteout(node)) for (const name of OVERLAY.whiteout) xattrs.set(name, '');
  if (node.entries.some((entry) => !entry.hardlink && isWhiteout(entry.node))) {
    for (const name of OVERLAY.hasWhiteouts) xattrs.set(name, '');
    if (version === 1) for (const name of OVERLAY.hasWhiteoutsV1) xattrs.set(name, 'x');
  }
  if (isRoot) xattrs.set(OVERLAY.opaque, 'y');
  return { mode: isWhiteout(node) ? S_IFREG | (node.mode & PERMISSION_BITS) : node.mode, xattrs };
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
