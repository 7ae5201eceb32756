/* HTTP/1.1 through undici, which costs less for each request than `node:http`. */
import type * as Undici from 'undici';
import type { Dispatcher } from 'undici';
import { load } from '../lazy.js';
import { HTTP1, type Line } from '../sockets/dialer.js';
import { MAX_HEADER_BYTES } from './responses.js';

/** undici's index brings fetch, WebSockets and much else, which takes three times as long to load as its pool. */
function loadPool(): typeof Undici.Pool {
  try {
    return load('undici/lib/dispatcher/pool.js') as typeof Undici.Pool;
  } catch {
    // That path is not part of undici's interface.
    return (load('undici') as typeof Undici).Pool;
  }
}

/** Up to `connections`, each with one request at a time. */
export function openPool(line: Line, connections: number): Dispatcher {
  const connect: Undici.buildConnector.connector = (_, done) => {
    line.connect(HTTP1).then(
      (socket) => done(null, socket),
      (error) => done(error, null),
    );
  };
  // Silence is watched for by the client, which knows when a transfer is only paused.
  const timeouts = { headersTimeout: 0, bodyTimeout: 0 };
  return new (loadPool())(line.origin, { ...timeouts, maxHeaderSize: MAX_HEADER_BYTES, connections, connect });
}
