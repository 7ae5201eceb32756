/* A commit's image, in either layout. */
import { withContext } from '../errors.js';
import { IntList, NONE } from '../formats/columns.js';
import { encodeImage } from '../formats/erofs/writer.js';
import type { VerityDigest } from '../formats/ids.js';
import { fanOut } from '../formats/ids.js';
import { S_IFDIR } from '../formats/inode.js';
import { encodeHashedHeader } from '../formats/ostree/file.js';
import type { Encoding } from '../formats/output.js';
import type { CommitTree } from '../formats/repository/commit-tree.js';
import type { HashResult } from '../native/hashing.js';
import { hashEach, verityDigest, verityDigestOfChunks } from '../native/hashing.js';
import { mismatchedObject, objectPath, readFailure } from '../store/objects.js';
import type { Repository } from '../store/repository.js';
import type { Transaction } from '../store/write/transaction.js';
import { CommitNodes, templateOf } from './commit-nodes.js';

/** libostree adds these to the root, for a booted system to mount on. */
const MOUNT_POINTS = ['usr', 'etc', 'boot', 'var', 'sysroot'];

/** The `store` layout: files point at this repository's objects, and equal files are hardlinks. */
export function encodeStoreImage(tree: CommitTree, { imageVersion }: Repository): Encoding {
  const { table } = tree;
  const { entries } = table;
  const { nameCounts } = tree.contents();
  const source = new CommitNodes(tree);
  const { nodes } = source;
  /** By row. For a file, its node. For a dirtree, the latest directory that has it. */
  const nodeOfRow = new Int32Array(nameCounts.length).fill(NONE);
  const visits = new Uint8Array(nameCounts.length);
  const { view: digests, width } = table.digests;
  const valueOfDigest = new Int32Array(table.digests.size).fill(NONE);

  const addDigest = (digest: number): number => {
    if (valueOfDigest[digest] === NONE)
      valueOfDigest[digest] = nodes.values.append(digests, digest * width, (digest + 1) * width);
    return valueOfDigest[digest] as number;
  };
  const addFile = (row: number): number => {
    const node = source.addFile(row, nameCounts[row] as number);
    const size = nodes.sizeOf(node);
    if (size > 0 && table.digestOf(row) === NONE) {
      nodes.setContent(node, nodes.values.append(table.slabOf(row), source.contentStart, source.contentStart + size));
    } else if (size > 0) {
      const digest = addDigest(table.digestOf(row));
      nodes.setDigest(node, digest);
      nodes.setObjectPath(node, digest);
    }
    return node;
  };
  // Depth-first, because the first name met that way owns the inode.
  const addDirectory = (dirtree: number, dirmeta: number): number => {
    const directory = source.addDirectory(dirmeta);
    // From its second appearance on, a subtree holds only hardlinks, and so is always the same.
    if (visits[dirtree] === 2) {
      nodes.shareEntries(directory, nodeOfRow[dirtree] as number);
      return directory;
    }
    const children: number[] = [];
    for (let entry = entries.open(dirtree), end = entries.endOf(dirtree); entry < end; entry++) {
      const row = entries.objectOf(entry);
      const isFile = entries.dirmetaOf(entry) === NONE;
      const isHardlink = isFile && nodeOfRow[row] !== NONE;
      if (isFile && !isHardlink) nodeOfRow[row] = addFile(row);
      const node = isFile ? (nodeOfRow[row] as number) : addDirectory(row, entries.dirmetaOf(entry));
      children.push(source.addEntry(dirtree, entry, node, isHardlink));
    }
    nodes.setEntries(directory, children);
    nodeOfRow[dirtree] = directory;
    (visits[dirtree] as number)++;
    return directory;
  };
  nodes.root = addDirectory(tree.rootTree, tree.rootMeta);
  return encodeImage(nodes, imageVersion);
}

/**
 * The `ostree` layout: what libostree builds, and what `ostree.composefs.digest.v0` is the digest of.
 * `pathOf` finds an object that may still be staged.
 */
