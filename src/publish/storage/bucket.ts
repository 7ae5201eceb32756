/*
 * A repository under a prefix of an S3 bucket. Jobs take turns by a lease. Since a job can stall past its lease, each
 * file that can be replaced is also written only if it is still as this job first saw it.
 */
import { hash } from 'node:crypto';
import { readFileSync, statSync } from 'node:fs';
import { Budget, forEachConcurrently, inGroups } from '../../concurrency.js';
import { CfstoreError, malformed } from '../../errors.js';
import { EMPTY } from '../../formats/bytes.js';
import { MAX_METADATA_SIZE, MiB } from '../../formats/limits.js';
import { encodeDeletion, parseDeletion, parseListing, parseMadeObject } from '../../formats/s3.js';
import { progressReporter } from '../../operation.js';
import { formatCount } from '../../text.js';
import { isReplaceable, servingHeaders } from './file-kinds.js';
import { type Answer, type Call, encodeKey, S3Client } from './s3/client.js';
import { conditionOn, etagOf, putIfUnchanged, type Seen } from './s3/conditional.js';
import { refusal } from './s3/failures.js';
import { Lease, LOCK_PATH } from './s3/lease.js';
import { PART_SIZE, PARTS_AT_ONCE, uploadInParts } from './s3/multipart.js';
import { bucketSettings } from './s3/settings.js';
import { withScratch } from './scratch.js';
import {
  type Change,
  type Entry,
  type Intent,
  Overtaken,
  type Storage,
  type StorageOptions,
  type Turn,
} from './storage.js';

const CHANGES_AT_ONCE = 32;
const UPLOAD_MEMORY = 96 * MiB;
/** S3's own limit. */
const KEYS_PER_DELETION = 1000;
const MAX_PAGES = 100_000;

export class Bucket implements Storage {
  readonly location: string;
  readonly directory = null;
  readonly #client: S3Client;
  readonly #options: StorageOptions;
  readonly #memory = new Budget(UPLOAD_MEMORY);
  /** Each replaceable file as this turn first saw it, or has since written it. */
  readonly #seen = new Map<string, Seen>();
  #lease: Lease | null = null;
  #hasWritten = false;

  constructor(address: string, options: StorageOptions) {
    this.#client = new S3Client(bucketSettings(address), options);
    this.#options = options;
    this.location = this.#client.settings.location;
  }

