/* A distant server, on loopback. It adds latency and leaves the bandwidth alone. */
import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';

export interface Relay {
  url: string;
  close(): void;
}

export async function startRelay(url: string, roundTrip: number): Promise<Relay> {
  // Timers of one length fire in the order that they were set.
  const forward = (from: Socket, to: Socket): void => {
    from.on('data', (chunk: Buffer) => setTimeout(() => to.write(chunk), roundTrip / 2));
    from.on('end', () => setTimeout(() => to.end(), roundTrip / 2));
    from.on('error', () => to.destroy());
  };
  const options = { noDelay: true, allowHalfOpen: true };
  const server = createServer({ ...options, pauseOnConnect: true }, (client: Socket) => {
    const upstream = connect({ ...options, host: '127.0.0.1', port: Number(new URL(url).port) });
    forward(client, upstream);
    forward(upstream, client);
    // The handshake is a round trip too.
    setTimeout(() => client.resume(), roundTrip);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    url: `${new URL(url).protocol}//127.0.0.1:${(server.address() as AddressInfo).port}`,
    close: (): void => void server.close(),
  };
}