export async function encodeOstreeImage(
  tree: CommitTree,
  repository: Repository,
  pathOf: (digest: VerityDigest) => string = (digest) => objectPath(repository, digest),
): Promise<Encoding> {
  const { table } = tree;
  const { entries } = table;
  const { files, dirtrees, nameCounts } = tree.contents();
  const source = new CommitNodes(tree);
  const { nodes } = source;
  /** By row. For a file, its node. For a dirtree, a directory that has its entries. */
  const nodeOfRow = new Int32Array(nameCounts.length);
  const setDigest = (node: number, digest: VerityDigest): void =>
    nodes.setDigest(node, nodes.values.addText(digest, 'hex'));

  const unhashed = new IntList();
  for (const row of files) {
    const node = source.addFile(row, 1);
    const size = nodes.sizeOf(node);
    nodeOfRow[row] = node;
    if (size === 0) continue;
    nodes.setPayload(node, nodes.values.addText(`${fanOut(table.idOf(row))}.file`, 'latin1'));
    const at = table.digestOf(row) * table.digests.width;
    if (table.digestOf(row) === NONE) setDigest(node, verityDigest(table.dataOf(row).subarray(-size), 'sha256'));
    else if (repository.algorithm === 'sha256')
      nodes.setDigest(node, nodes.values.add(table.digests.view, at, at + table.digests.width));
    else unhashed.push(row);
  }
  await hashWithSha256(tree, unhashed.toArray(), pathOf, (row, digest) => setDigest(nodeOfRow[row] as number, digest));

  for (const dirtree of dirtrees) {
    const children: number[] = [];
    for (let entry = entries.open(dirtree), end = entries.endOf(dirtree); entry < end; entry++) {
      const shared = nodeOfRow[entries.objectOf(entry)] as number;
      const node = entries.dirmetaOf(entry) === NONE ? shared : source.addDirectory(entries.dirmetaOf(entry));
      if (node !== shared) nodes.shareEntries(node, shared);
      children.push(source.addEntry(dirtree, entry, node, false));
    }
    nodeOfRow[dirtree] = source.addDirectory(tree.rootMeta);
    nodes.setEntries(nodeOfRow[dirtree], children);
  }

  nodes.root = nodeOfRow[tree.rootTree] as number;
  const empty = nodes.addTemplate(templateOf({ uid: 0, gid: 0, mode: S_IFDIR | 0o755, xattrs: [] }));
  nodes.addMissingEntries(nodes.root, MOUNT_POINTS, nodes.addNode(empty, 0, 1));
  return encodeImage(nodes, 0);
}

/** The digest of the `ostree` layout, which is never in memory whole. */
export async function ostreeImageDigest(tree: CommitTree, transaction: Transaction): Promise<VerityDigest> {
  await transaction.settled();
  const image = await encodeOstreeImage(tree, transaction.repository, (digest) => transaction.pathOf(digest));
  return verityDigestOfChunks(image.chunks, 'sha256');
}

/** libostree knows only sha256, so in a sha512 repository each file has to be read. */
function hashWithSha256(
  tree: CommitTree,
  rows: Int32Array,
  pathOf: (digest: VerityDigest) => string,
  onDigest: (row: number, digest: VerityDigest) => void,
): Promise<void> {
  const objectOf = (row: number): VerityDigest => tree.table.objectOf(row).digest as VerityDigest;
  return hashEach(rows, {
    algorithm: 'sha256',
    requestFor: (row) => ({ path: pathOf(objectOf(row)), header: encodeHashedHeader(tree.file(row)) }),
    onResult(row: number, result: HashResult): void {
      if (result instanceof Error)
        throw withContext(readFailure(result, objectOf(row)), 'cannot read a file of the commit');
      if (result.checksum !== tree.table.idOf(row)) throw mismatchedObject(objectOf(row));
      onDigest(row, result.digest);
    },
  });
}
