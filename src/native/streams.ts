/* Files as streams. A FIFO or a terminal is polled: a thread that blocked on one could not be stopped by a signal. */
import { constants, createReadStream, openSync, statSync } from 'node:fs';
import { Socket } from 'node:net';
import type { Readable, Writable } from 'node:stream';
import { isatty, ReadStream } from 'node:tty';
import { sleep } from '../concurrency.js';
import { isSystemError } from '../errors.js';

const READ_SIZE = 256 * 1024;
/** In milliseconds. Nothing tells a writer when a FIFO's reader has come. */
const READER_POLL_INTERVAL = 20;

export function openReadStream(path: string): Readable {
  const isFifo = statSync(path).isFIFO();
  const fd = openSync(path, constants.O_RDONLY | constants.O_NOCTTY | (isFifo ? constants.O_NONBLOCK : 0));
  if (isFifo) return new Socket({ fd, writable: false });
  return isatty(fd) ? new ReadStream(fd) : createReadStream(path, { fd, highWaterMark: READ_SIZE });
}

/** Resolves once the FIFO has a reader. */
export async function openFifoToWrite(path: string, signal: AbortSignal | undefined): Promise<Writable> {
  for (;;) {
    try {
      return new Socket({ fd: openSync(path, constants.O_WRONLY | constants.O_NONBLOCK), readable: false });
    } catch (error) {
      if (!isSystemError(error, 'ENXIO')) throw error;
    }
    await sleep(READER_POLL_INTERVAL, signal);
  }
}
