/* A distant server, on loopback. It adds latency and, if a rate is given, shares that among all of its answers. */
import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';

/** A connection reads on when it has less than this many milliseconds of data waiting for the link. */
const QUEUE_TIME = 10;

export interface Relay {
  url: string;
  close(): void;
}

export async function startRelay(url: string, roundTrip: number, bytesPerSecond?: number): Promise<Relay> {
  // Timers of one length fire in the order that they were set.
  const forward = (from: Socket, to: Socket): void => {
    from.on('data', (chunk: Buffer) => setTimeout(() => to.write(chunk), roundTrip / 2));
    from.on('end', () => setTimeout(() => to.end(), roundTrip / 2));
    from.on('error', () => to.destroy());
  };
  let linkFreeAt = 0;
  const forwardSlowly = async (from: Socket, to: Socket, rate: number): Promise<void> => {
    let delivered: Promise<unknown> = Promise.resolve();
    for await (const chunk of from) {
      linkFreeAt = Math.max(linkFreeAt, performance.now()) + (1000 * chunk.length) / rate;
      const wait = linkFreeAt - performance.now();
      delivered = Promise.all([delivered, sleep(wait + roundTrip / 2)]).then(() => to.write(chunk));
      if (wait > QUEUE_TIME) await sleep(wait - QUEUE_TIME);
      while (to.writableNeedDrain && !to.destroyed) await sleep(QUEUE_TIME);
    }
    await delivered;
    to.end();
  };
  const options = { noDelay: true, allowHalfOpen: true };
  const server = createServer({ ...options, pauseOnConnect: true }, (client: Socket) => {
    const upstream = connect({ ...options, host: '127.0.0.1', port: Number(new URL(url).port) });
    forward(client, upstream);
    if (bytesPerSecond) forwardSlowly(upstream, client, bytesPerSecond).catch(() => client.destroy());
    else forward(upstream, client);
    // The handshake is a round trip too.
    setTimeout(() => client.resume(), roundTrip);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    url: `${new URL(url).protocol}//127.0.0.1:${(server.address() as AddressInfo).port}`,
    close: (): void => void server.close(),
  };
}
