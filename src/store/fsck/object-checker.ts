/* Reads each object once, however many commits share it, and remembers the verdict. */
import { IdSet } from '../../formats/byte-sets.js';
import { withRoom } from '../../formats/columns.js';
import type { VerityDigest } from '../../formats/ids.js';
import { CHECKSUM_SIZE, DIGEST_SIZE, fanOut } from '../../formats/ids.js';
import { encodeHashedHeader } from '../../formats/ostree/file.js';
import type { CommitTree } from '../../formats/repository/commit-tree.js';
import type { ObjectTable } from '../../formats/repository/object-table.js';
import type { HashResult } from '../../native/hashing.js';
import { hashEach } from '../../native/hashing.js';
import { isSealedAs, objectPath } from '../objects.js';
import type { Repository } from '../repository.js';

export function objectSubject(digest: VerityDigest): string {
  return `objects/${fanOut(digest)}`;
}

/** An object is known here by its number in `digests`. */
export class ObjectChecker {
  readonly digests: IdSet;
  /** Of the objects that have been read. */
  count = 0;
  bytes = 0;
  readonly #repository: Repository;
  readonly #signal: AbortSignal | undefined;
  readonly #onRead: () => void;
  #isRead = new Uint8Array(0);
  readonly #faults = new Map<number, string>();
  /** OSTree checksums, and the object that each was confirmed against. */
  readonly #confirmedIds = new IdSet(CHECKSUM_SIZE);
  #confirmedObjects = new Int32Array(0);

  constructor(repository: Repository, signal: AbortSignal | undefined, onRead: () => void) {
    this.digests = new IdSet(DIGEST_SIZE[repository.algorithm]);
    this.#repository = repository;
    this.#signal = signal;
    this.#onRead = onRead;
  }

  /** The objects of another set of digests, by their numbers there. */
  objectsOf(digests: IdSet): Int32Array {
    return new Int32Array(digests.size).map((_, member) => this.digests.addMember(digests, member));
  }

  digestOf(object: number): VerityDigest {
    return this.digests.hexOf(object) as VerityDigest;
  }

  hasRead(object: number): boolean {
    return this.#isRead[object] === 1;
  }

  faultOf(object: number): string | null {
    return this.#faults.get(object) ?? null;
  }

  /** Whether this object is known to be the content of a row's file. */
  isConfirmed(table: ObjectTable, row: number, object: number): boolean {
    return this.#confirmedObjects[this.#confirmedIds.findMember(table.ids, row)] === object;
  }

  readObjects(objects: Int32Array): Promise<void> {
    return hashEach(
      objects.filter((object) => !this.hasRead(object)),
      {
        algorithm: this.#repository.algorithm,
        signal: this.#signal,
        requestFor: (object) => ({ path: objectPath(this.#repository, this.digestOf(object)) }),
        onResult: (object, result) => this.#judge(object, result),
      },
    );
  }

  /** Checks the OSTree checksums of these files in the same pass as their digests. `objectOf` gives a row's content. */
  readFiles(tree: CommitTree, rows: Int32Array, objectOf: (row: number) => number): Promise<void> {
    const { table } = tree;
    return hashEach(rows, {
      algorithm: this.#repository.algorithm,
      signal: this.#signal,
      requestFor: (row) => {
        const file = tree.file(row);
        return { path: objectPath(this.#repository, file.digest as VerityDigest), header: encodeHashedHeader(file) };
      },
      onResult: (row, result) => {
        this.#judge(objectOf(row), result);
        if (result instanceof Error || result.checksum !== table.idOf(row) || result.size !== table.fileSizeOf(row))
          return;
        const id = this.#confirmedIds.addMember(table.ids, row);
        this.#confirmedObjects = withRoom(this.#confirmedObjects, id + 1);
        this.#confirmedObjects[id] = objectOf(row);
      },
    });
  }

  #judge(object: number, result: HashResult): void {
    if (this.hasRead(object)) return;
    this.#isRead = withRoom(this.#isRead, this.digests.size);
    this.#isRead[object] = 1;
    this.count++;
    if (!(result instanceof Error)) this.bytes += result.size;
    const fault = this.#describeFault(this.digestOf(object), result);
    if (fault) this.#faults.set(object, fault);
    this.#onRead();
  }

  #describeFault(digest: VerityDigest, result: HashResult): string | null {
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
