/* Reading `objects/`. A Transaction is the only writer. */

import { constants, readdirSync, readFileSync } from 'node:fs';
import { damaged, ifPresent, problemOf, rethrowUnexpected } from '../errors.js';
import { CHECKSUM_SIZE, fanOut, isDigest, type VerityDigest } from '../formats/ids.js';
import type { ObjectMap } from '../formats/repository/object-map.js';
import { isInlineSize, type StoredObject, storedFileSize } from '../formats/repository/stored-object.js';
import { regularFileSize, withDescriptor } from '../native/files.js';
import { measureVerity, verityDigest } from '../native/hashing.js';
import { MappedFile } from '../native/mapping.js';
import { allPresent } from '../native/presence.js';
import { abbreviate } from '../text.js';
import type { Repository } from './repository.js';

const READ_FLAGS = constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK;

export function objectsPath(repository: Repository): string {
  return `${repository.path}/objects`;
}

export function objectPath(repository: Repository, digest: VerityDigest): string {
  return `${objectsPath(repository)}/${fanOut(digest)}`;
}

export function objectSize(repository: Repository, digest: VerityDigest): number | null {
  return regularFileSize(objectPath(repository, digest));
}

/** Whether the kernel enforces `digest` on the file. */
export function isSealedAs(path: string, digest: VerityDigest): boolean {
  try {
    return withDescriptor(path, READ_FLAGS, (fd) => measureVerity(fd, path)) === digest;
  } catch (error) {
    rethrowUnexpected(error);
    return false;
  }
}

/** The check that reads no content: the object is there, has its size, and is sealed if it must be. */
export function hasObject(repository: Repository, digest: VerityDigest, size: number): boolean {
  const path = objectPath(repository, digest);
  return regularFileSize(path) === size && (!repository.sealed || isSealedAs(path, digest));
}

/** Whether `hasObject` holds for every file in a map. It is checked on all cores. */
export function hasAllObjects(repository: Repository, files: ObjectMap): Promise<boolean> {
  const digestOffsets = new Uint32Array(files.size);
  const sizes = new Float64Array(files.size);
  let count = 0;
  files.forEachEntry((entry) => {
    if (!files.hasDigest(entry)) return;
    digestOffsets[count] = entry + CHECKSUM_SIZE;
    sizes[count++] = files.fileSizeOf(entry);
  });
  const { algorithm, sealed } = repository;
  return allPresent({
    root: objectsPath(repository),
    algorithm,
    sealed,
    bytes: files.bytes,
    digestOffsets: digestOffsets.subarray(0, count),
    sizes,
  });
}

/** Whether a new commit can take a file as another has stored it. */
export function isReusable(repository: Repository, file: StoredObject): boolean {
  const size = storedFileSize(file);
  // Another writer may inline by another rule, and an image must not depend on who stored a file first.
  if (isInlineSize(size, repository.algorithm) !== (file.digest === null)) return false;
  return !file.digest || hasObject(repository, file.digest, size);
}

function openObject<T>(repository: Repository, digest: VerityDigest, use: (fd: number, sealed: boolean) => T): T {
  const path = objectPath(repository, digest);
  const check = (fd: number): T => {
    const sealed = measureVerity(fd, path) === digest;
    if (repository.sealed && !sealed) throw damaged(`object ${abbreviate(digest)} is not sealed under its name`);
    return use(fd, sealed);
  };
  const result = ifPresent(() => withDescriptor(path, READ_FLAGS, check));
  if (result === undefined) throw damaged(`object ${abbreviate(digest)} is missing`);
  return result;
}

export function mismatchedObject(digest: VerityDigest): Error {
  return damaged(`object ${abbreviate(digest)} does not match its name`);
}

/** The whole object, checked against its name by the kernel or else here. */
export function readObject(repository: Repository, digest: VerityDigest): Buffer {
  return openObject(repository, digest, (fd, sealed) => {
    const bytes = readFileSync(fd);
    if (!sealed && verityDigest(bytes, repository.algorithm) !== digest) throw mismatchedObject(digest);
    return bytes;
  });
}

/** An object mapped into memory. Unless the kernel checks it, that waits until someone asks. */
export class MappedObject {
  readonly digest: VerityDigest;
  readonly #repository: Repository;
  readonly #file: MappedFile;
  #matchesName: boolean | undefined;

  constructor(repository: Repository, digest: VerityDigest) {
    const { file, sealed } = openObject(repository, digest, (fd, sealed) => ({
      file: new MappedFile(fd, objectPath(repository, digest)),
      sealed,
    }));
    this.digest = digest;
    this.#repository = repository;
    this.#file = file;
    this.#matchesName = sealed || undefined;
  }

  get bytes(): Buffer {
    return this.#file.bytes;
  }

  /** Whether `verify` would cost nothing. */
  get checked(): boolean {
    return this.#matchesName !== undefined;
  }

  /** Throws unless everything read from `bytes` so far was right. */
  verify(): void {
    this.#matchesName ??= verityDigest(this.bytes, this.#repository.algorithm) === this.digest;
    if (!this.#matchesName || this.#file.faulted) throw mismatchedObject(this.digest);
  }

  close(): void {
    this.#file.close();
  }
}

/** Why an object cannot be used, or null if it is whole. Reads all of it. */
export function objectFault(repository: Repository, digest: VerityDigest): string | null {
  try {
    readObject(repository, digest);
    return null;
  } catch (error) {
    return problemOf(error);
  }
}

export interface ObjectListing {
  digests: VerityDigest[];
  /** Names in `objects/xx/` that are no digest. */
  strays: string[];
}

/** One of the 256 folders at a time, so that a large store is never listed whole. */
export function* listObjects(repository: Repository): Generator<ObjectListing> {
  const root = objectsPath(repository);
  for (const prefix of ifPresent(() => readdirSync(root)) ?? []) {
    if (!/^[0-9a-f]{2}$/.test(prefix)) continue;
    const listing: ObjectListing = { digests: [], strays: [] };
    for (const rest of ifPresent(() => readdirSync(`${root}/${prefix}`)) ?? []) {
      const name = prefix + rest;
      if (isDigest(name, repository.algorithm)) listing.digests.push(name);
      else listing.strays.push(`objects/${prefix}/${rest}`);
    }
    yield listing;
  }
}
