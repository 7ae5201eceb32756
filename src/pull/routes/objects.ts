/* The route that always works: one request for each object that is missing. */
import { forEachConcurrently } from '../../concurrency.js';
import { CfstoreError, hasCode, malformed, withContext } from '../../errors.js';
import { NONE } from '../../formats/columns.js';
import type { Checksum } from '../../formats/ids.js';
import { type CommitTree, checkTreeSize } from '../../formats/repository/commit-tree.js';
import { progressReporter } from '../../operation.js';
import type { OpenFile } from '../../remote/sources/archive.js';
import { fetchMetadata, type Source } from '../../remote/sources/source.js';
import { type IncomingFile, receiveFile } from '../../store/write/file-intake.js';
import { abbreviate } from '../../text.js';
import type { Inventory } from '../inventory.js';
import type { ReadOnlySession, Session } from '../session.js';
import { type FileObserver, PendingFiles } from './pending-files.js';

/** The source lacks one of a commit's objects. */
export class MissingObjectError extends CfstoreError {}

export function fetchFailure(error: unknown, context: string): unknown {
  if (hasCode(error, 'NOT_FOUND') && !error.remedy) {
    const remedy = 'The source may be mid-update; run the same command again to resume.';
    return new MissingObjectError(error.code, `${context}: ${error.problem}`, remedy, { cause: error });
  }
  return withContext(
    error,
    context,
    hasCode(error, 'MALFORMED') ? 'If this happens again, the source is at fault.' : undefined,
  );
}

/** Names the object by its path, which is worked out only for an error. */
function explain(error: unknown, tree: CommitTree, row: number): unknown {
  const [path] = tree.locate(new Set([row]), 1).get(row) ?? [];
  const shown = path && path.length > 300 ? `${path.slice(0, 100)}…${path.slice(-100)}` : path;
  return fetchFailure(error, `cannot fetch ${shown ?? 'an object'} (object ${abbreviate(tree.table.idOf(row))})`);
}

interface Directory {
  row: number;
  type: 'dirtree' | 'dirmeta';
  depth: number;
}

/** Goes down a tree as far as the inventory has it, and refuses one past the limits before any file is fetched. */
class DirectoryWalk {
  /** What it has come up against. The list only grows. */
  readonly missing: Directory[] = [];
  readonly #inventory: Inventory;
  readonly #tree: CommitTree;
  readonly #seen = { dirtree: new Set<number>(), dirmeta: new Set<number>() };
  readonly #pending: Directory[] = [];
  #entries = 0;

  constructor(inventory: Inventory, tree: CommitTree) {
    this.#inventory = inventory;
    this.#tree = tree;
    this.#reach(tree.rootTree, tree.rootMeta, 0);
    this.#visitPending();
  }

  /** Goes on from a missing object that has arrived. */
  resume(directory: Directory): void {
    this.#pending.push(directory);
    this.#visitPending();
  }

  #visitPending(): void {
    // The loop reaches what its visits add.
    for (const directory of this.#pending) {
      if (this.#inventory.hasMetadata(directory.row)) this.#visit(directory);
      else this.missing.push(directory);
    }
    this.#pending.length = 0;
  }

  #visit({ row, type, depth }: Directory): void {
    const tree = this.#tree;
    const { entries } = tree.table;
    let [first, end] = [0, 0];
    try {
      if (type === 'dirmeta') tree.attributes(row);
      else [first, end] = [tree.open(row), entries.endOf(row)];
    } catch (error) {
      throw explain(error, tree, row);
    }
    this.#entries += end - first;
    checkTreeSize(this.#entries, depth);
    for (let entry = first; entry < end; entry++)
      if (entries.dirmetaOf(entry) !== NONE) this.#reach(entries.objectOf(entry), entries.dirmetaOf(entry), depth + 1);
  }

  #reach(dirtree: number, dirmeta: number, depth: number): void {
    const seen = this.#seen;
    if (!seen.dirtree.has(dirtree)) this.#pending.push({ row: dirtree, type: 'dirtree', depth });
    if (!seen.dirmeta.has(dirmeta)) this.#pending.push({ row: dirmeta, type: 'dirmeta', depth });
    seen.dirtree.add(dirtree);
    seen.dirmeta.add(dirmeta);
  }
}

