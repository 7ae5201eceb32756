/*
 * A pull's session for work that has no end. It holds no lock, and stages in the server's own folder, so a gc never waits for
 * the network. Each lane has connections of its own, so that the background's can be held back while those of opens go on.
 */

import { join } from 'node:path';
import { deferred } from '../../concurrency.js';
import type { Checksum } from '../../formats/ids.js';
import type { StoredObject } from '../../formats/repository/stored-object.js';
import { MemoryBudget } from '../../native/memory-budget.js';
import { Inventory } from '../../pull/inventory.js';
import type { Session } from '../../pull/session.js';
import { archiveFiles } from '../../remote/sources/archive.js';
import { withSource } from '../../remote/sources/open.js';
import type { Source } from '../../remote/sources/source.js';
import { Spool } from '../../remote/transport/spool.js';
import { receiving, type Transport } from '../../remote/transport/transport.js';
import { Cache } from '../../store/cache/lookup.js';
import { pendingPath } from '../../store/pending.js';
import { makeFolder } from '../../store/state.js';
import type { Receiver } from '../../store/write/ingest.js';
import { Transaction } from '../../store/write/transaction.js';
import type { Arrivals } from './arrivals.js';
import type { ServerRequest } from './launch.js';

/** Milliseconds after which a transaction that nobody uses gives back its memory. */
const IDLE_TIME = 1000;

export interface Use {
  signal: AbortSignal;
  onBytes(count: number): void;
  /** Each request and each chunk waits for the promise, if there is one. */
  holdBack?(): Promise<void> | undefined;
}

export interface LaneSession extends Session {
  /** Resolves once the files that ingest has finished are among the arrivals. */
  delivered(): Promise<void>;
}

interface Shared {
  transaction: Transaction;
  users: number;
  idleTimer?: NodeJS.Timeout;
}

/** Every route ends in `addFile`. */
class TellingInventory extends Inventory {
  onFile: ((id: Checksum, object: StoredObject) => void) | undefined;

  override addFile(id: Checksum, object: StoredObject): void {
    super.addFile(id, object);
    this.onFile?.(id, object);
  }
}

function watched(source: Source, { onBytes, holdBack }: Use): Source {
  if (source.isLocal) return source;
  const watch = (receiver: Receiver): Receiver => ({
    write(chunk: Buffer): Promise<void> | undefined {
      onBytes(chunk.length);
      const written = receiver.write(chunk);
      return holdBack?.()?.then(() => written) ?? written;
    },
  });
  const content: Transport = {
    async get(request): Promise<void> {
      await holdBack?.();
      await source.content.get(receiving(request, (head) => watch(request.open(head))));
    },
  };
  return Object.assign(Object.create(source), { content, files: archiveFiles(content) });
}

export class Lane {
  readonly #request: ServerRequest;
  readonly #arrivals: Arrivals;
  readonly #folder: string;
  readonly #retryTime: number;
  #source: Promise<Source> | undefined;
  #shared: Shared | undefined;
  #serial = 0;

  /** A request fails after `retryTime` seconds without progress, and it is for the caller to start over. */
  constructor(request: ServerRequest, arrivals: Arrivals, name: string, retryTime: number) {
    [this.#request, this.#arrivals, this.#retryTime] = [request, arrivals, retryTime];
    this.#folder = pendingPath(request.repository, request.server, name);
    makeFolder(request.repository.path, this.#folder);
  }

  async run(use: Use, work: (session: LaneSession) => Promise<void>): Promise<void> {
    const { repository, reserve } = this.#request;
    const source = watched(await this.#openSource(), use);
    const shared = this.#join();
    const { transaction } = shared;
    const { memory } = transaction;
    const cache = new Cache(repository);
    const cleanUps = [(): void => cache.close()];
    const inventory = new TellingInventory(repository, cache, null, memory);
    const deliveries = new Set<Promise<void>>();
    const failures: unknown[] = [];
    inventory.onFile = (id, object): void => {
      const delivery = this.#arrivals
        .accept(id, object, object.digest ? transaction.pathOf(object.digest) : '')
        .catch((error) => void failures.push(error))
        .finally(() => deliveries.delete(delivery));
      deliveries.add(delivery);
    };
    const delivered = async (): Promise<void> => {
      await Promise.all(deliveries);
      if (failures.length > 0) throw failures[0];
    };
    try {
      await work({
        repository,
        source,
        inventory,
        transaction,
        spool: new Spool(this.#folder, source.traffic, (bytes) => transaction.noteWritten(bytes)),
        options: { signal: use.signal },
        reserve,
        memory,
        routes: { deltas: true, bags: true },
        defer: (cleanUp) => cleanUps.push(cleanUp),
        delivered,
      });
      await delivered();
    } catch (error) {
      // A transaction remembers a failed sync, and how little space there was.
      if (this.#shared === shared) this.#shared = undefined;
      await Promise.all(deliveries);
      throw error;
    } finally {
      for (const cleanUp of cleanUps) cleanUp();
      this.#leave(shared);
    }
  }

  /** It stays open for as long as the process. */
  #openSource(): Promise<Source> {
    if (this.#source) return this.#source;
    const { repository, remote, network } = this.#request;
    const { promise, resolve, reject } = deferred<Source>();
    const keep = (source: Source): Promise<never> => new Promise(() => resolve(source));
    const options = { ...network, retryTime: this.#retryTime };
    withSource({ ...remote, config: new Map(remote.config) }, { repository, readOnly: true }, options, keep).catch(
      (error) => {
        this.#source = undefined;
        reject(error);
      },
    );
    this.#source = promise;
    return promise;
  }

  #join(): Shared {
    const { repository, reserve, network } = this.#request;
    const staging = join(this.#folder, `staging-${this.#serial++}`);
    this.#shared ??= {
      transaction: new Transaction(repository, staging, reserve, new MemoryBudget(network.memory)),
      users: 0,
    };
    clearTimeout(this.#shared.idleTimer);
    this.#shared.users++;
    return this.#shared;
  }

  #leave(shared: Shared): void {
    if (--shared.users > 0) return;
    const close = async (): Promise<void> => {
      if (this.#shared === shared) this.#shared = undefined;
      // What is left goes with the server's folder.
      await shared.transaction.close({ keepStaging: false }).catch(() => {});
      shared.transaction.ingest.trim();
    };
    shared.idleTimer = setTimeout(close, this.#shared === shared ? IDLE_TIME : 0);
  }
}
