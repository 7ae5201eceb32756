/* The route through bags: many files to a request. Like a delta, it only fills the inventory. */
import type { CommitTree } from '../formats/commit-tree.js';
import type { Checksum } from '../formats/ids.js';
import { progressReporter } from '../operation.js';
import { archiveReceiver } from '../remote/archive.js';
import { type IncomingFile, receiveFile } from '../store/file-intake.js';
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

  const take = async (id: Checksum, bytes: Buffer, reader: BagReader): Promise<void> => {
    await transaction.ingest.room();
    let file: IncomingFile | undefined;
    try {
      const receiver = archiveReceiver((header, deflated) => {
        file = receiveFile(transaction, id, header, deflated);
        return file;
      });
      await receiver.write(bytes);
      receiver.checkStarted();
    } catch (error) {
      file?.abort();
      return bags.report(error, reader);
    }
    arrivals.add(id, file as IncomingFile, {
      onArrived: () => progress(++done, missing.length, source.traffic.bytes),
      onFailed: (error) => bags.report(error, reader),
    });
  };
  await arrivals.during(() => bags.forEachObject(ranges, arrivals.signal, take));
}
