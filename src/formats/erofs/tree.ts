/* A file tree as plain objects, which is how other programs give and get one. */
import { CfstoreError, malformed } from '../../errors.js';
import type { ByteString } from '../bytes.js';
import { byName, viewOf } from '../bytes.js';
import { NONE } from '../columns.js';
import type { VerityDigest } from '../ids.js';
import {
  type Attributes,
  checkNames,
  checkSymlinkTarget,
  checkXattrs,
  fileType,
  MAX_TARGET,
  S_IFDIR,
  S_IFLNK,
  S_IFREG,
} from '../inode.js';
import { DIRENT_TYPES } from './layout.js';
import type { Template } from './node-table.js';
import { checkInlineSize, NodeTable } from './node-table.js';

export const MAX_FILE_SIZE: number = 2 ** 53;

export interface ImageNode extends Template {
  /** Ignored for a directory, whose links are counted. */
  nlink: number;
  /** Matters only for a regular file. */
  size: number;
  /** A regular file's bytes, if the image itself holds them. */
  content: Buffer | null;
  /** A symlink's target, or the path of a regular file's content under the object directory. */
  payload: ByteString | null;
  digest: VerityDigest | null;
  /** A directory's entries, in any order. */
  entries: ImageEntry[];
}

/**
 * Entries may share a node, and each then gets an inode of its own, so a tree with repeated subtrees
 * stays small. A hardlink gets none: it names the inode of the one other entry that has its node.
 */
export interface ImageEntry {
  name: ByteString;
  node: ImageNode;
  hardlink: boolean;
}

export function createNode({ uid, gid, mode, xattrs }: Attributes): ImageNode {
  return {
    uid,
    gid,
    mode,
    xattrs,
    nlink: 1,
    rdev: 0,
    seconds: 0n,
    nanoseconds: 0,
    size: 0,
    content: null,
    payload: null,
    digest: null,
    entries: [],
  };
}

/** Whether a node's bytes are outside the image. */
export function isExternal(node: ImageNode): boolean {
  return fileType(node) === S_IFREG && node.size > 0 && node.content === null;
}

/** Refuses what `mkcomposefs` refuses. */
export function checkNode(node: ImageNode): void {
  const type = fileType(node);
  if (!DIRENT_TYPES.has(type)) throw malformed(`mode ${node.mode.toString(8)} has no valid file type`);
  if (type === S_IFLNK) checkSymlinkTarget(node.payload ?? ('' as ByteString));
  if (node.payload && (node.payload.length > MAX_TARGET || node.payload.includes('\0'))) {
    throw malformed(`the payload contains a NUL or is longer than ${MAX_TARGET} bytes`);
  }
  if (node.content && node.content.length !== node.size) {
    throw malformed(`the content is ${node.content.length} bytes long, but the size is ${node.size}`);
  }
  if (node.content) checkInlineSize(node.size);
  if (node.size > MAX_FILE_SIZE) throw new CfstoreError('LIMIT', 'the size is above 2^53 bytes');
  if (
    Math.min(node.uid, node.gid, node.nlink, node.rdev, node.nanoseconds, node.size) < 0 ||
    Math.max(node.uid, node.gid, node.nlink, node.rdev, node.nanoseconds) > 0xffffffff
  ) {
    throw malformed('a number is negative or does not fit in 32 bits');
  }
  if (node.seconds !== 0n && node.seconds !== BigInt.asIntN(64, node.seconds))
    throw malformed('the mtime does not fit in 64 bits');
  checkXattrs(node.xattrs);
}

/** Adds a checked node without its entries. */
export function addNode(table: NodeTable, node: ImageNode, template: number): number {
  const { content, digest, payload } = node;
  const added = table.addNode(template, node.size, node.nlink);
  if (content) table.setContent(added, table.values.append(viewOf(content), 0, content.length));
  if (digest) table.setDigest(added, table.values.addText(digest, 'hex'));
  if (payload) table.setPayloadText(added, payload);
  return added;
}

export function tableOfTree(root: ImageNode): NodeTable {
  const table = new NodeTable();
  const numbers = new Map<ImageNode, number>();
  const numberOf = (node: ImageNode): number => {
    const known = numbers.get(node);
    if (known !== undefined) return known;
    checkNode(node);
    const number = addNode(table, node, table.addTemplate(node));
    numbers.set(node, number);
    return number;
  };
  table.root = numberOf(root);
  // The loop reaches the nodes that it adds.
  for (const [node, number] of numbers) {
    if (fileType(node) !== S_IFDIR) continue;
    const entries = node.entries.toSorted(byName);
    checkNames(entries);
    table.setEntries(
      number,
      entries.map((entry) => table.addEntryNamed(entry.name, numberOf(entry.node), entry.hardlink)),
    );
  }
  return table;
}

/** Each directory has its entries in the order that they were added. */
export function treeOfTable(table: NodeTable): ImageNode {
  const { values } = table;
  const nodes = Array.from({ length: table.nodeCount }, (_, number): ImageNode => {
    const { uid, gid, mode, xattrs, rdev, seconds, nanoseconds } = table.templates[
      table.templateOf(number)
    ] as Template;
    const [content, payload, digest] = [table.contentOf(number), table.payloadOf(number), table.digestOf(number)];
    return {
      ...createNode({ uid, gid, mode, xattrs }),
      nlink: table.nlinkOf(number),
      rdev,
      seconds,
      nanoseconds,
      size: table.sizeOf(number),
      content: content === NONE ? null : Buffer.from(values.textOf(content, 'latin1'), 'latin1'),
      payload: payload === NONE ? null : table.payloadText(payload),
      digest: digest === NONE ? null : (values.textOf(digest, 'hex') as VerityDigest),
    };
  });
  for (const [number, node] of nodes.entries()) {
    for (const entry of table.entriesOf(number).sort((a, b) => a - b)) {
      const child = nodes[table.nodeOf(entry)] as ImageNode;
      node.entries.push({ name: table.nameOf(entry), node: child, hardlink: table.isHardlink(entry) });
    }
  }
  return nodes[table.root] as ImageNode;
}
