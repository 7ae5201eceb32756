/* The process behind an on-demand mount. It ends when the commit is stored, when the mount has gone, or when it is told to. */
import { once } from 'node:events';
import { rmSync, writeSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { sleep } from '../../concurrency.js';
import { CfstoreError, classify, hasCode } from '../../errors.js';
import { parseIndex } from '../../formats/on-demand-index.js';
import { CommitTree } from '../../formats/repository/commit-tree.js';
import { MappedFile } from '../../native/mapping.js';
import { holding } from '../../store/lock.js';
import { commitOf, keyOf, pendingPath } from '../../store/pending.js';
import { makeFolder, PRIVATE_FOLDER } from '../../store/state.js';
import { withWritableSysroot } from '../../store/writable.js';
import { Arrivals } from './arrivals.js';
import { Background } from './background.js';
import { Claims } from './claims.js';
import { Contents } from './contents.js';
import { dropPending, finishCommit } from './finish.js';
import { Lane, type Use } from './lane.js';
import { CONNECTION_FD, RECORD_FD, type ServerAnswer, type ServerRequest } from './launch.js';
import { Neighbours } from './neighbours.js';
import { Opens } from './opens.js';
import { recorderOf } from './recorder.js';
import { Trigger } from './trigger.js';

/** Seconds. An open is to notice at once that the network is back. */
const [OPEN_RETRY_TIME, BACKGROUND_RETRY_TIME] = [2, 30];
/* Milliseconds. */
const [FIRST_PAUSE, MAX_OUTAGE_PAUSE, MAX_PAUSE] = [500, 8000, 120_000];
/** A lookup that missed `objects/` just before the last file got there has this long to reach the server. */
const FAREWELL = 1000;
/** gc tells from the last report how long a commit has been unused. */
const HEARTBEAT = 600_000;
const TRIM_INTERVAL = 2000;

function answer(message: ServerAnswer): void {
  writeSync(1, `${JSON.stringify(message)}\n`);
}

/** The caller must then end the process by a signal, since a pool thread may still wait for the kernel. */
export async function runServer(input: NodeJS.ReadableStream): Promise<void> {
  const lines = createInterface({ input })[Symbol.asyncIterator]();
  const { value } = await lines.next();
  if (!value) return;
  const request = JSON.parse(value) as ServerRequest;
  const { repository, server, pending } = request;
  try {
    const isFinished = await withWritableSysroot(repository.path, () => {
      const folder = pendingPath(repository, server);
      makeFolder(repository.path, folder, PRIVATE_FOLDER);
      return holding(folder, 'exclusive', {}, () => new Server(request).run(lines.next()), { holder: 'a command' });
    });
    if (isFinished) await dropPending(repository, pending);
  } catch (thrown) {
    const error = classify(thrown);
    if (!(error instanceof CfstoreError)) throw error;
    answer({ failure: { code: error.code, problem: error.problem, remedy: error.remedy } });
  }
}

class Server {
  readonly #request: ServerRequest;
  readonly #index: MappedFile;
  readonly #arrivals: Arrivals;
  readonly #claims: Claims;
  readonly #openLane: Lane;
  readonly #background: Background;
  readonly #stop = new AbortController();
  /** For a bulk fetch that gives way to nothing. */
  readonly #bulk: Use = {
    signal: this.#stop.signal,
    onBytes: (): void => {
      this.#claims.lastProgress = performance.now();
    },
  };
  #lastLookup = 0;
  #finishing: Promise<boolean> | undefined;

  constructor(request: ServerRequest) {
    const { repository, pending, server } = request;
    this.#request = request;
    this.#index = MappedFile.open(pendingPath(repository, keyOf(pending), 'index'));
    this.#arrivals = new Arrivals(repository, server, new Contents(parseIndex(this.#index.bytes)));
    this.#claims = new Claims(this.#arrivals);
    this.#openLane = new Lane(request, this.#arrivals, 'opened', OPEN_RETRY_TIME);
    this.#background = new Background(pending, this.#arrivals, this.#claims);
  }

  /** Returns whether the commit is stored. */
  async run(mounted: Promise<unknown>): Promise<boolean> {
    const [{ repository, server, isRecording }, arrivals] = [this.#request, this.#arrivals];
    const ended = Promise.race([this.#serve(), ...['SIGTERM', 'SIGINT', 'SIGHUP'].map((name) => once(process, name))]);
    setInterval(() => arrivals.report(), HEARTBEAT);
    setInterval(() => this.#index.trim(), TRIM_INTERVAL);
    arrivals.report();
    const working = this.#work(mounted);
    answer({ progress: arrivals.progress });

    await Promise.race([ended, working.then(() => (isRecording ? ended : this.#farewell()))]);
    this.#stop.abort();
    // Its failure has been reported.
    const isFinished = (await this.#finishing?.catch(() => false)) === true;
    // If this fails the folder stays, and the next mount takes its files.
    await arrivals.flush();
    arrivals.progress.problem = null;
    arrivals.report();
    rmSync(pendingPath(repository, server), { recursive: true, force: true, maxRetries: 3 });
    return isFinished;
  }

  #serve(): Promise<void> {
    const [request, arrivals] = [this.#request, this.#arrivals];
    const opens = new Opens(request, arrivals, this.#claims, this.#openLane);
    const tree = new CommitTree(commitOf(request.pending), arrivals.contents.table);
    const record = request.isRecording ? recorderOf(tree, RECORD_FD) : undefined;
    const neighbours = new Neighbours(tree, arrivals);
    // Guesses must neither delay an opened file, nor wait behind a background that is held back.
    const lane = new Lane(request, arrivals, 'guessed', OPEN_RETRY_TIME);
    opens.onFetched = (content, timing): void => {
      const guessed = request.background ? neighbours.after(content, timing) : [];
      if (guessed.length === 0) return;
      lane
        .run(this.#bulk, (session) => this.#background.fetchGuessed(session, guessed))
        .catch((error) => this.#report(error));
    };
    return new Trigger(CONNECTION_FD, (lookup) => {
      this.#lastLookup = performance.now();
      try {
        record?.(lookup.digest);
      } catch (error) {
        arrivals.fail(error);
      }
      return opens.answer(lookup);
    }).serve();
  }

  #report(error: unknown): void {
    if (!this.#stop.signal.aborted) this.#arrivals.fail(error);
  }

  async #farewell(): Promise<void> {
    do await sleep(FAREWELL);
    while (performance.now() - this.#lastLookup < FAREWELL);
  }

  /** Resolves once the commit is stored. It goes on trying after any failure, and so may never end. */
  async #work(mounted: Promise<unknown>): Promise<void> {
    const [request, arrivals, claims, { signal }] = [this.#request, this.#arrivals, this.#claims, this.#stop];
    const { repository, pending } = request;
    const lane = new Lane(request, arrivals, 'background', BACKGROUND_RETRY_TIME);
    const use: Use = { ...this.#bulk, holdBack: () => claims.holdBack() };

    if (request.background && !arrivals.isComplete) {
      claims.isReadingList = true;
      await this.#openLane
        .run(this.#bulk, (session) => this.#background.fetchAhead(session))
        .catch((error) => this.#report(error));
      claims.isReadingList = false;
      arrivals.wake();
    }
    await mounted;
    claims.noteOpen();
    // Of two mounts of one commit, one fetches at a time, and the other then finds the files stored.
    const fetchRest = (): Promise<void> =>
      holding(
        pendingPath(repository, keyOf(pending)),
        'exclusive',
        { signal },
        async () => {
          await claims.holdBack();
          await lane.run(use, (session) => this.#background.fetchRest(session));
          await arrivals.flush();
        },
        { holder: 'another server' },
      );

    for (let pause = FIRST_PAUSE; !signal.aborted; ) {
      try {
        if (request.background && !arrivals.isComplete) await fetchRest();
        if (arrivals.isComplete) {
          this.#finishing = finishCommit(request, arrivals);
          if (await this.#finishing) return;
        } else if (request.background && !arrivals.lie) await sleep(FIRST_PAUSE);
        else await arrivals.nextChange();
      } catch (error) {
        this.#report(error);
        await sleep(pause);
        pause = Math.min(2 * pause, hasCode(error, 'NETWORK') ? MAX_OUTAGE_PAUSE : MAX_PAUSE);
      }
    }
  }
}
