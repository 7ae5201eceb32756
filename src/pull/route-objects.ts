/* The route that always works: one request for each object that is missing. */
import { forEachConcurrently } from '../concurrency.js';
import { CfstoreError, malformed, withContext } from '../errors.js';
import { type CommitTree, checkTreeSize } from '../formats/commit-tree.js';
import type { Checksum } from '../formats/ids.js';
import type { StoredObject } from '../formats/stored-object.js';
import { progressReporter } from '../operation.js';
import { fetchMetadata } from '../remote/source.js';
import { type IncomingFile, receiveFile } from '../store/file-intake.js';
import { abbreviate } from '../text.js';
import type { Session } from './session.js';

/** Names the object by its path, which is only worked out now that it matters. */
function explain(error: unknown, tree: CommitTree, id: Checksum): unknown {
  const [path] = tree.locate(new Set([id])).get(id) ?? [];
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

/** Puts every dirtree and dirmeta into `tree`, and refuses a tree past the limits before any file is fetched. */
export async function gatherDirectories(session: Session, tree: CommitTree, subject: string): Promise<void> {
  const { source, inventory, options } = session;
  const progress = progressReporter(options, subject, 'directories');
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
    try {
      inventory.addMetadata(directory.id, await fetchMetadata(source, directory.id, directory.type, signal));
    } catch (error) {
      throw explain(error, tree, directory.id);
    }
    discover([directory]);
    progress(++done, missing.length, source.traffic.bytes);
  };

  discover(unseen(tree.commit.rootTree, tree.commit.rootMeta, 0));
  await forEachConcurrently(missing, source.concurrency, fetchOne, options.signal);
}

/** Puts every file into `tree`, whose directories are all there. Each is looked for, even in a known directory. */
export async function gatherFiles(session: Session, tree: CommitTree, subject: string): Promise<void> {
  const { inventory, source, options } = session;
  const files = [...tree.files().keys()];
  const confused = files.find((id) => tree.objects.has(id));
  if (confused) throw explain(malformed('it is listed both as a file and as a directory'), tree, confused);

  const missing = files.filter((id) => !inventory.findFile(id));
  const progress = progressReporter(options, subject, 'files');
  let done = 0;
  await fetchFiles(session, missing, {
    onFetched: () => progress(++done, missing.length, source.traffic.bytes),
    onFailed(error: unknown, id: Checksum): void {
      throw explain(error, tree, id);
    },
  });
  for (const id of files) tree.objects.set(id, inventory.findFile(id) as StoredObject);
}

export interface FetchObserver {
  onFetched(id: Checksum): void;
  /** Throws to stop the rest. */
  onFailed(error: unknown, id: Checksum): void;
}

/** Fetches file objects into the inventory. A request's place is free as soon as its bytes are in. */
export async function fetchFiles(session: Session, ids: readonly Checksum[], observer: FetchObserver): Promise<void> {
  const { source, transaction, inventory, options } = session;
  const stop = new AbortController();

  const finish = async (id: Checksum, file: IncomingFile): Promise<void> => {
    try {
      inventory.addFile(id, await file.end());
      observer.onFetched(id);
    } catch (error) {
      observer.onFailed(error, id);
    }
  };
  const finishing = new Set<Promise<void>>();
  const fetchOne = async (id: Checksum, signal: AbortSignal): Promise<void> => {
    await transaction.ingest.room();
    let file: IncomingFile | undefined;
    try {
      await source.fetchFile(
        id,
        (header, deflated) => {
          file?.abort();
          file = receiveFile(transaction, id, header, deflated);
          return file;
        },
        signal,
      );
    } catch (error) {
      file?.abort();
      signal.throwIfAborted();
      return observer.onFailed(error, id);
    }
    const finished: Promise<void> = finish(id, file as IncomingFile)
      .catch((error) => stop.abort(error))
      .then(() => void finishing.delete(finished));
    finishing.add(finished);
  };

  try {
    await forEachConcurrently(
      ids,
      source.concurrency,
      fetchOne,
      AbortSignal.any([stop.signal, options.signal ?? stop.signal]),
    );
  } finally {
    await Promise.all(finishing);
  }
  stop.signal.throwIfAborted();
}
