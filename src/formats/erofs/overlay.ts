/* How a tree is rewritten so that overlayfs shows it as it was given, and how to undo that. */
import { CfstoreError } from '../../errors.js';
import type { ByteString } from '../bytes.js';
import { toBuffer } from '../bytes.js';
import { copyBytes } from '../columns.js';
import { ALGORITHM_ID, type Algorithm, DIGEST_SIZE, type VerityDigest } from '../ids.js';
import { fileType, MAX_NAME, PERMISSION_BITS, S_IFCHR, S_IFDIR, S_IFREG, type Xattr } from '../inode.js';
import { OVERLAY } from './layout.js';
import type { NodeTable, Template } from './node-table.js';
import { type ImageNode, isExternal } from './tree.js';

const STUB_NAMES = Array.from({ length: 256 }, (_, byte) => byte.toString(16).padStart(2, '0'));
const SELINUX = 'security.selinux';

export function isWhiteout(node: Pick<ImageNode, 'mode' | 'rdev'>): boolean {
  return fileType(node) === S_IFCHR && node.rdev === 0;
}

/**
 * Gives the root the whiteouts `00` to `ff`, and returns their node. They hide the object directory's own names
 * on kernels where it has to be an ordinary lower layer.
 */
export function addStubs(table: NodeTable): number {
  const root = table.templates[table.templateOf(table.root)] as Template;
  const xattrs = root.xattrs.filter(({ name }) => name === SELINUX);
  const stub = table.addNode(table.addTemplate({ ...root, mode: S_IFCHR | 0o644, rdev: 0, xattrs }), 0, 1);
  table.addMissingEntries(table.root, STUB_NAMES, stub);
  return stub;
}

export function isStubName(name: string): boolean {
  return /^[0-9a-f]{2}$/.test(name);
}

/** An xattr that leads overlayfs to an external file's bytes. Its values are made from keys below `keys`. */
export interface PointerFormat {
  name: string;
  keys: number;
  size(key: number): number;
  write(key: number, target: DataView, at: number): void;
}

/** A metacopy value is a zero, its length, a zero, the algorithm and the digest. */
export const METACOPY_HEADER_SIZE = 4;

/** The key is a node's digest plus one. A file with no digest has an empty value. */
export function metacopyFormat({ values }: NodeTable): PointerFormat {
  return {
    name: OVERLAY.metacopy,
    keys: values.size + 1,
    size: (key) => (key === 0 ? 0 : METACOPY_HEADER_SIZE + values.lengthOf(key - 1)),
    write(key: number, target: DataView, at: number): void {
      if (key === 0) return;
      const start = values.startOf(key - 1);
      const length = values.lengthOf(key - 1);
      target.setUint8(at + 1, METACOPY_HEADER_SIZE + length);
      target.setUint8(at + 3, length === DIGEST_SIZE.sha256 ? ALGORITHM_ID.sha256 : ALGORITHM_ID.sha512);
      copyBytes(values.view, start, start + length, target, at + METACOPY_HEADER_SIZE);
    },
  };
}

/** The key is a node's payload. */
export function redirectFormat(table: NodeTable): PointerFormat {
  return {
    name: OVERLAY.redirect,
    keys: 2 * table.values.size,
    size: (key) => 1 + table.payloadLength(key),
    write(key: number, target: DataView, at: number): void {
      target.setUint8(at, 0x2f);
      table.copyPayload(key, target, at + 1);
    },
  };
}

/** Whether a metacopy value holds a digest by this algorithm. */
export function isMetacopyOf(algorithm: Algorithm, bytes: Buffer, start: number, end: number): boolean {
  const length = METACOPY_HEADER_SIZE + DIGEST_SIZE[algorithm];
  if (end - start !== length || bytes[start] !== 0 || bytes[start + 2] !== 0) return false;
  return bytes[start + 1] === length && bytes[start + 3] === ALGORITHM_ID[algorithm];
}

export function parseMetacopy(value: ByteString): VerityDigest | null {
  const bytes = toBuffer(value);
  const hasDigest = isMetacopyOf('sha256', bytes, 0, bytes.length) || isMetacopyOf('sha512', bytes, 0, bytes.length);
  return hasDigest ? (bytes.toString('hex', METACOPY_HEADER_SIZE) as VerityDigest) : null;
}

function isOverlayXattr({ name }: Xattr): boolean {
  return name.startsWith(OVERLAY.prefix);
}

export function escapeXattr(xattr: Xattr): Xattr {
  if (!isOverlayXattr(xattr)) return xattr;
  const name = (OVERLAY.escapedPrefix + xattr.name.slice(OVERLAY.prefix.length)) as ByteString;
  if (name.length > MAX_NAME) throw new CfstoreError('LIMIT', `the xattr name ${xattr.name} is too long to escape`);
  return { name, value: xattr.value };
}

function withMarks(xattrs: readonly Xattr[], names: readonly string[], value: string): Xattr[] {
  return xattrs.concat(names.map((name) => ({ name, value }) as Xattr));
}

export function storedMode(node: Template): number {
  return isWhiteout(node) ? S_IFREG | (node.mode & PERMISSION_BITS) : node.mode;
}

/**
 * The xattrs that the image stores for a node, but for an external file's metacopy and redirect.
 * A later one replaces an earlier one of the same name.
 */
export function storedXattrs(
  node: Template,
  { isRoot, ownsWhiteouts, version }: { isRoot: boolean; ownsWhiteouts: boolean; version: 0 | 1 },
): readonly Xattr[] {
  let xattrs = node.xattrs.map(escapeXattr);
  if (isWhiteout(node)) xattrs = withMarks(xattrs, OVERLAY.whiteout, '');
  if (ownsWhiteouts) {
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

  for (const { name, value } of isExternal(stored) ? stored.xattrs : []) {
    if (name === OVERLAY.metacopy) node.digest = parseMetacopy(value);
    if (name === OVERLAY.redirect) node.payload = value.replace(/^\//, '') as ByteString;
  }
  node.xattrs = shownXattrs(stored.xattrs.filter(({ name }) => !marks.includes(name)));
  return node;
}

/** overlayfs hides the xattrs that are meant for it, and takes one level of escaping off the others. */
export function shownXattrs(stored: readonly Xattr[]): Xattr[] {
  return stored.flatMap((xattr) => {
    if (!xattr.name.startsWith(OVERLAY.escapedPrefix)) return isOverlayXattr(xattr) ? [] : xattr;
    return {
      name: (OVERLAY.prefix + xattr.name.slice(OVERLAY.escapedPrefix.length)) as ByteString,
      value: xattr.value,
    };
  });
}
