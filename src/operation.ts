import { printable, withoutSecrets } from './text.js';

/** What every operation on a repository accepts. */
export interface OperationOptions {
  /** Stops the operation, which then rejects with the signal's reason. No ref is left half changed. */
  signal?: AbortSignal | undefined;
  onEvent?: ((event: OperationEvent) => void) | undefined;
  /** How many seconds to wait for the repository's lock. By default there is no limit. */
  lockTimeout?: number | undefined;
}

export type OperationEvent = ProgressEvent | MessageEvent;

export interface ProgressEvent {
  type: 'progress';
  /** What is being worked on, such as a ref. */
  subject: string;
  /** What `done` and `total` count. */
  unit: 'directories' | 'files' | 'objects' | 'bytes';
  done: number;
  /** May grow while directories are being discovered. */
  total: number;
  /** Bytes downloaded so far. */
  bytes: number;
}

export interface MessageEvent {
  type: 'warning' | 'notice';
  /** One line, safe to print. */
  message: string;
}

export function warn({ onEvent }: OperationOptions, message: string): void {
  onEvent?.({ type: 'warning', message: printable(withoutSecrets(message)) });
}

export function notify({ onEvent }: OperationOptions, message: string): void {
  onEvent?.({ type: 'notice', message: printable(withoutSecrets(message)) });
}

const PROGRESS_INTERVAL = 100;

/** A function to call as often as is convenient. It passes on ten events a second, and the last. */
export function progressReporter(
  { onEvent }: OperationOptions,
  label: string,
  unit: ProgressEvent['unit'],
): (done: number, total: number, bytes?: number) => void {
  let next = 0;
  return (done, total, bytes = 0) => {
    if (!onEvent || (done < total && performance.now() < next)) return;
    next = performance.now() + PROGRESS_INTERVAL;
    onEvent({ type: 'progress', subject: label, unit, done, total, bytes });
  };
}
