/*
 * What a pull has finished, kept in its staging folder so that the next run can go on from there.
 * One line an object:
 *
 *   m|f ID BASE64-DATA [DIGEST STAGED-NAME]
 *
 * It is never synced and never believed: every object is hashed again before it is used.
 */

import { appendFileSync, existsSync, readFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { ifPresent, rethrowUnexpected } from '../errors.js';
import { EMPTY } from '../formats/bytes.js';
import { type Checksum, checksumOf, isChecksum, isDigest, type VerityDigest } from '../formats/ids.js';
import { encodeHashedHeader } from '../formats/ostree/file.js';
import { fileChecksum, parseStoredFile, type StoredObject } from '../formats/repository/stored-object.js';
import { regularFileSize } from '../native/files.js';
import { type HashRequest, hashFiles } from '../native/hashing.js';
import { isSealedAs, objectPath } from '../store/objects.js';
import type { Repository } from '../store/repository.js';
import type { Transaction } from '../store/write/transaction.js';

/** A kill loses the lines of at most this many milliseconds. */
const FLUSH_INTERVAL = 200;
const JOURNAL = 'journal';

export interface RecoveredObjects {
  metadata: Map<Checksum, Buffer>;
  files: Map<Checksum, StoredObject>;
  /** Those of the files that are still in the folder. */
  staged: { digest: VerityDigest; path: string; size: number }[];
}

interface JournaledFile extends HashRequest {
  id: Checksum;
  object: StoredObject & { digest: VerityDigest };
  size: number;
}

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
    try {
      // The leading newline ends whatever line a kill cut short.
      if (this.#lines !== '') appendFileSync(this.#path, `\n${this.#lines}`);
    } catch (error) {
      rethrowUnexpected(error);
    }
    this.#lines = '';
  }

  #append(line: string): void {
    this.#lines += line;
    if (this.#lines.length > 2 ** 20) this.flush();
    else this.#timer ??= setTimeout(() => this.flush(), FLUSH_INTERVAL);
  }
}

/** The objects that earlier runs left in a staging folder, and that still match their checksums. */
export async function recoverStaged(
  repository: Repository,
  folder: string,
  signal: AbortSignal | undefined,
): Promise<RecoveredObjects> {
  const found: RecoveredObjects = { metadata: new Map(), files: new Map(), staged: [] };
  const candidates = new Map<string, JournaledFile>();

  const readLine = (line: string): void => {
    const [kind, id = '', encoded = '', digest, name = ''] = line.split(' ');
    if (!isChecksum(id)) return;
    const data = Buffer.from(encoded, 'base64');
    if (kind === 'm') {
      if (checksumOf(data) === id) found.metadata.set(id, data);
    } else if (digest === undefined) {
      const file = parseStoredFile({ data, digest: null });
      if (fileChecksum(file, file.inline as Buffer) === id) found.files.set(id, { data, digest: null });
    } else if (isDigest(digest, repository.algorithm)) {
      const file = parseStoredFile({ data, digest });
      const staged = join(folder, basename(name));
      // A run that was killed near its end has already moved its files.
      const path = regularFileSize(staged) === null ? objectPath(repository, digest) : staged;
      candidates.set(id, { id, object: { data, digest }, size: file.size, path, header: encodeHashedHeader(file) });
    }
  };
  const bytes = ifPresent(() => readFileSync(join(folder, JOURNAL))) ?? EMPTY;
  for (let start = 0, end = bytes.indexOf(0x0a); end >= 0; start = end + 1, end = bytes.indexOf(0x0a, start)) {
    try {
      readLine(bytes.toString('latin1', start, end));
    } catch (error) {
      rethrowUnexpected(error);
    }
  }

  const results = await hashFiles([...candidates.values()], repository.algorithm, signal);
  [...candidates.values()].forEach(({ id, object, path, size }, index) => {
    const result = results[index];
    if (!result || result instanceof Error) return;
    if (result.checksum !== id || result.digest !== object.digest || result.size !== size) return;
    if (repository.sealed && !isSealedAs(path, object.digest)) return;
    if (path !== objectPath(repository, object.digest)) found.staged.push({ digest: object.digest, path, size });
    found.files.set(id, object);
  });
  return found;
}
