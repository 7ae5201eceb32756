/* The one interface between the publisher and where it publishes to. Paths are from the root of the repository. */

import { CfstoreError, hasCode, problemOf } from '../../errors.js';
import type { OperationOptions } from '../../operation.js';
import type { Options } from '../../options/table.js';

/** The publisher's own files. libostree leaves `extensions/` to other programs, and no client reads it. */
export const NOTES = 'extensions/cfstore';

export type StorageOptions = Pick<Options<'destination'>, 'leaseTime'> & OperationOptions;

export interface Entry {
  path: string;
  /** Null unless it is a regular file, or a symlink that leads to one. */
  size: number | null;
  /** Changes whenever the content does. Null where that cannot be promised. */
  version: string | null;
  /** Milliseconds since it was written, by the storage's own clock. */
  age: number;
  /** The path that a symlink names. */
  link?: string;
}

export type Change =
  /** `file` is local, and may be moved away. A storage that has symlinks makes one to `link` instead. */
  | { kind: 'write'; path: string; file: string; link?: string | undefined }
  | { kind: 'copy'; path: string; source: string }
  | { kind: 'remove'; path: string };

export interface Turn {
  /** The last writer may have stopped halfway. */
  followsFailure: boolean;
  /** An empty local folder for the files of changes. It is removed when the turn ends. */
  staging: string;
}

/** `look` changes nothing at all. `prune` also keeps out the programs that may otherwise add files meanwhile. */
export type Intent = 'look' | 'add' | 'prune';

export interface Storage {
  /** For messages. */
  readonly location: string;
  /** Set if the files are on this machine. Looking at one then costs little, and `ostree` may be at work there too. */
  readonly directory: string | null;
  /** Undefined if the file is absent. One over `limit` is a LIMIT error. */
  read(path: string, limit: number): Promise<Buffer | undefined>;
  /** At most the first `length` bytes. */
  readStart(path: string, length: number): Promise<Buffer | undefined>;
  stat(path: string): Promise<Entry | null>;
  /** Everything but folders, at any depth under one. */
  list(folder: string): Promise<Entry[]>;
  /** Whether it holds no more than a first publish leaves before it has written the config. */
  isEmpty(): Promise<boolean>;
  /** Runs `work` while no other publisher does. A publisher that dies loses its turn. */
  takeTurn<T>(intent: Intent, work: (turn: Turn) => Promise<T>): Promise<T>;
  /**
   * Each file appears whole. A step is durable before the next is seen, and has no order within it. If another writer has
   * replaced a file since it was read, that is left alone, and this throws Overtaken. Returns the new versions.
   */
  apply(steps: readonly (readonly Change[])[]): Promise<Map<string, string | null>>;
  close(): void;
}

/** Another publisher took this one for dead, or wrote out of turn. */
export class Overtaken extends CfstoreError {
  constructor(problem: string) {
    super('LOCKED', problem, 'Nothing of its work was undone. Run the command again.');
  }
}

export function wasOvertaken(error: unknown): boolean {
  return error instanceof Overtaken || (error instanceof CfstoreError && wasOvertaken(error.cause));
}

/** What is wrong with a file. A failure to reach it says nothing about the file, so that is rethrown. */
export function damageOf(error: unknown): string {
  if (hasCode(error, 'NETWORK', 'PERMISSION', 'LOCKED')) throw error;
  return problemOf(error);
}
