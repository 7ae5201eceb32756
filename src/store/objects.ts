/* Reading `objects/`. A Transaction is the only writer. */

import { closeSync, fstatSync, readdirSync, readSync } from 'node:fs';
import { damaged, ifPossible, ifPresent, isSystemError, problemOf } from '../errors.js';
import { fanOut, isDigest, type VerityDigest } from '../formats/ids.js';
import { MAX_BUFFER_SIZE, MiB } from '../formats/limits.js';
import type { ObjectTable } from '../formats/repository/object-table.js';
import { closing, openToRead, readWhole, regularFileSize } from '../native/files.js';
import { measureVerity, verityDigest, verityDigestOfChunks } from '../native/hashing.js';
import { MappedFile, releaseMemory } from '../native/mapping.js';
import { findPresent } from '../native/presence.js';
import { abbreviate } from '../text.js';
import type { Repository } from './repository.js';
import { accessPath } from './writable.js';

const READ_SIZE = 128 * 1024;
/** A larger object is checked before it is read into memory, since damage may be what made it large. */
const MAX_UNCHECKED_SIZE = 64 * MiB;

export function objectsPath(repository: Repository): string {
  return `${accessPath(repository.path)}/objects`;
}

export function objectPath(repository: Repository, digest: VerityDigest): string {
  return `${objectsPath(repository)}/${fanOut(digest)}`;
}

export function objectSize(repository: Repository, digest: VerityDigest): number | null {
  return regularFileSize(objectPath(repository, digest));
}

/** Whether the kernel enforces `digest` on the file. */
export function isSealedAs(path: string, digest: VerityDigest): boolean {
  return ifPossible(() => closing(openToRead(path), (fd) => measureVerity(fd, path)) === digest) ?? false;
}

/** The check that reads no content: the object is there, has its size, and is sealed if it must be. */
export function hasObject(repository: Repository, digest: VerityDigest, size: number): boolean {
  const path = objectPath(repository, digest);
  return regularFileSize(path) === size && (!repository.sealed || isSealedAs(path, digest));
}

/**
 * A stored commit with more objects than this has them checked by name alone. Reading every inode of a whole system,
 * from a cold cache, would take longer than all the rest of a small update.
 */
export const MAX_SIZE_CHECKS = 32_000;

/** For each of these digests, 1 if `hasObject` holds. With no sizes, a regular file of its name is enough. */
export function findObjects(repository: Repository, digests: Buffer, sizes: Float64Array | null): Promise<Uint8Array> {
  const { algorithm, sealed } = repository;
  return findPresent({ root: objectsPath(repository), algorithm, sealed, digests, sizes });
}

/** The same for the content of these rows, which must all have a digest. */
export function findContents(
  repository: Repository,
  table: ObjectTable,
  rows: Int32Array,
  { byNameOnly }: { byNameOnly: boolean },
): Promise<Uint8Array> {
  const digests = table.digestsOf(rows);
  const sizes = byNameOnly ? null : new Float64Array(rows.length);
  for (let index = 0; sizes && index < rows.length; index++) sizes[index] = table.fileSizeOf(rows[index] as number);
  const packed = table.digests.pack(digests);
  return findObjects(repository, packed, sizes).finally(() => releaseMemory(packed, digests));
}

export function countAbsent(present: Uint8Array): number {
  return present.reduce((absent, isPresent) => absent - isPresent, present.length);
}

export function missingObject(digest: VerityDigest): Error {
  return damaged(`object ${abbreviate(digest)} is missing`);
}

/** What an error from reading an object means. EIO is how the kernel refuses a block that fails fs-verity. */
export function readFailure<T>(error: T, digest: VerityDigest): T | Error {
  return isSystemError(error, 'EIO') ? damaged(`object ${abbreviate(digest)} is unreadable`) : error;
}

export function mismatchedObject(digest: VerityDigest): Error {
  return damaged(`object ${abbreviate(digest)} does not match its name`);
}

/** An open object. Whatever reads one in this thread opens it here, so each rule about damage stands once. */
export class ObjectFile {
  readonly fd: number;
  readonly #repository: Repository;
  readonly #digest: VerityDigest;
  #isSealed: boolean | undefined;

