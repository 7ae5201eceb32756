/* The content of a commit's files, checked before any of it is handed out. */
import { type FileHandle, open } from 'node:fs/promises';
import { CfstoreError, classify, damaged, isSystemError, withContext } from '../../errors.js';
import type { VerityDigest } from '../../formats/ids.js';
import type { HashResult } from '../../native/hashing.js';
import { hashEach } from '../../native/hashing.js';
import type { OperationOptions } from '../../operation.js';
import { quote } from '../../text.js';
import { withLock } from '../lock.js';
import { isSealedAs, mismatchedObject, missingObject, objectPath, objectSize, readFailure } from '../objects.js';
import type { Repository } from '../repository.js';
import { findPath, isFile, openRevision } from './paths.js';

const CHUNK_SIZE = 2 ** 18;

/**
 * Throws unless each object matches its name. `paths` has a path that uses each, for the message. Sealed objects are read
 * too: a copy may be a reflink, which reads nothing, and so gives the kernel nothing to check.
 */
export function checkContents(
  repository: Repository,
  paths: ReadonlyMap<VerityDigest, string>,
  signal: AbortSignal | undefined,
): Promise<void> {
  const faultOf = (digest: VerityDigest, result: HashResult): Error | null => {
    if (!(result instanceof Error)) return result.digest === digest ? null : mismatchedObject(digest);
    return objectSize(repository, digest) === null ? missingObject(digest) : readFailure(result, digest);
  };
  return hashEach([...paths.keys()], {
    algorithm: repository.algorithm,
    signal,
    requestFor: (digest) => ({ path: objectPath(repository, digest) }),
    onResult(digest: VerityDigest, result: HashResult): void {
      const fault = faultOf(digest, result);
      if (fault) throw withContext(fault, `cannot read ${quote(paths.get(digest) as string)}`);
    },
  });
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
  const object = objectPath(repository, digest);
  if (!isSealedAs(object, digest)) await checkContents(repository, new Map([[digest, path]]), signal);
  return open(object);
}
