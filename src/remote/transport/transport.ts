/* The one interface between a pull and wherever bytes come from. Retries, mirrors and limits each wrap it. */
import { Budget } from '../../concurrency.js';
import { CfstoreError, hasCode } from '../../errors.js';
import { MiB, tooLarge } from '../../formats/limits.js';
import type { Receiver } from '../../store/write/ingest.js';

/** What tells one version of a file from another. */
export interface Validators {
  etag?: string | undefined;
  lastModified?: string | undefined;
}

export interface Head extends Validators {
  /** Where the body starts: at the offset that was asked for, or else at zero. */
  offset: number;
  /** Set if the body is only the part that was asked for. */
  partial?: boolean;
  /** Of the whole file, if known. */
  size: number | undefined;
}

export interface Request {
  /** From the root of the OSTree repository, already fit for a URL. */
  path: string;
  signal: AbortSignal | undefined;
  /** Called when a body starts, and again each time it has to start over. */
  open(head: Head): Receiver;
  /** The caller has the start of this version already. */
  resume?: Head | undefined;
  /** Only these bytes are wanted, up to but without `end`. A server may send the whole file instead. */
  range?: { start: number; end: number } | undefined;
  /** Only this many bytes are wanted, and the transfer is dropped once they are in. */
  prefix?: number | undefined;
  /** The caller has this version whole. If it is current, `open` is not called. */
  cached?: Validators | undefined;
  /** What came before was wrong, so go past caches, and start at another mirror. */
  fresh?: boolean | undefined;
  /** The file is often absent, so a few mirrors' word for that is enough. */
  optional?: boolean | undefined;
}

/** A copy with another receiver. Spreading would give each layer's copies a shape of their own, which V8 is slow on. */
export function receiving(request: Omit<Request, 'open'>, open: Request['open']): Request {
  const { path, signal, resume, range, prefix, cached, fresh, optional } = request;
  return { path, signal, open, resume, range, prefix, cached, fresh, optional } satisfies Record<
    keyof Request,
    unknown
  >;
}

export interface Transport {
  /** Resolves when the whole body has been written. An absent file is a NOT_FOUND error. */
  get(request: Request): Promise<void>;
}

/** How much a server may send. */
export interface Allowance {
  /** In a second. */
  rate: number;
  /** Ahead of what has been read. */
  window: number;
}

export interface Traffic {
  requests: number;
  /** Of bodies. */
  bytes: number;
}

/** A failure that waiting may cure. */
export class TransientError extends CfstoreError {
  /** Whether fewer requests at once might help. */
  readonly overload: boolean;
  /** The milliseconds that the server asked us to wait. */
  readonly retryAfter: number;

  constructor(
    problem: string,
    {
      overload = false,
      retryAfter = 0,
      remedy = '',
    }: { overload?: boolean; retryAfter?: number; remedy?: string } = {},
  ) {
    super('NETWORK', problem, remedy || 'Run the same command again when the server can be reached; a pull resumes.');
    this.overload = overload;
    this.retryAfter = retryAfter;
  }
}

/** A server's word that it does not have a file. */
export class AbsentError extends CfstoreError {
  /** It answered 403, which is a bucket's word for that, but may as well mean that we are not let in. */
  readonly forbidden: boolean;

  constructor(problem: string, { forbidden }: { forbidden: boolean }) {
    super('NOT_FOUND', problem);
    this.forbidden = forbidden;
  }
}

export function isForbidden(error: unknown): error is AbsentError {
  return error instanceof AbsentError && error.forbidden;
}

export async function orAbsent<T>(fetching: Promise<T>): Promise<T | null> {
  try {
    return await fetching;
  } catch (error) {
    if (hasCode(error, 'NOT_FOUND')) return null;
    throw error;
  }
}

/** Past this size files are read one at a time, or a server could make every connection hold the limit. */
const LARGE = 2 * MiB;
const NOT_OUR_TURN = new Error('another large file is being read');
const largeReads = new WeakMap<Transport, Budget>();

export interface WholeRequest extends Omit<Request, 'open' | 'resume' | 'prefix' | 'range'> {
  /** Told how large the file is, as far as that is known. Throws to refuse it. */
  admit?(size: number): void;
}

/** A whole file in memory. `head` is null if the cached version is current. */
export async function readWithHead(
  transport: Transport,
  request: WholeRequest,
  limit: number,
): Promise<{ bytes: Buffer; head: Head | null }> {
  const budget = largeReads.get(transport) ?? new Budget(1);
  largeReads.set(transport, budget);
  let chunks: Buffer[] = [];
  let head: Head | null = null;
  let endTurn: (() => void) | null = null;
  const admit = (length: number): void => {
    if (length > limit) throw tooLarge('it', limit);
    request.admit?.(length);
    if (length <= LARGE) return;
    endTurn ??= budget.tryReserve(1);
    if (!endTurn) throw NOT_OUR_TURN;
  };
  const open = (opened: Head): Receiver => {
    admit(opened.size ?? 0);
    let length = 0;
    chunks = [];
    head = opened;
    return {
      write(chunk: Buffer): undefined {
        length += chunk.length;
        admit(length);
        chunks.push(Buffer.from(chunk));
      },
    };
  };
  try {
    await transport.get(receiving(request, open)).catch(async (error) => {
      if (error !== NOT_OUR_TURN) throw error;
      // Waiting inside the request would hold a connection that the one whose turn it is may need.
      endTurn = await budget.reserve(1);
      await transport.get(receiving(request, open));
    });
    return { bytes: chunks.length === 1 ? (chunks[0] as Buffer) : Buffer.concat(chunks), head };
  } finally {
    (endTurn as (() => void) | null)?.();
  }
}

export async function readAll(transport: Transport, request: WholeRequest, limit: number): Promise<Buffer> {
  return (await readWithHead(transport, request, limit)).bytes;
}
