/* The content of a commit's files, checked before any of it is handed out. */
import { type FileHandle, open } from 'node:fs/promises';
import { CfstoreError, classify, damaged, isSystemError, withContext } from '../../errors.js';
import type { VerityDigest } from '../../formats/ids.js';
import { hashFiles } from '../../native/hashing.js';
import type { OperationOptions } from '../../operation.js';
import { abbreviate, quote } from '../../text.js';
import { withLock } from '../lock.js';
import { isSealedAs, mismatchedObject, objectPath, objectSize } from '../objects.js';
import type { Repository } from '../repository.js';
import { findPath, isFile, openRevision } from './paths.js';

const CHUNK_SIZE = 2 ** 18;

/** Throws unless each object matches its name. `paths` has a path that uses each, for the message. */
export async function checkContents(
  repository: Repository,
  paths: ReadonlyMap<VerityDigest, string>,
  signal: AbortSignal | undefined,
): Promise<void> {
  const unreadable = (digest: VerityDigest, error: unknown): unknown =>
    withContext(error, `cannot read ${quote(paths.get(digest) as string)}`);
  const unsealed = [...paths.keys()].filter((digest) => {
    if (objectSize(repository, digest) === null)
      throw unreadable(digest, damaged(`object ${abbreviate(digest)} is missing`));
    return !(repository.sealed && isSealedAs(objectPath(repository, digest), digest));
  });
  const requests = unsealed.map((digest) => ({ path: objectPath(repository, digest) }));
  for (const [index, result] of (await hashFiles(requests, repository.algorithm, signal)).entries()) {
    const digest = unsealed[index] as VerityDigest;
    if (result instanceof Error) throw unreadable(digest, result);
    if (result.digest !== digest) throw unreadable(digest, mismatchedObject(digest));
  }
}

/** A file's content, in chunks. Symlinks are followed inside the commit. A slow reader does not hold up gc. */
export async function* readFile(
  repository: Repository,
  revision: string,
  path: string,
  options: OperationOptions = {},
): AsyncGenerator<Buffer> {
  const content = await withLock(repository, 'shared', options, () =>
    openContent(repository, revision, path, options.signal),
  );
  if (Buffer.isBuffer(content)) {
    yield content;
    return;
  }
  try {
    for (;;) {
      options.signal?.throwIfAborted();
      const { buffer, bytesRead } = await content.read(Buffer.allocUnsafe(CHUNK_SIZE));
      if (bytesRead === 0) return;
      yield buffer.subarray(0, bytesRead);
    }
  } catch (error) {
    // This is how the kernel refuses a block that fails fs-verity.
    const known = isSystemError(error, 'EIO') ? damaged('its object is unreadable') : classify(error);
    throw withContext(known, `cannot read ${quote(path)}`);
  } finally {
    await content.close();
  }
}

async function openContent(
  repository: Repository,
  revision: string,
  path: string,
  signal: AbortSignal | undefined,
): Promise<Buffer | FileHandle> {
  const tree = openRevision(repository, revision);
  const place = findPath(tree, path, { follow: true });
  if (!isFile(place)) throw new CfstoreError('NOT_FOUND', `${quote(path)} is a directory`, 'Use "cfstore ls".');
  const { inline, digest } = tree.file(place.object);
  if (!digest) return Buffer.from(inline as Buffer);
  await checkContents(repository, new Map([[digest, path]]), signal);
  return open(objectPath(repository, digest));
}
