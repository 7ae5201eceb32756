/* The route through static deltas. It only fills the inventory; whatever it fails to make is fetched afterwards. */

import { forEachConcurrently } from '../../../concurrency.js';
import { classify, hasCode, withContext } from '../../../errors.js';
import { deltaDirectory } from '../../../formats/delta/names.js';
import type { PartHeader } from '../../../formats/delta/superblock.js';
import type { Checksum } from '../../../formats/ids.js';
import { encodeHashedHeader } from '../../../formats/ostree/file.js';
import { parseStoredFile } from '../../../formats/repository/stored-object.js';
import { hashFiles } from '../../../native/hashing.js';
import { progressReporter } from '../../../operation.js';
import { abbreviate, plural } from '../../../text.js';
import { heldByDeltas } from '../../memory-needs.js';
import type { Session } from '../../session.js';
import { fetchFiles } from '../objects.js';
import { PendingFiles } from '../pending-files.js';
import { describeDelta, warnOrThrow } from './offers.js';
import { PartApplier } from './part-applier.js';
import { PartLoader } from './part-loader.js';
import type { DeltaStep } from './pricing.js';
import type { DeltaChain } from './search.js';

/** Enough that a part is downloaded by the time a decoder is free. */
const PARTS_AT_ONCE = 5;

export interface ChainRequest {
  label: string;
  /** Work for the main thread to do while other parts are decoded. */
  afterPart(): Promise<void>;
}

/** Returns how many files it gave. */
export async function applyChain(
  session: Session,
  chain: DeltaChain,
  { label, afterPart }: ChainRequest,
): Promise<number> {
  const { source, transaction, inventory, options } = session;
  const { steps, base, estimate } = chain;
  const report = progressReporter(options, label, 'bytes');
  let done = 0;
  const advance = (bytes: number): void => {
    done += bytes;
    report(done, Math.max(done, estimate.downloadBytes), source.traffic.bytes);
  };
  inventory.holdForRoute(heldByDeltas(steps));
  const loader = new PartLoader(session, advance);

  // Source files are read by path, so none may be on the move.
  await transaction.settled();
  for (const step of steps) {
    const failures = await applyStep(session, step, chain, loader, advance, afterPart);
    if (failures.length === 0) continue;
    const more = failures.length > 1 ? ` (one of ${plural(failures.length, 'failure')})` : '';
    warnOrThrow(session, failures[0], `cannot use all of ${describeDelta(step.superblock)}${more}`);
  }
  if (base) inventory.fallBackOn(base.commit);
  return inventory.fetchedCount;
}

/** Returns what went wrong. Anything that objects could not do better, such as a full disk, is thrown. */
async function applyStep(
  session: Session,
  { superblock, parts, fallbacks }: DeltaStep,
  { base, directoryOf = deltaDirectory }: DeltaChain,
  loader: PartLoader,
  advance: (bytes: number) => void,
  afterPart: ChainRequest['afterPart'],
): Promise<unknown[]> {
  const failures: unknown[] = [];
  const suspects = new Set<Checksum>();
  const onFailed = (thrown: unknown, sources: Iterable<Checksum> = []): void => {
    const error = classify(thrown);
    if (!hasCode(error, 'MALFORMED', 'DAMAGED', 'LIMIT', 'NO_MEMORY', 'NOT_FOUND', 'NETWORK', 'UNSUPPORTED'))
      throw error;
    failures.push(error);
    for (const id of sources) suspects.add(id);
  };

  const pending = new PendingFiles(session.inventory, session.options.signal);
  const applyPart = async (part: PartHeader, signal: AbortSignal): Promise<void> => {
    // Each further part would wait out its own retries on a server that has stopped serving them, or be too large too.
    if (failures.some((error) => session.routes.deltasOnly || hasCode(error, 'NETWORK', 'NO_MEMORY'))) return;
    const path = [directoryOf(superblock), part.index].filter((component) => component !== '').join('/');
    try {
      await loader.withBody(path, part, signal, (body) =>
        new PartApplier({ session, base, pending, onFailed }, body).apply(part, signal),
      );
    } catch (error) {
      signal.throwIfAborted();
      onFailed(withContext(error, `part ${part.index}`));
    }
    // Ingest would otherwise keep its peak while the decoders reach theirs.
    session.transaction.ingest.trim();
    await afterPart();
  };
  const sizes = new Map(fallbacks.map(({ id, size }) => [id, size]));
  const jobs = [
    (signal: AbortSignal): Promise<void> => forEachConcurrently(parts, PARTS_AT_ONCE, applyPart, signal),
    (signal: AbortSignal): Promise<void> =>
      fetchFiles(
        { ...session, options: { ...session.options, signal } },
        fallbacks.map(({ id }) => session.inventory.table.rowOf(id)),
        {
          onArrived: (id) => advance(sizes.get(id) ?? 0),
          onFailed: (error, id) => onFailed(withContext(error, `fallback ${abbreviate(id)}`)),
        },
      ),
  ];
  await pending.during(() => forEachConcurrently(jobs, jobs.length, (job, signal) => job(signal), pending.signal));
  await distrustRotten(session, suspects);
  return failures;
}

/** A source file that has rotted may be in the new commit too, and must not be reused there. */
async function distrustRotten(
  { repository, transaction, inventory, options }: Session,
  suspects: Set<Checksum>,
): Promise<void> {
  const files = [...suspects].flatMap((id) => {
    const object = inventory.findFile(id);
    return object?.digest
      ? { id, path: transaction.pathOf(object.digest), header: encodeHashedHeader(parseStoredFile(object)) }
      : [];
  });
  const results = await hashFiles(files, repository.algorithm, options.signal);
  for (const [index, { id }] of files.entries()) {
    const result = results[index];
    if (result instanceof Error || result?.checksum !== id) inventory.distrust(id);
  }
}
