/* A commit's tree as the tree of an image, in either layout. */
import { withContext } from '../errors.js';
import type { ByteString } from '../formats/bytes.js';
import { createNode, type ImageEntry, type ImageNode } from '../formats/erofs/tree.js';
import { writeImage } from '../formats/erofs/writer.js';
import { type Checksum, fanOut, type VerityDigest } from '../formats/ids.js';
import { S_IFDIR } from '../formats/inode.js';
import { encodeHashedHeader } from '../formats/ostree/file.js';
import type { CommitTree } from '../formats/repository/commit-tree.js';
import type { StoredFile } from '../formats/repository/stored-object.js';
import { hashFiles, verityDigest } from '../native/hashing.js';
import { mismatchedObject, objectPath } from '../store/objects.js';
import type { Repository } from '../store/repository.js';

/** libostree adds these to the root, for a booted system to mount on. */
const MOUNT_POINTS = ['usr', 'etc', 'boot', 'var', 'sysroot'] as ByteString[];

function fileNode(file: StoredFile): ImageNode {
  const node = createNode(file);
  node.size = file.size;
  node.payload = file.target || null;
  return node;
}

function directoryNode(tree: CommitTree, dirmeta: Checksum, entries: ImageEntry[]): ImageNode {
  const node = createNode(tree.attributes(dirmeta));
  node.entries = entries;
  return node;
}

/** The `store` layout: files point at this repository's objects, and equal files are hardlinks. */
export function buildStoreImage(tree: CommitTree, { imageVersion }: Repository): Buffer {
  const nameCounts = tree.files();
  const nodes = new Map<Checksum, ImageNode>();
  const visited = new Set<Checksum>();
  /** From its second appearance on, a subtree holds only hardlinks, and so is always the same. */
  const repeats = new Map<Checksum, ImageEntry[]>();

  const createFile = (id: Checksum): ImageNode => {
    const file = tree.file(id);
    const node = fileNode(file);
    node.nlink = nameCounts.get(id) as number;
    if (file.digest) node.payload = fanOut(file.digest) as ByteString;
    node.digest = file.digest;
    node.content = file.inline;
    nodes.set(id, node);
    return node;
  };
  // Depth-first, because the first name met that way owns the inode.
  const entriesOf = (dirtree: Checksum): ImageEntry[] => {
    const known = repeats.get(dirtree);
    if (known) return known;
    const entries: ImageEntry[] = [];
    for (const entry of tree.entries(dirtree)) {
      if ('file' in entry) {
        const owner = nodes.get(entry.file);
        entries.push({ name: entry.name, node: owner ?? createFile(entry.file), hardlink: owner !== undefined });
      } else {
        entries.push({
          name: entry.name,
          node: directoryNode(tree, entry.meta, entriesOf(entry.tree)),
          hardlink: false,
        });
      }
    }
    if (visited.has(dirtree)) repeats.set(dirtree, entries);
    visited.add(dirtree);
    return entries;
  };
  return writeImage(directoryNode(tree, tree.commit.rootMeta, entriesOf(tree.commit.rootTree)), imageVersion);
}

/**
 * The `ostree` layout: what libostree builds, and what `ostree.composefs.digest.v0` is the digest of.
 * `pathOf` finds an object that may still be staged.
 */
export async function buildOstreeImage(
  tree: CommitTree,
  repository: Repository,
  pathOf: (digest: VerityDigest) => string = (digest) => objectPath(repository, digest),
): Promise<Buffer> {
  const files = new Map([...tree.files().keys()].map((id) => [id, tree.file(id)]));
  const sha256 = repository.algorithm === 'sha256' ? null : await sha256Digests(files, pathOf);
  const nodes = new Map<Checksum, ImageNode>();
  for (const [id, file] of files) {
    const node = fileNode(file);
    if (file.size > 0) {
      node.payload = `${fanOut(id)}.file` as ByteString;
      node.digest = file.inline ? verityDigest(file.inline, 'sha256') : (sha256?.get(id) ?? file.digest);
    }
    nodes.set(id, node);
  }

  const directories = new Map<Checksum, ImageEntry[]>();
  for (const dirtree of tree.dirtrees()) {
    const entries = tree.entries(dirtree).map((entry) => {
      const node =
        'file' in entry ? nodes.get(entry.file) : directoryNode(tree, entry.meta, directories.get(entry.tree) ?? []);
      return { name: entry.name, node: node as ImageNode, hardlink: false };
    });
    directories.set(dirtree, entries);
  }

  const root = directoryNode(tree, tree.commit.rootMeta, directories.get(tree.commit.rootTree) ?? []);
  const empty = createNode({ uid: 0, gid: 0, mode: S_IFDIR | 0o755, xattrs: [] });
  for (const name of MOUNT_POINTS) {
    if (!root.entries.some((entry) => entry.name === name)) root.entries.push({ name, node: empty, hardlink: false });
  }
  return writeImage(root, 0);
}

/** libostree knows only sha256, so in a sha512 repository each file has to be read. */
async function sha256Digests(
  files: Map<Checksum, StoredFile>,
  pathOf: (digest: VerityDigest) => string,
): Promise<Map<Checksum, VerityDigest>> {
  const external = [...files].flatMap(([id, file]) => (file.digest ? { id, file, object: file.digest } : []));
  const requests = external.map(({ file, object }) => ({ path: pathOf(object), header: encodeHashedHeader(file) }));
  const results = await hashFiles(requests, 'sha256');
  return new Map(
    external.map(({ id, object }, index) => {
      const result = results[index];
      if (result instanceof Error) throw withContext(result, 'cannot read a file of the commit');
      if (result?.checksum !== id) throw mismatchedObject(object);
      return [id, result.digest];
    }),
  );
}
