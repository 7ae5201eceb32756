import { constants, fstatSync, openSync, readSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { CfstoreError, ifPresent, malformed } from '../../errors.js';
import { MiB } from '../../formats/limits.js';
import { closing } from '../../native/files.js';
import type { Request, Traffic, Transport } from './transport.js';

/** Reads block, which is far quicker than a trip to the thread pool. This is how long they may in a row. */
const TIME_SLICE = 5;

/** Files under a local directory. */
export function directoryTransport(root: string, traffic: Traffic): Transport {
  // Receivers copy what they are given, so one buffer serves every file.
  const chunk = Buffer.allocUnsafeSlow(MiB);
  let yieldAt = 0;
  const breathe = async (): Promise<void> => {
    await setImmediate();
    yieldAt = performance.now() + TIME_SLICE;
  };

  async function get({ path, signal, prefix, open }: Request): Promise<void> {
    const location = join(root, path);
    // Without O_NONBLOCK, a FIFO in the repository would hang the pull.
    const fd = ifPresent(() => openSync(location, constants.O_RDONLY | constants.O_NONBLOCK));
    if (fd === undefined) throw new CfstoreError('NOT_FOUND', `${location} does not exist`);
    await closing(fd, async () => {
      const status = fstatSync(fd);
      if (status.isDirectory()) throw new CfstoreError('NOT_FOUND', `${location} is a directory`);
      if (!status.isFile()) throw malformed(`${location} is not a regular file`);
      const receiver = open({ offset: 0, size: status.size });
      for (let left = Math.min(status.size, prefix ?? status.size); left > 0; ) {
        if (performance.now() > yieldAt) await breathe();
        signal?.throwIfAborted();
        const length = readSync(fd, chunk, 0, Math.min(left, chunk.length), null);
        if (length === 0) break;
        left -= length;
        traffic.bytes += length;
        await receiver.write(chunk.subarray(0, length));
      }
    });
  }
  return { get };
}
