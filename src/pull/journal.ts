/*
 * What a pull has finished, kept in its staging folder so that the next run can go on from there.
 * One line an object:
 *
 *   m|f ID BASE64-DATA [DIGEST STAGED-NAME]
 *
 * It is never synced and never believed: every object is hashed again before it is used.
 */

import { appendFileSync, existsSync } from 'node:fs';
import { basename, join } from 'node:path';
import { ifPossible } from '../errors.js';
import { EMPTY } from '../formats/bytes.js';
import { type Checksum, checksumOf, isChecksum, isDigest, type VerityDigest } from '../formats/ids.js';
import { MiB } from '../formats/limits.js';
import { encodeHashedHeader } from '../formats/ostree/file.js';
import type { ObjectKind } from '../formats/repository/object-table.js';
import { FILE, METADATA } from '../formats/repository/object-table.js';
import { fileChecksum, parseUntrustedFile, type StoredObject } from '../formats/repository/stored-object.js';
import { readUpTo, regularFileSize } from '../native/files.js';
import type { HashResult } from '../native/hashing.js';
import { type HashRequest, hashEach } from '../native/hashing.js';
import { releaseMemory } from '../native/mapping.js';
import { asOwnerOf } from '../native/owner.js';
import { isSealedAs, objectPath } from '../store/objects.js';
import type { Repository } from '../store/repository.js';
import { StagedObjects } from '../store/write/staged-objects.js';
import type { Transaction } from '../store/write/transaction.js';

/** A kill loses the lines of at most this many milliseconds. */
const FLUSH_INTERVAL = 200;
const JOURNAL = 'journal';
/** More than the largest commit needs. A pull that finds a larger one starts again. */
const MAX_JOURNAL_SIZE = 2000 * MiB;

/** Recovered files are hashed this many at a time, which bounds the memory for their requests. */
const RECOVERY_BATCH = 4096;

export class Journal {
  readonly #transaction: Transaction;
  readonly #path: string;
  #lines = '';
  #timer: NodeJS.Timeout | undefined;

  constructor(transaction: Transaction) {
    this.#transaction = transaction;
    this.#path = join(transaction.staging.path, JOURNAL);
  }

  /** Whether a later run would find anything here. */
  get hasProgress(): boolean {
    return this.#lines !== '' || existsSync(this.#path);
  }

  recordMetadata(id: Checksum, bytes: Buffer): void {
    this.#append(`m ${id} ${bytes.toString('base64')}\n`);
  }

  recordFile(id: Checksum, { data, digest }: StoredObject): void {
    const staged = digest ? ` ${digest} ${basename(this.#transaction.pathOf(digest))}` : '';
    this.#append(`f ${id} ${data.toString('base64')}${staged}\n`);
  }

  flush(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    ifPossible(() => {
      // The leading newline ends whatever line a kill cut short.
      if (this.#lines !== '')
        asOwnerOf(this.#transaction.staging.path, () => appendFileSync(this.#path, `\n${this.#lines}`));
    });
    this.#lines = '';
  }

  #append(line: string): void {
    this.#lines += line;
    if (this.#lines.length > 2 ** 20) this.flush();
    else this.#timer ??= setTimeout(() => this.flush(), FLUSH_INTERVAL);
  }
}

export interface Recovery {
  repository: Repository;
  /** Gets each object, and returns its row. */
  inventory: { addRecovered(id: Checksum, kind: ObjectKind, object: StoredObject): number };
  folder: string;
  signal: AbortSignal | undefined;
  /** Told of each file that is still in the folder. */
  onStaged?(digest: VerityDigest, path: string, size: number): void;
}

interface JournaledFile extends HashRequest {
  path: string;
  id: Checksum;
  object: StoredObject & { digest: VerityDigest };
  size: number;
}

/** Finds the objects that earlier runs left in a staging folder, and that still match. Returns how many are files. */
export async function recoverStaged({ repository, inventory, folder, signal, onStaged }: Recovery): Promise<number> {
  const files = new Set<number>();
  const unchecked: JournaledFile[] = [];
  const addFile = (id: Checksum, object: StoredObject): void =>
    void files.add(inventory.addRecovered(id, FILE, object));

  const readLine = (line: string): void => {
    const [kind, id = '', encoded = '', digest, name = ''] = line.split(' ');
    if (!isChecksum(id)) return;
    const data = Buffer.from(encoded, 'base64');
    if (kind === 'm') {
      if (checksumOf(data) === id) inventory.addRecovered(id, METADATA, { data, digest: null });
    } else if (digest === undefined) {
      const file = parseUntrustedFile({ data, digest: null });
      if (fileChecksum(file, file.inline as Buffer) === id) addFile(id, { data, digest: null });
    } else if (isDigest(digest, repository.algorithm)) {
      const file = parseUntrustedFile({ data, digest });
      // A run that was killed near its end has already moved its files.
      const isStaged = StagedObjects.isValidName(name) && regularFileSize(`${folder}/${name}`) !== null;
      const path = isStaged ? `${folder}/${name}` : objectPath(repository, digest);
      unchecked.push({ id, object: { data, digest }, size: file.size, path, header: encodeHashedHeader(file) });
    }
  };
  const onResult = ({ id, object, path, size }: JournaledFile, result: HashResult): void => {
    if (result instanceof Error || result.checksum !== id || result.digest !== object.digest || result.size !== size)
      return;
    if (repository.sealed && !isSealedAs(path, object.digest)) return;
    if (path !== objectPath(repository, object.digest)) onStaged?.(object.digest, path, size);
    addFile(id, object);
  };
  const checkFiles = (): Promise<void> =>
    hashEach(unchecked.splice(0), { algorithm: repository.algorithm, signal, requestFor: (file) => file, onResult });

  const bytes = readUpTo(join(folder, JOURNAL), MAX_JOURNAL_SIZE) ?? EMPTY;
  for (let start = 0, end = bytes.indexOf(0x0a); end >= 0; start = end + 1, end = bytes.indexOf(0x0a, start)) {
    ifPossible(() => readLine(bytes.toString('latin1', start, end)));
    if (unchecked.length === RECOVERY_BATCH) await checkFiles();
  }
  releaseMemory(bytes);
  await checkFiles();
  return files.size;
}
