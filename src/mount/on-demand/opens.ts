/* Gets the files that programs are waiting for, and decides how long each program waits. */
import { constants } from 'node:os';
import { sleep } from '../../concurrency.js';
import { classify, hasCode, withContext } from '../../errors.js';
import { NONE } from '../../formats/columns.js';
import { fetchFiles } from '../../pull/routes/objects.js';
import { abbreviate } from '../../text.js';
import type { Arrivals } from './arrivals.js';
import type { Claims } from './claims.js';
import type { Lane } from './lane.js';
import type { ServerRequest } from './launch.js';
import type { Timing } from './neighbours.js';
import type { Lookup } from './trigger.js';

const { EINTR, EIO, ENOSPC } = constants.errno;
/* All in milliseconds. */
const TICK = 50;
const RETRY_DELAY = 300;
/** A signal that the program handles ends only a wait this long, since few programs expect EINTR from an open. */
const SIGNAL_GRACE = 1000;
/** A bulk fetch that has been silent for this long is no longer waited for. */
const STALL_TIME = 2000;

interface Fetch {
  done: Promise<void>;
  stop: AbortController;
  waiters: number;
  lastProgress: number;
}

export class Opens {
  /** Told of each file that has been downloaded for a program. */
  onFetched: ((content: number, timing: Timing) => void) | undefined;
  readonly #request: ServerRequest;
  readonly #arrivals: Arrivals;
  readonly #claims: Claims;
  readonly #lane: Lane;

  constructor(request: ServerRequest, arrivals: Arrivals, claims: Claims, lane: Lane) {
    [this.#request, this.#arrivals, this.#claims, this.#lane] = [request, arrivals, claims, lane];
  }

  /** Resolves to 0 once the kernel will find the file, or to the errno for the program. */
  async answer(lookup: Lookup): Promise<number> {
    const content = this.#arrivals.contents.table.digests.findHex(lookup.digest);
    const since = performance.now();
    try {
      if (content === NONE) return EIO;
      while (!this.#arrivals.offer(content, { needsLink: !this.#request.isRecording })) {
        const errno = await this.#wait(content, lookup, since);
        if (errno !== 0) return errno;
      }
      return 0;
    } catch (error) {
      this.#arrivals.fail(error);
      return hasCode(classify(error), 'NO_SPACE') ? ENOSPC : EIO;
    }
  }

  async #wait(content: number, lookup: Lookup, since: number): Promise<number> {
    const fetch = (this.#claims.opened.get(content) as Fetch | undefined) ?? this.#start(content);
    const timeout = 1000 * (this.#request.fetchTimeout ?? Number.POSITIVE_INFINITY);
    const done = fetch.done.then(() => true);
    fetch.waiters++;
    try {
      while (!(await orTick(done))) {
        const [now, signal] = [performance.now(), lookup.signalled()];
        if (signal === 'fatal' || (signal && now - since >= SIGNAL_GRACE)) return EINTR;
        if (now - Math.max(since, fetch.lastProgress) >= timeout) return EIO;
      }
      return 0;
    } finally {
      // A download that is going well is finished, but the next open must not inherit a stalled one.
      const isStalled = performance.now() - fetch.lastProgress >= Math.min(timeout, STALL_TIME);
      if (--fetch.waiters === 0 && isStalled) this.#end(content, fetch);
    }
  }

  #start(content: number): Fetch {
    const fetch = { stop: new AbortController(), waiters: 0, lastProgress: performance.now() } as Fetch;
    this.#claims.opened.set(content, fetch);
    fetch.done = this.#obtain(content, fetch).finally(() => this.#end(content, fetch));
    return fetch;
  }

  #end(content: number, fetch: Fetch): void {
    fetch.stop.abort();
    if (this.#claims.opened.get(content) !== fetch) return;
    this.#claims.opened.delete(content);
    this.#claims.noteOpen();
  }

  async #obtain(content: number, fetch: Fetch): Promise<void> {
    const [arrivals, claims, { signal }] = [this.#arrivals, this.#claims, fetch.stop];
    const isWanted = (): boolean => arrivals.isMissing(content) && !signal.aborted;
    while (isWanted() && claims.isComing(content) && performance.now() - fetch.lastProgress < STALL_TIME) {
      await orTick(arrivals.nextChange());
      fetch.lastProgress = Math.max(fetch.lastProgress, claims.lastProgress);
    }
    for (let attempt = 0; isWanted() && (attempt === 0 || fetch.waiters > 0); attempt++) {
      try {
        await arrivals.lookInStore(Int32Array.of(content));
        if (isWanted()) await this.#download(content, fetch);
      } catch (error) {
        if (signal.aborted) return;
        // Space may have been freed since the lane last looked.
        if (attempt === 0 && hasCode(classify(error), 'NO_SPACE')) continue;
        if (!hasCode(error, 'NETWORK')) throw error;
        arrivals.fail(error);
        await sleep(RETRY_DELAY);
      }
    }
  }

  async #download(content: number, fetch: Fetch): Promise<void> {
    const { contents } = this.#arrivals;
    const id = contents.table.idOf(contents.rowOf(content));
    const started = performance.now();
    let [firstByte, bytes] = [0, 0];
    const onBytes = (count: number): void => {
      fetch.lastProgress = performance.now();
      firstByte ||= fetch.lastProgress;
      bytes += count;
    };
    const onFailed = (error: unknown): never => {
      throw withContext(error, `cannot fetch file ${abbreviate(id)}`);
    };
    await this.#lane.run({ signal: fetch.stop.signal, onBytes }, (session) =>
      fetchFiles(session, [session.inventory.table.rowOf(id)], { onFailed }),
    );
    if (bytes > 0)
      this.onFetched?.(content, {
        untilFirstByte: firstByte - started,
        afterFirstByte: fetch.lastProgress - firstByte,
        bytes,
      });
  }
}

/** The promise's result, or undefined after a tick. */
function orTick<T>(promise: Promise<T>): Promise<T | undefined> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => resolve(undefined), TICK);
    promise.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}
