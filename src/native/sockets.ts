import { addon, checkStatus, errnoName, systemError } from './addon.js';

export function socketPair(): [number, number] {
  const ends = addon().socketPair();
  if (typeof ends === 'number') throw systemError(ends, 'socketpair');
  return ends;
}

/** Blocks. Null if the other end closes without sending one. */
export function receiveDescriptor(socket: number): number | null {
  const status = addon().receiveDescriptor(socket);
  return status < 0 && errnoName(status) === 'ENODATA' ? null : checkStatus(status, 'recvmsg');
}
