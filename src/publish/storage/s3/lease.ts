/*
 * A lock in a bucket. Its holder rewrites one small file several times in each term, and anyone may take a lock that
 * has stayed the same for a whole term. Every write of it is conditional, and no two machines' clocks are compared.
 */
import { randomUUID } from 'node:crypto';
import { sleep } from '../../../concurrency.js';
import { CfstoreError, rethrowUnexpected } from '../../../errors.js';
import { notify, warn } from '../../../operation.js';
import { NOTES, Overtaken, type StorageOptions } from '../storage.js';
import { S3Client } from './client.js';
import { conditionOn, etagOf, putIfUnchanged, type Seen } from './conditional.js';
import type { BucketSettings } from './settings.js';

export const LOCK_PATH: string = `${NOTES}/lock`;

const DEFAULT_TERM = 20;
const MAX_TERM = 3600;
const RENEWALS_PER_TERM = 5;
const POLL_INTERVAL = 200;
/** A store gives times in whole seconds. */
const CLOCK_STEP = 1000;
const HEADERS = { 'content-type': 'text/plain', 'cache-control': 'no-cache' };

/** `failed` is free too, but tells the next holder that the last may have stopped halfway. */
type State = 'held' | 'free' | 'failed';

interface Lock {
  etag: Seen;
  state: State;
  /** Milliseconds, as is its age by the store's clock. */
  term: number;
  age: number;
}

export class Lease {
  /** Whether the last holder died or failed. */
  followsFailure = false;
  /** A client of its own, so that no renewal queues behind uploads. */
  readonly #client: S3Client;
  readonly #options: StorageOptions;
  readonly #term: number;
  #etag: Seen = null;
  /** When the last write of the lock was sent, by two clocks: one stops while the machine sleeps, and one can be set. */
  #sentAt = { steady: 0, wall: 0 };
  #renewing: Promise<void> | null = null;
  #timer: NodeJS.Timeout | undefined;
  #isHeld = false;

  constructor(settings: BucketSettings, options: StorageOptions) {
    this.#client = new S3Client(settings, options);
    this.#options = options;
    this.#term = 1000 * (options.leaseTime ?? DEFAULT_TERM);
  }

  async take(): Promise<void> {
    const { signal, lockTimeout = Number.POSITIVE_INFINITY } = this.#options;
    const { location } = this.#client.settings;
    const started = performance.now();
    let watched = null as { etag: Seen; since: number } | null;
    for (; ; await sleep(POLL_INTERVAL * (1 + Math.random()), signal)) {
      const { etag, state, term, age } = await this.#read();
      if (state === 'held' && !watched)
        notify(this.#options, `waiting for the lock on ${location}, which another publish holds`);
      if (state === 'held' && watched?.etag !== etag) watched = { etag, since: performance.now() };
      const isStale = watched && Math.max(age - CLOCK_STEP, performance.now() - watched.since) > term;
      if ((state !== 'held' || isStale) && (await this.#write('held', etag))) {
        this.followsFailure = state !== 'free';
        break;
      }
      if (performance.now() - started >= 1000 * lockTimeout) {
        const remedy = 'Try again later, or raise --lock-timeout.';
        throw new CfstoreError('LOCKED', `another publish still holds the lock on ${location}`, remedy);
      }
    }
    this.#isHeld = true;
    await this.#checkConditions();
    // A renewal that fails is tried again, at the latest before the next write.
    this.#timer = setInterval(() => this.#renew().catch(() => {}), this.#term / RENEWALS_PER_TERM).unref();
  }

  /** Resolves once at least half a term is left, in which a request that is sent now can take effect. */
  async confirm(): Promise<void> {
    const elapsed = (): number => Math.max(performance.now() - this.#sentAt.steady, Date.now() - this.#sentAt.wall);
    for (let renewals = 0; this.#isHeld && elapsed() > this.#term / 2; renewals++) {
      if (renewals === RENEWALS_PER_TERM)
        throw new CfstoreError('NETWORK', 'the store answers too slowly to keep its lock', 'Raise --lease-time.');
      await this.#renew();
    }
    if (!this.#isHeld) throw new Overtaken('another publish took the lock while this one stalled');
  }

  /** Never throws for the store's sake, since the lock runs out by itself. */
  async release(state: Exclude<State, 'held'>): Promise<void> {
    clearInterval(this.#timer);
    await this.#renewing?.catch(() => {});
    // It must go out after an abort too, and must not keep a failed job waiting.
    const client = new S3Client(this.#client.settings, {}, 1);
    try {
      if (this.#isHeld) await putIfUnchanged(client, this.#put(state), this.#etag);
    } catch (error) {
      rethrowUnexpected(error);
      warn(this.#options, `the lock could not be given back, so it stays for ${this.#term / 1000} s`);
    } finally {
      this.#isHeld = false;
      for (const one of [client, this.#client]) one.close();
    }
  }

  /** Each has bytes of its own, since an ETag is often a hash of them. */
  #put(state: State): { path: string; body: Buffer; headers: Record<string, string> } {
    return { path: LOCK_PATH, body: Buffer.from(`${state} ${this.#term / 1000} ${randomUUID()}\n`), headers: HEADERS };
  }

  async #read(): Promise<Lock> {
    const unreadable = { state: 'held', term: 1000 * DEFAULT_TERM } as const;
    return this.#client.send({
      method: 'GET',
      path: LOCK_PATH,
      expect: [404],
      signal: this.#options.signal,
      read({ status, headers, body }): Lock {
        if (status === 404) return { etag: null, state: 'free', term: 0, age: 0 };
        const [, state, seconds] = /^(held|free|failed) (\d+(?:\.\d+)?) /.exec(body.toString('latin1', 0, 100)) ?? [];
        const said = state ? { state: state as State, term: 1000 * Math.min(Number(seconds), MAX_TERM) } : unreadable;
        const age = Date.parse(headers.date ?? '') - Date.parse(headers['last-modified'] ?? '') || 0;
        return { ...said, etag: etagOf(headers.etag), age };
      },
    });
  }

  async #write(state: State, seen: Seen): Promise<boolean> {
    const sentAt = { steady: performance.now(), wall: Date.now() };
    const etag = await putIfUnchanged(this.#client, { ...this.#put(state), signal: this.#options.signal }, seen);
    if (etag !== null) [this.#etag, this.#sentAt] = [etag, sentAt];
    return etag !== null;
  }

  #renew(): Promise<void> {
    const renew = async (): Promise<void> => {
      this.#isHeld &&= await this.#write('held', this.#etag);
    };
    this.#renewing ??= renew().finally(() => {
      this.#renewing = null;
    });
    return this.#renewing;
  }

  /** Many stores accept these headers and ignore them. Then two jobs could each hold the lock, and lose a release. */
  async #checkConditions(): Promise<void> {
    const unfit = (problem: string): CfstoreError =>
      new CfstoreError(
        'UNSUPPORTED',
        `the store ${problem}, so jobs that overlap could lose a release`,
        'Use a store that has conditional writes, or publish to a folder and upload that from one job.',
      );
    if (this.#etag === '') throw unfit('gives no ETag for a write');
    for (const wrong of [null, `"${'0'.repeat(32)}"`])
      if (await this.#write('held', wrong)) throw unfit(`ignores the condition ${Object.keys(conditionOn(wrong))[0]}`);
    const etag = this.#etag;
    await this.#renew();
    if (!this.#isHeld && (await this.#read()).etag === etag) throw unfit('refuses a condition if-match that holds');
    await this.confirm();
  }
}
