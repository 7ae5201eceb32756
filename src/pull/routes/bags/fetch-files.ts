/* The route through bags: many files to a request. Like a delta, it only fills the inventory. */

import type { Checksum } from '../../../formats/ids.js';
import { archiveHeaderLength, parseArchiveHeader } from '../../../formats/ostree/file.js';
import type { CommitTree } from '../../../formats/repository/commit-tree.js';
import { progressReporter } from '../../../operation.js';
import { receiveFile } from '../../../store/write/file-intake.js';
import { heldByBags } from '../../memory-needs.js';
import type { Session } from '../../session.js';
import { PendingFiles } from '../pending-files.js';
import type { BagReader } from './bag-reader.js';
import type { BagSet } from './bag-set.js';
import type { BagRange } from './ranges.js';

export async function fetchFromBags(session: Session, bags: BagSet, tree: CommitTree, label: string): Promise<void> {
  const { source, inventory, options } = session;
  const missing = await inventory.absentFiles(tree);
  inventory.holdForRoute(heldByBags(missing.length));
  const ranges = await bags.locate(missing);
  const progress = progressReporter(options, label, 'files');
  let done = 0;

  await fetchRanges(session, bags, ranges, () => progress(++done, missing.length, source.traffic.bytes));
}

export async function fetchRanges(
  { transaction, inventory, options }: Session,
  bags: BagSet,
  ranges: BagRange<BagReader>[],
  onArrived?: () => void,
): Promise<void> {
  const pending = new PendingFiles(inventory, options.signal);
  const take = (id: Checksum, bytes: Buffer, reader: BagReader): Promise<void> | undefined => {
    const onFailed = (error: unknown): void => bags.report(error, reader);
    try {
      const file = receiveFile(transaction, id, parseArchiveHeader(bytes), true);
      return pending.add(id, file, { onArrived, onFailed }, bytes.subarray(archiveHeaderLength(bytes)));
    } catch (error) {
      return void onFailed(error);
    }
  };
  await pending.during(() => bags.forEachObject(ranges, pending.signal, take));
}
