/* The route through bags: many files to a request. Like a delta, it only fills the inventory. */
import type { CommitTree } from '../formats/commit-tree.js';
import type { Checksum } from '../formats/ids.js';
import { archiveHeaderLength, parseArchiveHeader } from '../formats/ostree/file.js';
import { progressReporter } from '../operation.js';
import { receiveFile } from '../store/file-intake.js';
import { Arrivals } from './arrivals.js';
import type { BagReader } from './bags/bag-reader.js';
import type { BagSet } from './bags/bag-set.js';
import { absentFiles } from './route-objects.js';
import type { Session } from './session.js';

export async function fetchFromBags(session: Session, bags: BagSet, tree: CommitTree, subject: string): Promise<void> {
  const { source, transaction, inventory, options } = session;
  const missing = absentFiles(session, tree);
  const ranges = await bags.locate(missing);
  const arrivals = new Arrivals(inventory, options.signal);
  const progress = progressReporter(options, subject, 'files');
  let done = 0;

  const onArrived = (): void => progress(++done, missing.length, source.traffic.bytes);
  const take = (id: Checksum, bytes: Buffer, reader: BagReader): Promise<void> | undefined => {
    const onFailed = (error: unknown): void => bags.report(error, reader);
    try {
      const file = receiveFile(transaction, id, parseArchiveHeader(bytes), true);
      return arrivals.add(id, file, { onArrived, onFailed }, bytes.subarray(archiveHeaderLength(bytes)));
    } catch (error) {
      return void onFailed(error);
    }
  };
  await arrivals.during(() => bags.forEachObject(ranges, arrivals.signal, take));
}
