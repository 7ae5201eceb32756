/* HTTP/1.1 through undici, which costs less for each request than `node:http`, and can pipeline. */
import type { Socket } from 'node:net';
import type * as Undici from 'undici';
import type { Dispatcher } from 'undici';
import { load } from '../lazy.js';
import { HTTP1, type Line } from '../sockets/dialer.js';
import type { Exchange } from './exchange.js';
import { MAX_HEADER_BYTES } from './responses.js';

/** nginx closes a connection after this many, and a request that crosses that would reset it, answers and all. */
const REQUESTS_PER_PIPELINE = 1000;
/** Silence is watched for by the client, which knows when a transfer is only paused. */
const OPTIONS = { headersTimeout: 0, bodyTimeout: 0, maxHeaderSize: MAX_HEADER_BYTES };

/** undici's index brings fetch, WebSockets and much else, which takes three times as long to load as these. */
function undiciPart<Name extends 'Pool' | 'Client'>(name: Name): (typeof Undici)[Name] {
  try {
    return load(`undici/lib/dispatcher/${name.toLowerCase()}.js`) as (typeof Undici)[Name];
  } catch {
    // Those paths are not part of undici's interface.
    return (load('undici') as typeof Undici)[name];
  }
}

function connector(line: Line, onSocket?: (socket: Socket) => void): Undici.buildConnector.connector {
  return (_, done) => {
    const onConnected = (socket: Socket): void => {
      onSocket?.(socket);
      done(null, socket);
    };
    line.connect(HTTP1).then(onConnected, (error) => done(error, null));
  };
}

/** Up to `connections`, each with one request at a time. */
export function openPool(line: Line, connections: number): Dispatcher {
  return new (undiciPart('Pool'))(line.origin, { ...OPTIONS, connections, connect: connector(line) });
}

/** A single connection that sends up to `depth` requests without waiting for an answer. */
export function openPipelined(line: Line, depth: number, onSocket: (socket: Socket) => void): Dispatcher {
  return new (undiciPart('Client'))(line.origin, {
    ...OPTIONS,
    pipelining: depth,
    maxRequestsPerClient: REQUESTS_PER_PIPELINE,
    connect: connector(line, onSocket),
  });
}

export function dispatch(dispatcher: Dispatcher, exchange: Exchange, { blocking }: { blocking: boolean }): void {
  const { target, fields } = exchange.message;
  dispatcher.dispatch({ path: target, method: 'GET', headers: fields, blocking }, exchange);
}
