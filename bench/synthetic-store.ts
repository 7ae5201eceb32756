/* A store of any size, quickly. Commits, images and the cache are real; each file is a hole under a made-up digest. */
import { closeSync, ftruncateSync, mkdirSync, openSync } from 'node:fs';
import { dirname } from 'node:path';
import { type ByteString, EMPTY } from '../src/formats/bytes.js';
import { CommitTree } from '../src/formats/commit-tree.js';
import * as gv from '../src/formats/gvariant.js';
import { type Checksum, checksumOf, type VerityDigest } from '../src/formats/ids.js';
import { S_IFDIR, S_IFREG } from '../src/formats/inode.js';
import { commitCodec } from '../src/formats/ostree/commit.js';
import { attributesCodec, dirtreeCodec } from '../src/formats/ostree/directory.js';
import { encodeArchiveHeader } from '../src/formats/ostree/file.js';
import type { StoredObject } from '../src/formats/stored-object.js';
import { buildStoreImage } from '../src/image/from-commit.js';
import { indexNewCommits } from '../src/store/cache/update.js';
import { storeCommit } from '../src/store/commits.js';
import { objectPath } from '../src/store/objects.js';
import { moveRefs } from '../src/store/refs.js';
import type { Repository } from '../src/store/repository.js';
import { transact } from '../src/store/transaction.js';

export const FILES_PER_COMMIT = 2000;

const FILE_SIZE = 100;
const OWNER = { uid: 0, gid: 0, xattrs: [] };

/** The id of the nth file. Those past the store's size are misses. */
export function syntheticId(index: number): Checksum {
  return checksumOf(Buffer.from(String(index)));
}

function syntheticCommit(repository: Repository, first: number): CommitTree {
  const header = encodeArchiveHeader({ ...OWNER, mode: S_IFREG | 0o644, size: FILE_SIZE, target: '' as ByteString });
  const objects = new Map<Checksum, StoredObject>();
  const add = (data: Buffer): Checksum => {
    objects.set(checksumOf(data), { data, digest: null });
    return checksumOf(data);
  };
  const files = Array.from({ length: FILES_PER_COMMIT }, (_, index) => {
    const file = syntheticId(first + index);
    const digest = checksumOf(Buffer.from(file)) as string as VerityDigest;
    const path = objectPath(repository, digest);
    mkdirSync(dirname(path), { recursive: true });
    const descriptor = openSync(path, 'wx');
    ftruncateSync(descriptor, FILE_SIZE);
    closeSync(descriptor);
    objects.set(file, { data: header, digest });
    return { name: String(index).padStart(4, '0') as ByteString, file };
  });
  const rootTree = add(gv.encode(dirtreeCodec, { files, directories: [] }));
  const rootMeta = add(gv.encode(attributesCodec, { ...OWNER, mode: S_IFDIR | 0o755 }));
  const commit = {
    metadata: [],
    parent: null,
    related: EMPTY,
    subject: '',
    body: '',
    timestamp: 0n,
    rootTree,
    rootMeta,
  };
  return new CommitTree({ commit: add(gv.encode(commitCodec, commit)), objects });
}

/** Adds the refs `synthetic/N`, and updates the cache after each as a pull would. */
export async function fillStore(repository: Repository, files: number): Promise<void> {
  for (let index = 0; index < files / FILES_PER_COMMIT; index++) {
    const tree = syntheticCommit(repository, index * FILES_PER_COMMIT);
    await transact(repository, async (transaction) => {
      await storeCommit(transaction, tree, buildStoreImage(tree, repository));
      await moveRefs(transaction, [{ name: `synthetic/${index}`, commit: tree.id, origin: null }], {});
    });
    await indexNewCommits(repository, {});
  }
}
