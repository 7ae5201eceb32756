import { once } from 'node:events';
import { setImmediate } from 'node:timers/promises';
import type { OperationOptions } from '../operation.js';
import type { Repository } from '../store/repository.js';
import { printable, shellWord } from '../text.js';
import { jsonText } from './json.js';
import { type ProgressStyle, Reporter } from './reporter.js';
import { columnsOf, fold } from './terminal.js';

export interface GlobalOptions {
  repo?: string;
  json?: boolean;
  quiet?: boolean;
  verbose?: boolean;
  progress?: ProgressStyle;
  lockTimeout?: number;
}

/** What a command needs from the process around it. */
export class Context {
  readonly reporter: Reporter = new Reporter(() => this.globals);
  /** The parser fills this in. */
  globals: GlobalOptions = {};
  /** Set by a command that has printed its result, but must end with status 1. */
  failed = false;
  /** Added to the message when a signal stops the command. */
  resumeHint = '';
  readonly #signal: AbortSignal;

  constructor(signal: AbortSignal) {
    this.#signal = signal;
  }

  get operation(): OperationOptions {
    return {
      signal: this.#signal,
      onEvent: (event) =>
        this.reporter.show(
          event.type === 'progress' ? event : { ...event, message: this.nameRepository(event.message) },
        ),
      lockTimeout: this.globals.lockTimeout,
    };
  }

  /** Adds the --repo that was given to each command that a message suggests. */
  nameRepository(message: string): string {
    const { repo } = this.globals;
    return repo
      ? message.replace(/"cfstore (?=[a-z])/g, (start) => `${start}--repo ${printable(shellWord(repo))} `)
      : message;
  }

  async openRepository(): Promise<Repository> {
    const { openRepository } = await import('../store/repository.js');
    return openRepository(this.globals.repo);
  }

  /** For commands that only look, and so have no business creating one. */
  async repositoryIfAny(): Promise<Repository> {
    const { absentRepository, findRepository } = await import('../store/repository.js');
    return findRepository(this.globals.repo) ?? absentRepository(this.globals.repo);
  }

  async openOrCreateRepository(): Promise<Repository> {
    const { initRepository } = await import('../store/init.js');
    const { repository, created } = await initRepository(this.globals.repo);
    if (created) this.reporter.show({ type: 'notice', message: `created ${describeRepository(repository)}` });
    return repository;
  }

  /** Prints a command's result: `value` with --json, else the lines. */
  print(value: unknown, lines: () => string[]): void {
    this.reporter.clear();
    const text = this.globals.json ? [jsonText(value, 2)] : lines();
    process.stdout.write(text.map((line) => `${line}\n`).join(''));
  }

  /** Like `print`, for a report of what was done, which --quiet leaves out. */
  report(value: unknown, lines: () => string[]): void {
    this.print(value, () => (this.globals.quiet ? [] : lines().map((line) => fold(line, columnsOf(process.stdout)))));
  }

  /** For text too large to hold at once. */
  async stream(pieces: Iterable<string>): Promise<void> {
    let batch = '';
    for (const piece of pieces) {
      batch += piece;
      if (batch.length < 65_536) continue;
      await this.write(batch);
      batch = '';
    }
    await this.write(batch);
  }

  /** Waits for a slow reader, and lets a signal or a closed pipe be noticed. */
  async write(output: string | Buffer): Promise<void> {
    this.reporter.clear();
    const signal = this.#signal;
    const ready = process.stdout.write(output) ? setImmediate() : once(process.stdout, 'drain', { signal });
    await ready.finally(() => signal.throwIfAborted());
  }
}

export function describeRepository({ path, algorithm, sealed }: Repository): string {
  return `a ${algorithm} repository at ${path}, ${sealed ? 'sealed with' : 'without'} fs-verity`;
}