  read(path: string, limit: number): Promise<Buffer | undefined> {
    const read = (answer: Answer): Buffer | undefined => (this.#see(path, answer) ? answer.body : undefined);
    return this.#send({ method: 'GET', path, limit, expect: [404], read });
  }

  readStart(path: string, length: number): Promise<Buffer | undefined> {
    const read = ({ status, body }: Answer): Buffer | undefined =>
      status === 404 ? undefined : status === 416 ? EMPTY : body.subarray(0, length);
    const headers = { range: `bytes=0-${length - 1}` };
    return this.#send({ method: 'GET', path, headers, limit: MAX_METADATA_SIZE, expect: [404, 416], read });
  }

  stat(path: string): Promise<Entry | null> {
    const read = (answer: Answer): Entry | null => {
      if (!this.#see(path, answer)) return null;
      const { headers } = answer;
      const size = Number(headers['content-length']);
      if (!Number.isSafeInteger(size)) throw malformed('it gives no size');
      const age = timeOf(answer) - Date.parse(headers['last-modified'] ?? '') || 0;
      return { path, size, version: etagOf(headers.etag) || null, age };
    };
    return this.#send({ method: 'HEAD', path, expect: [404], read });
  }

  async list(folder: string): Promise<Entry[]> {
    const entries: Entry[] = [];
    for await (const page of this.#pages(`${folder}/`)) entries.push(...page);
    return entries;
  }

  async isEmpty(): Promise<boolean> {
    for await (const page of this.#pages('')) if (page.some(({ path }) => path !== LOCK_PATH)) return false;
    return true;
  }

  async takeTurn<T>(intent: Intent, work: (turn: Turn) => Promise<T>): Promise<T> {
    if (intent === 'look') return withScratch((staging) => work({ staging, followsFailure: false }));
    const lease = new Lease(this.#client.settings, this.#options);
    let isFinished = false;
    try {
      await lease.take();
      this.#seen.clear();
      [this.#lease, this.#hasWritten] = [lease, false];
      const result = await withScratch((staging) => work({ staging, followsFailure: lease.followsFailure }));
      isFinished = true;
      return result;
    } finally {
      await lease.release(isFinished || !(this.#hasWritten || lease.followsFailure) ? 'free' : 'failed');
    }
  }

  async apply(steps: readonly (readonly Change[])[]): Promise<Map<string, string | null>> {
    const versions = new Map<string, string | null>();
    const { signal } = this.#options;
    const [progress, total] = [progressReporter(this.#options, this.location, 'files'), steps.flat().length];
    let done = 0;
    const make = async (change: Change, stop: AbortSignal): Promise<void> => {
      const { path } = change;
      if (change.kind === 'write') versions.set(path, (await this.#upload(path, change.file, stop)) || null);
      else if (change.kind === 'copy') await this.#copy(path, change.source, stop);
      else await this.#removeIfUnchanged(path, stop);
      progress(++done, total);
    };
    // The files that say what is released are removed one by one, since only that can have a condition.
    const isBulk = ({ kind, path }: Change): boolean => kind === 'remove' && /^(?!refs\/).*\//.test(path);
    for (const step of steps) {
      const singles = step.filter((change) => !isBulk(change));
      await forEachConcurrently(singles, CHANGES_AT_ONCE, make, signal);
      for (const group of inGroups(step.filter(isBulk), KEYS_PER_DELETION)) {
        await this.#removeAll(group.map(({ path }) => path));
        done += group.length;
        progress(done, total);
      }
    }
    return versions;
  }

  close(): void {
    this.#client.close();
  }

  #send<T>(call: Call<T>): Promise<T> {
    return this.#client.send({ signal: this.#options.signal, ...call });
  }

  readonly #guard = (): Promise<void> => {
    this.#hasWritten = true;
    return (this.#lease as Lease).confirm();
  };

  #note(path: string, seen: Seen): void {
    if (isReplaceable(path) && !this.#seen.has(path)) this.#seen.set(path, seen);
  }

  /** Returns whether the file is there. */
  #see(path: string, { status, headers }: Answer): boolean {
    this.#note(path, status === 404 ? null : etagOf(headers.etag));
    return status !== 404;
  }

  async #asSeen(path: string): Promise<Seen> {
    if (!this.#seen.has(path)) await this.stat(path);
    return this.#seen.get(path) as Seen;
  }

  /** A page may be empty and still not the last. */
  async *#pages(start: string): AsyncGenerator<Entry[]> {
    const { prefix } = this.#client.settings;
    const tokens = new Set<string>();
    for (let token: string | null = ''; token !== null; ) {
      if (tokens.size === tokens.add(token).size || tokens.size > MAX_PAGES) {
        const problem = `the store's listing goes in a circle, or has over ${formatCount(MAX_PAGES)} pages`;
        throw new CfstoreError('NETWORK', problem, 'Check that the store has ListObjectsV2.');
      }
      const query: Record<string, string> = { 'list-type': '2', 'encoding-type': 'url', prefix: prefix + start };
      if (token) query['continuation-token'] = token;
      const { keys, next, now } = await this.#send({
        method: 'GET',
        query,
        read: (answer) => ({ ...parseListing(answer.body), now: timeOf(answer) }),
      });
      // A key that ends in a slash stands for a folder, and one with dots for a part would be another key in a URL.
      const files = keys.filter(({ key }) => key.startsWith(prefix + start) && !/(^|\/)\.{0,2}(\/|$)/.test(key));
      yield files.map(({ key, size, etag, modified }) => {
        const [path, version] = [key.slice(prefix.length), etagOf(etag)];
        this.#note(path, version);
        return { path, size, version: version || null, age: now - modified };
      });
      token = next;
    }
  }

  /** Returns the new ETag, where that is of use. */
  async #upload(path: string, file: string, signal: AbortSignal): Promise<string> {
    const { size } = statSync(file);
    const put = { path, headers: servingHeaders(path), guard: this.#guard, signal };
    const isInParts = size > PART_SIZE && !isReplaceable(path);
    const release = await this.#memory.reserve(isInParts ? PARTS_AT_ONCE * PART_SIZE : size);
    try {
      if (isInParts) await uploadInParts(this.#client, put, file, size);
      else if (!isReplaceable(path))
        await this.#send({ ...put, method: 'PUT', body: readFileSync(file), read: () => null });
      else {
        const etag = await putIfUnchanged(this.#client, { ...put, body: readFileSync(file) }, await this.#asSeen(path));
        if (etag === null) throw changedMeanwhile(path);
        this.#seen.set(path, etag);
        return etag;
      }
      return '';
    } finally {
      release();
    }
  }

  async #copy(path: string, source: string, signal: AbortSignal): Promise<void> {
    const { bucket, prefix } = this.#client.settings;
    const headers = {
      ...servingHeaders(path),
      'x-amz-copy-source': encodeKey(`${bucket}/${prefix}${source}`),
      'x-amz-metadata-directive': 'REPLACE',
    };
    const read = ({ body }: Answer): string => parseMadeObject(body, 'CopyObjectResult');
    await this.#send({ method: 'PUT', path, headers, guard: this.#guard, signal, read });
  }

  async #removeIfUnchanged(path: string, signal: AbortSignal): Promise<void> {
    const seen = await this.#asSeen(path);
    if (seen === null) return;
    const call = { method: 'DELETE', path, guard: this.#guard, signal, read: ({ status }: Answer) => status } as const;
    const status = await this.#send({ ...call, headers: conditionOn(seen), expect: [404, 412, 501] });
    if (status === 412) throw changedMeanwhile(path);
    // Conditions on deletions are newer than those on writes, and the lease still guards this one.
    if (status === 501) await this.#send({ ...call, expect: [404] });
    this.#seen.set(path, null);
  }

  async #removeAll(paths: string[]): Promise<void> {
    const { settings } = this.#client;
    const body = encodeDeletion(paths.map((path) => settings.prefix + path));
    const read = (answer: Answer): void => {
      const failure = parseDeletion(answer.body).find(({ code }) => code !== 'NoSuchKey');
      if (failure) throw refusal(settings, 'a deletion', { status: answer.status, failure });
    };
    const headers = { 'content-md5': hash('md5', body, 'base64') };
    await this.#send({ method: 'POST', query: { delete: '' }, headers, body, guard: this.#guard, read });
    for (const path of paths) if (isReplaceable(path)) this.#seen.set(path, null);
  }
}

function changedMeanwhile(path: string): Overtaken {
  return new Overtaken(`another writer has changed ${path} meanwhile`);
}

/** By the store's clock. */
function timeOf({ headers }: Answer): number {
  return Date.parse(headers.date ?? '') || Date.now();
}
