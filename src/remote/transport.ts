/* The one interface between a pull and wherever bytes come from. Retries and the like wrap it. */
import { Budget } from '../concurrency.js';
import { CfstoreError } from '../errors.js';
import { MiB, tooLarge } from '../formats/limits.js';
import type { Receiver } from '../store/ingest.js';

export interface Request {
  /** From the root of the OSTree repository. */
  path: string;
  signal: AbortSignal | undefined;
  /** Called when a body starts, and again each time it has to start over. */
  open(head: Head): Receiver;
}

export interface Head {
  /** Of the whole file, if known. */
  size: number | undefined;
}

export interface Transport {
  /** Resolves when the whole body has been written. An absent file is a NOT_FOUND error. */
  get(request: Request): Promise<void>;
  close(): Promise<void>;
}

export interface Traffic {
  requests: number;
  /** Of bodies. */
  bytes: number;
}

export function isNotFound(error: unknown): boolean {
  return error instanceof CfstoreError && error.code === 'NOT_FOUND';
}

export async function orAbsent<T>(fetching: Promise<T>): Promise<T | null> {
  try {
    return await fetching;
  } catch (error) {
    if (isNotFound(error)) return null;
    throw error;
  }
}

/** Past this size files are read one at a time, or a server could make every connection hold the limit. */
const LARGE = 2 * MiB;
const largeReads = new WeakMap<Transport, Budget>();

/** A whole file in memory. */
export async function readAll(transport: Transport, request: Omit<Request, 'open'>, limit: number): Promise<Buffer> {
  let chunks: Buffer[] = [];
  let turn: Promise<() => void> | undefined;
  const open = ({ size = 0 }: Head): Receiver => {
    if (size > limit) throw tooLarge('it', limit);
    let length = 0;
    chunks = [];
    return {
      write(chunk: Buffer): Promise<void> | undefined {
        length += chunk.length;
        if (length > limit) throw tooLarge('it', limit);
        chunks.push(Buffer.from(chunk));
        if (length <= LARGE || turn) return undefined;
        const budget = largeReads.get(transport) ?? new Budget(1);
        largeReads.set(transport, budget);
        turn = budget.reserve(1);
        return turn.then(() => {});
      },
    };
  };
  try {
    await transport.get({ ...request, open });
    return Buffer.concat(chunks);
  } finally {
    turn?.then((release) => release());
  }
}