/** Gets all dirtrees and dirmetas into the inventory. Returns false if it stopped, as over `maxFetches` are missing. */
export async function gatherDirectories(
  { source, inventory, options }: ReadOnlySession,
  tree: CommitTree,
  label: string,
  maxFetches: number = Number.POSITIVE_INFINITY,
): Promise<boolean> {
  const progress = progressReporter(options, label, 'directories');
  const walk = new DirectoryWalk(inventory, tree);
  const { missing } = walk;
  let done = 0;
  const fetchOne = async (directory: Directory, signal: AbortSignal): Promise<void> => {
    if (missing.length > maxFetches) return;
    const id = tree.table.idOf(directory.row);
    try {
      inventory.addMetadata(id, await fetchMetadata(source, id, directory.type, signal));
    } catch (error) {
      throw explain(error, tree, directory.row);
    }
    walk.resume(directory);
    progress(++done, missing.length, source.traffic.bytes);
  };
  await forEachConcurrently(missing, source.concurrency, fetchOne, options.signal);
  return done === missing.length;
}

/** A function to call now and then. As soon as the directories have all come in, it looks for the files, once. */
export function lookAhead({ inventory }: ReadOnlySession, tree: CommitTree): () => Promise<void> {
  let isDone = false;
  return async () => {
    if (isDone || new DirectoryWalk(inventory, tree).missing.length > 0) return;
    isDone = true;
    await inventory.absentFiles(tree);
  };
}

/** Gets all of a commit's objects into the inventory. Each file is looked for, even under a directory that was known. */
export async function gatherObjects(session: Session<Source | null>, tree: CommitTree, label: string): Promise<void> {
  const { inventory, options } = session;
  const { deltasOnly } = session.routes;
  const source = deltasOnly ? null : session.source;
  const { problem = 'it is not stored', remedy = deltasOnly?.remedy } = deltasOnly?.missing ?? {};
  const refuse = (row: number | undefined): void => {
    if (row !== undefined) throw explain(new CfstoreError('NOT_FOUND', problem, remedy), tree, row);
  };
  if (source) await gatherDirectories({ ...session, source }, tree, label);
  else refuse(new DirectoryWalk(inventory, tree).missing[0]?.row);

  const { dirtrees, dirmetas, nameCounts } = tree.contents();
  const confused = [...dirtrees, ...dirmetas].find((row) => nameCounts[row] !== 0);
  if (confused !== undefined)
    throw explain(malformed('it is listed both as a file and as a directory'), tree, confused);

  const missing = await inventory.absentFiles(tree);
  if (!source) return refuse(missing[0]);
  const progress = progressReporter(options, label, 'files');
  let done = 0;
  await fetchFiles({ ...session, source }, missing, {
    onArrived: () => progress(++done, missing.length, source.traffic.bytes),
    onFailed(error: unknown, id: Checksum): void {
      throw explain(error, tree, tree.table.rowOf(id));
    },
  });
}

/** With more bad files than this, the source is at fault, and not one cache, mirror or resumed download. */
const MAX_SECOND_TRIES = 64;
/** A broken pipeline spoils all that is in flight or waiting for ingest when the first is noticed. */
const MAX_SECOND_TRIES_IF_PIPELINED = 2048;

/** Fetches file objects into the inventory. One that arrives damaged is asked for once more, past caches. */
export async function fetchFiles(session: Session, rows: ArrayLike<number>, observer: FileObserver): Promise<void> {
  const suspects: number[] = [];
  const onFailed = (error: unknown, id: Checksum): void => {
    const { source } = session;
    const allowed = (): number => (source.stopPipelining?.() ? MAX_SECOND_TRIES_IF_PIPELINED : MAX_SECOND_TRIES);
    if (hasCode(error, 'MALFORMED') && !source.isLocal && suspects.length < allowed())
      suspects.push(session.inventory.table.rowOf(id));
    else observer.onFailed(error, id);
  };
  await fetchEach(session, rows, false, { ...observer, onFailed });
  await fetchEach(session, suspects, true, observer);
}

function fetchEach(session: Session, rows: ArrayLike<number>, fresh: boolean, observer: FileObserver): Promise<void> {
  const { source, transaction, inventory, options } = session;
  const pending = new PendingFiles(inventory, options.signal);
  const spool = source.isLocal ? null : session.spool;

  const fetchOne = async (row: number, signal: AbortSignal): Promise<void> => {
    const id = inventory.table.idOf(row);
    const room = transaction.ingest.room();
    if (room) await room;
    let file: IncomingFile | undefined;
    const open: OpenFile = (header, deflated) => {
      file?.abort();
      file = receiveFile(transaction, id, header, deflated);
      return file;
    };
    try {
      await source.files.fetch(id, open, { signal, fresh, spool });
    } catch (error) {
      file?.abort();
      signal.throwIfAborted();
      return observer.onFailed(error, id);
    }
    void pending.add(id, file as IncomingFile, observer);
  };
  return pending.during(() => forEachConcurrently(rows, source.concurrency, fetchOne, pending.signal));
}
