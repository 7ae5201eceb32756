/* Connecting to a host that has several addresses, as RFC 8305 and curl do it. */
import type { LookupAddress } from 'node:dns';
import { lookup } from 'node:dns/promises';
import { connect, type OnReadOpts, type Socket } from 'node:net';
import { withLentChunks } from './lent-chunks.js';

export interface Endpoint {
  /** A name or an address, without brackets. */
  host: string;
  port: number;
}

/** The milliseconds that each address has to itself before the next is tried as well. */
const HEAD_START = 200;

const SOCKET_OPTIONS = { noDelay: true, keepAlive: true, keepAliveInitialDelay: 60_000, highWaterMark: 64 * 1024 };

export function endpointOf(url: URL, defaultPort: number): Endpoint {
  return { host: url.hostname.replace(/^\[|\]$/g, ''), port: Number(url.port || defaultPort) };
}

export function displayEndpoint({ host, port }: Endpoint): string {
  return host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`;
}

/** Takes turns between IPv6 and IPv4, so that a broken family costs only one head start. */
export function alternateFamilies(addresses: LookupAddress[]): string[] {
  const preferred = addresses.filter(({ family }) => family === addresses[0]?.family);
  const others = addresses.filter(({ family }) => family !== addresses[0]?.family);
  return addresses.flatMap((_, index) => [preferred[index]?.address ?? [], others[index]?.address ?? []].flat());
}

/** A lookup cannot be cancelled, so on `signal` it is left to finish alone. */
export function resolveHost(host: string, signal: AbortSignal): Promise<LookupAddress[]> {
  signal.throwIfAborted();
  return new Promise((resolve, reject) => {
    signal.addEventListener('abort', () => reject(signal.reason));
    lookup(host, { all: true }).then(resolve, reject);
  });
}

export async function connectTcp({ host, port }: Endpoint, signal: AbortSignal, lend = false): Promise<Socket> {
  const addresses = alternateFamilies(await resolveHost(host, signal));
  const attempts = addresses.map((address) => {
    const open = (onread?: OnReadOpts): Socket => connect({ ...SOCKET_OPTIONS, host: address, port, onread });
    return lend ? (): Socket => withLentChunks(open) : open;
  });
  return firstToConnect(attempts, signal);
}

export function connectUnix(path: string, signal: AbortSignal): Promise<Socket> {
  return firstToConnect([() => connect(path)], signal);
}

/**
 * Starts the attempts one after another, and keeps the first that succeeds. Node's `autoSelectFamily` drops each
 * attempt when it starts the next, so it cannot reach a host whose handshake is slow.
 */
export function firstToConnect(attempts: (() => Socket)[], signal: AbortSignal): Promise<Socket> {
  signal.throwIfAborted();
  return new Promise((resolve, reject) => {
    const started: Socket[] = [];
    const errors: Error[] = [];
    let timer: NodeJS.Timeout | undefined;
    let isOver = false;
    const finish = (winner: Socket | null, error?: unknown): void => {
      isOver = true;
      clearTimeout(timer);
      signal.removeEventListener('abort', onAbort);
      for (const socket of started) if (socket !== winner) socket.destroy();
      if (winner) resolve(winner);
      else reject(error);
    };
    const onAbort = (): void => finish(null, signal.reason);
    // It stays on the winner, whose errors would otherwise be uncaught until its next owner listens.
    const onError = (error: Error): void => {
      if (isOver) return;
      if (errors.push(error) === attempts.length) finish(null, errors[0]);
      else startNext();
    };
    const startNext = (): void => {
      clearTimeout(timer);
      const socket = attempts[started.length]?.();
      if (!socket) return;
      started.push(socket.on('error', onError).once('connect', () => finish(socket)));
      timer = setTimeout(startNext, HEAD_START);
    };
    signal.addEventListener('abort', onAbort);
    startNext();
  });
}
