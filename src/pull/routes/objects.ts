/* The route that always works: one request for each object that is missing. */
import { forEachConcurrently } from '../../concurrency.js';
import { CfstoreError, hasCode, malformed, withContext } from '../../errors.js';
import type { Checksum } from '../../formats/ids.js';
import { type CommitTree, checkTreeSize } from '../../formats/repository/commit-tree.js';
import type { StoredObject } from '../../formats/repository/stored-object.js';
import { progressReporter } from '../../operation.js';
import type { OpenFile } from '../../remote/sources/archive.js';
import { fetchMetadata, type Source } from '../../remote/sources/source.js';
import { type IncomingFile, receiveFile } from '../../store/write/file-intake.js';
import { abbreviate } from '../../text.js';
import type { ReadOnlySession, Session } from '../session.js';
import { type FileObserver, PendingFiles } from './pending-files.js';

/** Names the object by its path, which is only worked out now that it matters. */
function explain(error: unknown, tree: CommitTree, id: Checksum): unknown {
  const [path] = tree.locate(new Set([id]), 1).get(id) ?? [];
  const shown = path && path.length > 300 ? `${path.slice(0, 100)}…${path.slice(-100)}` : path;
  const code = error instanceof CfstoreError ? error.code : undefined;
  const remedy =
    code === 'NOT_FOUND'
      ? 'The source may be mid-update; run the pull again to resume.'
      : code === 'MALFORMED'
        ? 'If this happens again, the source is at fault.'
        : undefined;
  return withContext(error, `cannot fetch ${shown ?? 'an object'} (object ${abbreviate(id)})`, remedy);
}

interface Directory {
  id: Checksum;
  type: 'dirtree' | 'dirmeta';
  depth: number;
}

/**
 * Puts every dirtree and dirmeta into `tree`, and refuses a tree past the limits before any file is fetched.
 * Returns false if it stopped because more than `maxFetches` are missing.
 */
export async function gatherDirectories(
  { source, inventory, options }: ReadOnlySession<Source | null>,
  tree: CommitTree,
  label: string,
  maxFetches: number = Number.POSITIVE_INFINITY,
  noFetch?: NoFetch,
): Promise<boolean> {
  const progress = progressReporter(options, label, 'directories');
  const seen = { dirtree: new Set<Checksum>(), dirmeta: new Set<Checksum>() };
  const missing: Directory[] = [];
  let entries = 0;
  let done = 0;

  const discover = (found: Directory[]): void => {
    for (const directory of found) {
      const { id, type, depth } = directory;
      const data = inventory.findMetadata(id);
      if (!data) {
        missing.push(directory);
        continue;
      }
      tree.objects.set(id, { data, digest: null });
      try {
        if (type === 'dirmeta') tree.attributes(id);
        else entries += tree.entries(id).length;
      } catch (error) {
        throw explain(error, tree, id);
      }
      checkTreeSize(entries, depth);
      if (type === 'dirmeta') continue;
      for (const entry of tree.entries(id))
        if ('tree' in entry) found.push(...unseen(entry.tree, entry.meta, depth + 1));
    }
  };
  const unseen = (dirtree: Checksum, dirmeta: Checksum, depth: number): Directory[] => {
    const both: Directory[] = [
      { id: dirtree, type: 'dirtree', depth },
      { id: dirmeta, type: 'dirmeta', depth },
    ];
    return both.filter(({ id, type }) => !seen[type].has(id) && seen[type].add(id));
  };
  const fetchOne = async (directory: Directory, signal: AbortSignal): Promise<void> => {
    if (!source || missing.length > maxFetches) return;
    try {
      inventory.addMetadata(directory.id, await fetchMetadata(source, directory.id, directory.type, signal));
    } catch (error) {
      throw explain(error, tree, directory.id);
    }
    discover([directory]);
    progress(++done, missing.length, source.traffic.bytes);
  };

  discover(unseen(tree.commit.rootTree, tree.commit.rootMeta, 0));
  if (noFetch && missing[0]) throw explain(refusal(noFetch), tree, missing[0].id);
  await forEachConcurrently(missing, source?.concurrency ?? 1, fetchOne, options.signal);
  return done === missing.length;
}

/** The files that are nowhere to be found. Each is looked for, even under a directory that was known. */
export function absentFiles({ inventory }: ReadOnlySession<Source | null>, tree: CommitTree): Checksum[] {
  return [...tree.files().keys()].filter((id) => !inventory.findFile(id));
}

/** A function to call now and then. As soon as the directories have all come in, it looks for the files, once. */
export function lookAhead(session: ReadOnlySession, tree: CommitTree, label: string): () => Promise<void> {
  let isDone = false;
  return async () => {
    if (isDone || !(await gatherDirectories(session, tree, label, 0))) return;
    isDone = true;
    absentFiles(session, tree);
  };
}

/** Why single objects may not be fetched, as the error for the first that is missing. */
export interface NoFetch {
  problem: string;
  remedy: string;
}

function refusal({ problem, remedy }: NoFetch): Error {
  return new CfstoreError('NOT_FOUND', problem, remedy);
}

export async function gatherObjects(
  session: Session<Source | null>,
  tree: CommitTree,
  label: string,
  noFetch?: NoFetch,
): Promise<void> {
  const { inventory, source, options } = session;
  await gatherDirectories(session, tree, label, undefined, noFetch);
  const confused = [...tree.files().keys()].find((id) => tree.objects.has(id));
  if (confused) throw explain(malformed('it is listed both as a file and as a directory'), tree, confused);

  const missing = absentFiles(session, tree);
  const progress = progressReporter(options, label, 'files');
  let done = 0;
  if (noFetch && missing[0]) throw explain(refusal(noFetch), tree, missing[0]);
  if (source)
    await fetchFiles({ ...session, source }, missing, {
      onArrived: () => progress(++done, missing.length, source.traffic.bytes),
      onFailed(error: unknown, id: Checksum): void {
        throw explain(error, tree, id);
      },
    });
  for (const id of tree.files().keys()) tree.objects.set(id, inventory.findFile(id) as StoredObject);
}

/** With more bad files than this, the source is at fault, and not one cache, mirror or resumed download. */
const MAX_SECOND_TRIES = 64;
/** A broken pipeline spoils all that is in flight or waiting for ingest when the first is noticed. */
const MAX_SECOND_TRIES_IF_PIPELINED = 2048;

/** Fetches file objects into the inventory. One that arrives damaged is asked for once more, past caches. */
export async function fetchFiles(session: Session, ids: readonly Checksum[], observer: FileObserver): Promise<void> {
  const suspects: Checksum[] = [];
  const onFailed = (error: unknown, id: Checksum): void => {
    const { source } = session;
    const allowed = (): number => (source.stopPipelining?.() ? MAX_SECOND_TRIES_IF_PIPELINED : MAX_SECOND_TRIES);
    if (hasCode(error, 'MALFORMED') && !source.isLocal && suspects.length < allowed()) suspects.push(id);
    else observer.onFailed(error, id);
  };
  await fetchEach(session, ids, false, { ...observer, onFailed });
  await fetchEach(session, suspects, true, observer);
}

function fetchEach(session: Session, ids: readonly Checksum[], fresh: boolean, observer: FileObserver): Promise<void> {
  const { source, transaction, inventory, options } = session;
  const pending = new PendingFiles(inventory, options.signal);
  const spool = source.isLocal ? null : session.spool;

  const fetchOne = async (id: Checksum, signal: AbortSignal): Promise<void> => {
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
  return pending.during(() => forEachConcurrently(ids, source.concurrency, fetchOne, pending.signal));
}