  /** Throws if it is missing, or if the repository is sealed and it is not. */
  constructor(repository: Repository, digest: VerityDigest) {
    const fd = ifPresent(() => openToRead(objectPath(repository, digest)));
    if (fd === undefined) throw missingObject(digest);
    [this.fd, this.#repository, this.#digest] = [fd, repository, digest];
    this.#closingOnFailure(() => {
      if (repository.sealed && !this.isSealed)
        throw damaged(`object ${abbreviate(digest)} is not sealed under its name`);
    });
  }

  /** One from which only the right bytes can be read: the kernel checks them, or they have just been hashed. */
  static checked(repository: Repository, digest: VerityDigest): ObjectFile {
    const file = new ObjectFile(repository, digest);
    file.#closingOnFailure(() => file.isSealed || file.verify());
    return file;
  }

  /** Whether the kernel enforces the digest. */
  get isSealed(): boolean {
    this.#isSealed ??= measureVerity(this.fd, objectPath(this.#repository, this.#digest)) === this.#digest;
    return this.#isSealed;
  }

  /** Reads all of it, and throws unless it matches its name. */
  verify(): void {
    if (verityDigestOfChunks(this.chunks(), this.#repository.algorithm) !== this.#digest)
      throw mismatchedObject(this.#digest);
  }

  /** The content, checked only if the object is sealed or came from `checked`. */
  *chunks(): Generator<Buffer> {
    try {
      yield* chunksOf(this.fd);
    } catch (error) {
      throw readFailure(error, this.#digest);
    }
  }

  /** The whole content, checked. */
  read(): Buffer {
    if (!this.isSealed && fstatSync(this.fd).size > MAX_UNCHECKED_SIZE) this.verify();
    return this.#checking(() => readWhole(this.fd, MAX_BUFFER_SIZE));
  }

  /** The same for an object of a known size, with the fewest system calls. `room` must be larger than that. */
  readInto(room: Buffer, size: number): void {
    this.#checking(() => {
      let at = 0;
      // One byte more is asked for, which only an object that has grown can give.
      for (let length = 1; length > 0 && at < size; at += length)
        length = readSync(this.fd, room, at, size + 1 - at, at);
      if (at !== size) throw mismatchedObject(this.#digest);
      return room.subarray(0, size);
    });
  }

  close(): void {
    closeSync(this.fd);
  }

  #checking(read: () => Buffer): Buffer {
    try {
      const bytes = read();
      if (this.#isSealed || verityDigest(bytes, this.#repository.algorithm) === this.#digest) return bytes;
      throw mismatchedObject(this.#digest);
    } catch (error) {
      throw readFailure(error, this.#digest);
    }
  }

  #closingOnFailure(check: () => unknown): void {
    try {
      check();
    } catch (error) {
      this.close();
      throw readFailure(error, this.#digest);
    }
  }
}

export function readObject(repository: Repository, digest: VerityDigest): Buffer {
  return closing(new ObjectFile(repository, digest), (file) => file.read());
}

/** An object mapped into memory. Unless the kernel checks it, that waits until someone asks. */
export class MappedObject {
  readonly digest: VerityDigest;
  readonly #repository: Repository;
  readonly #file: MappedFile;
  #matchesName: boolean | undefined;

  constructor(repository: Repository, digest: VerityDigest) {
    [this.#file, this.#matchesName] = closing(new ObjectFile(repository, digest), ({ fd, isSealed }) => [
      new MappedFile(fd, objectPath(repository, digest)),
      isSealed || undefined,
    ]);
    this.digest = digest;
    this.#repository = repository;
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
    this.#matchesName ??= verityDigestOfChunks(this.#file.pieces(), this.#repository.algorithm) === this.digest;
    if (!this.#matchesName || this.#file.faulted) throw mismatchedObject(this.digest);
  }

  /** Lets go of the pages that have been read. */
  trim(): void {
    this.#file.trim();
  }

  close(): void {
    this.#file.close();
  }
}

/** Lends `use` the bytes of an object that matches its name. Nothing of them may be kept. */
export function withObject<T>(repository: Repository, digest: VerityDigest, use: (bytes: Buffer) => T): T {
  return closing(new MappedObject(repository, digest), (object) => {
    object.verify();
    try {
      return use(object.bytes);
    } finally {
      // A page that could not be read is the real cause of any other failure.
      object.verify();
    }
  });
}

/** Why an object cannot be used, or null if it is whole. Reads all of it. */
export function objectFault(repository: Repository, digest: VerityDigest): string | null {
  try {
    closing(new ObjectFile(repository, digest), (file) => file.verify());
    return null;
  } catch (error) {
    return problemOf(error);
  }
}

let readBuffer: Buffer | undefined;

/** Each chunk lasts until the next is asked for, of any file. */
export function* chunksOf(fd: number): Generator<Buffer> {
  readBuffer ??= Buffer.allocUnsafeSlow(READ_SIZE);
  const chunk = readBuffer;
  for (let at = 0, length = 1; length > 0; at += length) {
    length = readSync(fd, chunk, 0, READ_SIZE, at);
    yield chunk.subarray(0, length);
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
