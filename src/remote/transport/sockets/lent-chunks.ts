/* Reading sockets into one buffer. A new one for each chunk would pile up, tens of MiB, until garbage is collected. */
import type { OnReadOpts, Socket } from 'node:net';

let buffer: Buffer | undefined;

/** Opens a socket whose `data` events lend their chunk, until the listener returns. */
export function withLentChunks<T extends Socket>(open: (onread: OnReadOpts) => T): T {
  buffer ??= Buffer.allocUnsafeSlow(256 * 1024);
  const lent = buffer;
  const callback = (length: number): true => {
    socket.emit('data', lent.subarray(0, length));
    return true;
  };
  const socket = open({ buffer: lent, callback });
  return socket;
}
