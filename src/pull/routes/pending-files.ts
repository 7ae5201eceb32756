import { deferred } from '../../concurrency.js';
import type { Checksum } from '../../formats/ids.js';
import type { IncomingFile } from '../../store/write/file-intake.js';
import type { Inventory } from '../inventory.js';

export interface FileObserver {
  onArrived?(id: Checksum): void;
  /** Throws to stop the whole job. */
  onFailed(error: unknown, id: Checksum): void;
}

/** Files whose bytes have all been sent to ingest. Their sender goes on to the next without waiting. */
export class PendingFiles {
  readonly #inventory: Inventory;
  readonly #stop = new AbortController();
  /** Aborts when the caller's signal does, or an observer throws. */
  readonly signal: AbortSignal;
  #pending = 0;
  #onIdle: (() => void) | undefined;

  constructor(inventory: Inventory, signal: AbortSignal | undefined) {
    this.#inventory = inventory;
    this.signal = signal ? AbortSignal.any([signal, this.#stop.signal]) : this.#stop.signal;
  }

  /** Ends the file with `rest`, which must stay as it is until the promise resolves. That never rejects. */
  async add(id: Checksum, file: IncomingFile, observer: FileObserver, rest?: Buffer): Promise<void> {
    this.#pending++;
    try {
      this.#inventory.addFile(id, await file.end(rest));
      observer.onArrived?.(id);
    } catch (error) {
      this.#report(error, id, observer);
    }
    if (--this.#pending === 0) this.#onIdle?.();
  }

  /** Runs `send`, then waits for all that it added, even if it fails: finished files count for the next run. */
  async during(send: () => Promise<void>): Promise<void> {
    try {
      await send();
    } finally {
      const { promise, resolve } = deferred();
      this.#onIdle = resolve;
      if (this.#pending > 0) await promise;
    }
    this.signal.throwIfAborted();
  }

  #report(error: unknown, id: Checksum, observer: FileObserver): void {
    try {
      observer.onFailed(error, id);
    } catch (fatal) {
      this.#stop.abort(fatal);
    }
  }
}
