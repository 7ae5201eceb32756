/*
 * A store of any size, quickly. Commits, images and the cache are real. A commit's files are hardlinks to one
 * file, under made-up digests.
 */
import { existsSync, linkSync, mkdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { type ByteString, EMPTY } from '../src/formats/bytes.js';
import * as gv from '../src/formats/gvariant/codecs.js';
import { type Checksum, checksumOf, type VerityDigest } from '../src/formats/ids.js';
import { S_IFDIR, S_IFREG } from '../src/formats/inode.js';
import { commitCodec } from '../src/formats/ostree/commit.js';
import { attributesCodec, dirtreeCodec } from '../src/formats/ostree/directory.js';
import { encodeArchiveHeader } from '../src/formats/ostree/file.js';
import { CommitTree } from '../src/formats/repository/commit-tree.js';
import { FILE, METADATA, ObjectTable } from '../src/formats/repository/object-table.js';
import { encodeStoreImage } from '../src/image/from-commit.js';
import { cacheObjects, readManifest, type StoredManifest, writeManifest } from '../src/store/cache/manifest.js';
import { indexNewCommits } from '../src/store/cache/update.js';
import { storeCommit } from '../src/store/commits.js';
import { removeObjects } from '../src/store/gc/gc.js';
import { planGc } from '../src/store/gc/plan.js';
import { initRepository } from '../src/store/init.js';
import { removeLinks } from '../src/store/links.js';
import { objectPath, objectsPath, readObject } from '../src/store/objects.js';
import { moveRefs } from '../src/store/refs/refs.js';
import { openRepository, type Repository } from '../src/store/repository.js';
import { transact } from '../src/store/write/transaction.js';
import { BENCH_DIR } from './setup.js';

export const FILES_PER_COMMIT = 2000;

const FILE_SIZE = 100;
const OWNER = { uid: 0, gid: 0, xattrs: [] };

/** The id of the nth file. Those past the store's size are misses. */
export function syntheticId(index: number): Checksum {
  return checksumOf(Buffer.from(String(index)));
}

function syntheticCommit(repository: Repository, first: number): CommitTree {
  const header = encodeArchiveHeader({ ...OWNER, mode: S_IFREG | 0o644, size: FILE_SIZE, target: '' as ByteString });
  const objects = new ObjectTable(repository.algorithm);
  const add = (data: Buffer): Checksum => {
    objects.put(checksumOf(data), METADATA, { data, digest: null });
    return checksumOf(data);
  };
  const content = join(repository.path, 'content');
  writeFileSync(content, Buffer.alloc(FILE_SIZE));
  const files = Array.from({ length: FILES_PER_COMMIT }, (_, index) => {
    const file = syntheticId(first + index);
    const digest = checksumOf(Buffer.from(file)) as string as VerityDigest;
    linkSync(content, objectPath(repository, digest));
    objects.put(file, FILE, { data: header, digest });
    return { name: String(index).padStart(4, '0') as ByteString, file };
  });
  rmSync(content);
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
  const bytes = gv.encode(commitCodec, commit);
  return new CommitTree({ id: checksumOf(bytes), bytes, commit }, objects);
}

/** Adds the ref `synthetic/INDEX`. */
async function addCommit(repository: Repository, index: number): Promise<void> {
  const tree = syntheticCommit(repository, index * FILES_PER_COMMIT);
  await transact(repository, async (transaction) => {
    await storeCommit(transaction, tree, () => encodeStoreImage(tree, repository));
    await moveRefs(transaction, [{ name: `synthetic/${index}`, commit: tree.id, origin: null }], {});
  });
}

/** The cache is updated after each commit, as a pull would, so it has several maps. */
async function fillStore(repository: Repository, files: number): Promise<void> {
  for (let prefix = 0; prefix < 256; prefix++)
    mkdirSync(join(objectsPath(repository), prefix.toString(16).padStart(2, '0')), { recursive: true });
  for (let index = 0; index < files / FILES_PER_COMMIT; index++) {
    await addCommit(repository, index);
    await indexNewCommits(repository, {});
  }
  await removeGarbage(repository);
}

/** gc, but with no compaction. */
async function removeGarbage(repository: Repository): Promise<void> {
  const { entries, objects } = planGc(repository, {});
  removeLinks(repository, entries);
  await removeObjects(repository, objects, {});
}

/** Puts the cache back as it was, and removes the one that `work` left. */
async function keepingCache(repository: Repository, work: () => Promise<unknown>): Promise<void> {
  const manifest = readManifest(repository) as StoredManifest;
  const objects = cacheObjects(manifest).map((digest) => readObject(repository, digest));
  await work();
  await transact(repository, async (transaction) => {
    for (const bytes of objects) await transaction.addObject(bytes);
    await writeManifest(transaction, manifest);
  });
  await removeGarbage(repository);
}

/**
 * Lends out a store that is built once and kept. `work` may add refs if it removes them again, and must
 * end by removing `synthetic/0` and running gc. That commit and the cache are then put back.
 */
export async function withSyntheticStore(
  files: number,
  work: (repository: Repository) => Promise<void>,
): Promise<void> {
  const kept = join(BENCH_DIR, `synthetic-${files}`);
  // Under another name while it changes, so that a run that is interrupted leaves nothing to be trusted.
  const lent = `${kept}.in-use`;
  rmSync(lent, { recursive: true, force: true });
  if (existsSync(kept)) {
    renameSync(kept, lent);
  } else {
    console.error(`Building ${kept}, once.`);
    await initRepository(lent, { verity: 'off' });
    await fillStore(openRepository(lent), files);
  }
  const repository = openRepository(lent);
  await keepingCache(repository, async () => {
    await work(repository);
    await addCommit(repository, 0);
  });
  renameSync(lent, kept);
}
