import { sleep } from '../../concurrency.js';
import { CfstoreError, malformed } from '../../errors.js';
import type { Receiver } from '../../store/write/ingest.js';
import { plural } from '../../text.js';
import { ResumeRefused } from './http/responses.js';
import { type Head, type Request, receiving, TransientError, type Transport } from './transport.js';

const FIRST_DELAY = 200;
const MAX_DELAY = 8000;

export interface RetryPolicy {
  /** How many milliseconds, and how many retries, a request gets without making progress. */
  time: number;
  count: number;
  onRetry(error: TransientError): void;
}

/** A range can be joined to what came before only if the file cannot have changed unnoticed. */
function canResume(path: string, head: Head): boolean {
  return (
    Boolean(head.etag?.startsWith('"') || head.lastModified) ||
    (head.size !== undefined && /\.(filez|bag)$|^deltas\/.*\d$/.test(path))
  );
}

/** One request across its attempts. The caller's receiver sees each byte once, or else a new start. */
class Transfer implements Receiver {
  readonly #request: Request;
  #receiver: Receiver | undefined;
  #head: Head | undefined;
  position: number;

  constructor(request: Request) {
    this.#request = request;
    this.#head = request.resume;
    this.position = request.resume?.offset ?? 0;
  }

  /** The connection may fail after the last byte. */
  get isComplete(): boolean {
    return (
      this.#receiver !== undefined &&
      this.position === ((this.#head?.partial && this.#request.range?.end) || this.#head?.size)
    );
  }

  startOver(): void {
    this.#head = undefined;
  }

  nextAttempt(fresh: boolean): Request {
    const head = this.#head;
    const { path, prefix, range } = this.#request;
    const resumable = head && this.position > 0 && !prefix && (!range || head.partial) && canResume(path, head);
    const resume = resumable ? { ...head, offset: this.position } : undefined;
    const attempt = receiving(this.#request, (opened) => this.#open(opened, resume !== undefined));
    attempt.fresh ||= fresh;
    attempt.resume = resume;
    return attempt;
  }

  write(chunk: Buffer): Promise<void> | undefined {
    this.position += chunk.length;
    return this.#receiver?.write(chunk);
  }

  #open(head: Head, resuming: boolean): Receiver {
    if (!resuming || head.offset === 0 || !this.#receiver) {
      this.#receiver = this.#request.open(head);
      this.#head = head;
      this.position = head.offset;
    }
    return this;
  }
}

/** Retries what waiting may cure, with growing random delays, and resumes where a transfer was cut. */
export function withRetries(inner: Transport, policy: RetryPolicy): Transport {
  /** `Retry-After` speaks for the server, not for one request. */
  let notBefore = 0;

  async function get(request: Request): Promise<void> {
    const transfer = new Transfer(request);
    let furthest = transfer.position;
    let failures = 0;
    let deadline = 0;
    for (let sawWebPage = false; ; ) {
      while (notBefore > performance.now())
        await sleep(notBefore - performance.now() + Math.random() * FIRST_DELAY, request.signal);
      const attempt = transfer.nextAttempt(sawWebPage);
      try {
        return await inner.get(attempt);
      } catch (error) {
        if (!(error instanceof TransientError)) throw error;
        if (transfer.isComplete) return;
        if (error instanceof ResumeRefused) {
          // A range that the caller chose would only be asked for again.
          if (attempt.range && !attempt.resume) throw malformed(error.problem);
          transfer.startOver();
        }
        // A cache on the way may have kept the login page.
        sawWebPage ||= error.problem.includes('HTML');

        const progressed = transfer.position > furthest;
        furthest = Math.max(furthest, transfer.position);
        failures = progressed ? 1 : failures + 1;
        if (failures === 1) deadline = performance.now() + policy.time;
        const left = deadline - performance.now();
        if (failures > policy.count || left <= error.retryAfter) throw givingUp(error, failures);

        policy.onRetry(error);
        notBefore = Math.max(notBefore, performance.now() + error.retryAfter);
        const ceiling = Math.min(MAX_DELAY, FIRST_DELAY * 2 ** (failures - 1));
        if (!progressed) await sleep(Math.min(left, ceiling * (0.5 + Math.random() / 2)), request.signal);
      }
    }
  }
  return { get };
}

function givingUp(error: TransientError, attempts: number): CfstoreError {
  const wish = error.retryAfter > 0 ? `; it asks to wait ${Math.ceil(error.retryAfter / 1000)} s` : '';
  return new CfstoreError('NETWORK', `${error.problem}, after ${plural(attempts, 'attempt')}${wish}`, error.remedy, {
    cause: error,
  });
}
