/* Reads each object once, however many commits share it, and remembers the verdict. */
import { type Checksum, fanOut, type VerityDigest } from '../../formats/ids.js';
import { encodeHashedHeader } from '../../formats/ostree/file.js';
import type { StoredFile } from '../../formats/repository/stored-object.js';
import { type FileHashes, hashFiles } from '../../native/hashing.js';
import { isSealedAs, objectPath } from '../objects.js';
import type { Repository } from '../repository.js';

export function objectSubject(digest: VerityDigest): string {
  return `objects/${fanOut(digest)}`;
}

export type ExternalFile = StoredFile & { digest: VerityDigest };

export class ObjectChecker {
  bytes = 0;
  readonly #repository: Repository;
  readonly #signal: AbortSignal | undefined;
  /** What is wrong with each object that has been read, or null. */
  readonly #faults = new Map<VerityDigest, string | null>();
  /** The object that each OSTree checksum was confirmed against. */
  readonly #confirmed = new Map<Checksum, VerityDigest>();

  constructor(repository: Repository, signal: AbortSignal | undefined) {
    this.#repository = repository;
    this.#signal = signal;
  }

  get count(): number {
    return this.#faults.size;
  }

  hasRead(digest: VerityDigest): boolean {
    return this.#faults.has(digest);
  }

  isConfirmed(id: Checksum, digest: VerityDigest): boolean {
    return this.#confirmed.get(id) === digest;
  }

  faultOf(digest: VerityDigest): string | null {
    return this.#faults.get(digest) ?? null;
  }

  async readObjects(digests: Iterable<VerityDigest>): Promise<void> {
    const unread = [...new Set(digests)].filter((digest) => !this.hasRead(digest));
    const requests = unread.map((digest) => ({ path: objectPath(this.#repository, digest) }));
    const results = await hashFiles(requests, this.#repository.algorithm, this.#signal);
    for (const [index, result] of results.entries()) this.#judge(unread[index] as VerityDigest, result);
  }

  /** Checks the OSTree checksums in the same pass as the digests. */
  async readFiles(files: [Checksum, ExternalFile][]): Promise<void> {
    const requests = files.map(([, file]) => ({
      path: objectPath(this.#repository, file.digest),
      header: encodeHashedHeader(file),
    }));
    const results = await hashFiles(requests, this.#repository.algorithm, this.#signal);
    for (const [index, result] of results.entries()) {
      const [id, { digest, size }] = files[index] as [Checksum, ExternalFile];
      this.#judge(digest, result);
      if (!(result instanceof Error) && result.checksum === id && result.size === size) this.#confirmed.set(id, digest);
    }
  }

  #judge(digest: VerityDigest, result: FileHashes | NodeJS.ErrnoException): void {
    if (this.hasRead(digest)) return;
    if (!(result instanceof Error)) this.bytes += result.size;
    this.#faults.set(digest, this.#describeFault(digest, result));
  }

  #describeFault(digest: VerityDigest, result: FileHashes | NodeJS.ErrnoException): string | null {
    if (result instanceof Error) {
      if (result.code === 'ENOENT') return 'it is missing';
      return result.code === 'EINVAL' || result.code === 'ELOOP'
        ? 'it is not a regular file'
        : `it cannot be read (${result.code})`;
    }
    if (result.digest !== digest) return 'its content does not match its name';
    const sealedIfNeeded = !this.#repository.sealed || isSealedAs(objectPath(this.#repository, digest), digest);
    return sealedIfNeeded ? null : 'it is not sealed with fs-verity';
  }
}
