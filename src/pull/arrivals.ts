import type { Checksum } from '../formats/ids.js';
import type { IncomingFile } from '../store/file-intake.js';
import type { Inventory } from './inventory.js';

export interface ArrivalObserver {
  onArrived?(id: Checksum): void;
  /** Throws to stop the whole job. */
  onFailed(error: unknown, id: Checksum): void;
}

/** Files whose bytes have all been sent to ingest. Their sender goes on to the next without waiting. */
export class Arrivals {
  readonly #inventory: Inventory;
  readonly #pending = new Set<Promise<void>>();
  readonly #stop = new AbortController();
  /** Aborts when the caller's signal does, or an observer throws. */
  readonly signal: AbortSignal;

  constructor(inventory: Inventory, signal: AbortSignal | undefined) {
    this.#inventory = inventory;
    this.signal = signal ? AbortSignal.any([signal, this.#stop.signal]) : this.#stop.signal;
  }

  add(id: Checksum, file: IncomingFile, observer: ArrivalObserver): void {
    const settle = async (): Promise<void> => {
      try {
        this.#inventory.addFile(id, await file.end());
        observer.onArrived?.(id);
      } catch (error) {
        observer.onFailed(error, id);
      }
    };
    const pending: Promise<void> = settle()
      .catch((error) => this.#stop.abort(error))
      .then(() => void this.#pending.delete(pending));
    this.#pending.add(pending);
  }

  /** Runs `send`, then waits for all that it added, even if it fails: finished files count for the next run. */
  async during(send: () => Promise<void>): Promise<void> {
    try {
      await send();
    } finally {
      await Promise.all(this.#pending);
    }
    this.signal.throwIfAborted();
  }
}
