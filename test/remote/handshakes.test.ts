/* Connecting has a time-out of its own, which knows who is being waited for. The watch for silence starts after it. */
import { once } from 'node:events';
import { createServer } from 'node:net';
import { expect, test, vi } from 'vitest';
import { transportTo } from '../support/fetching.js';
import { listen } from '../support/serve.js';
import { stopWatchdogClock } from './watchdog-clock.js';

/** Names under .invalid are looked up for ever, and no name server is asked. */
vi.mock('node:dns/promises', async (original) => {
  const { lookup } = await original();
  return { lookup: (host, options) => (host.endsWith('.invalid') ? new Promise(() => {}) : lookup(host, options)) };
});

/** A listener that says nothing. `accepted` is its first connection. */
async function silentListener() {
  const server = createServer();
  const accepted = once(server, 'connection').then(([socket]) => socket);
  return { address: `127.0.0.1:${await listen(server)}`, accepted };
}

test.each([
  ['socks5h', 'http://origin.invalid', true],
  ['socks4a', 'http://origin.invalid', true],
  ['http', 'https://origin.invalid', true],
  ['http', 'https://origin.invalid', false],
  ['https', 'http://origin.invalid', true],
])(
  'the silence of a %s proxy on the way to %s (HTTP/2: %s) is not put down to the server',
  async (scheme, url, http2) => {
    const { address, accepted } = await silentListener();
    const pass = stopWatchdogClock();
    const outcome = transportTo(url, { proxy: `${scheme}://${address}`, http2 }).text('file');
    const socket = await accepted;
    await once(socket, 'data');
    pass(600);
    socket.destroy();
    await expect(outcome).rejects.toThrow(`the proxy ${address}`);
  },
);

test('a slow handshake takes nothing from the time for the answer, which is still watched', async () => {
  const { address, accepted } = await silentListener();
  const pass = stopWatchdogClock();
  const { text } = transportTo('http://origin.invalid', { proxy: `socks4a://${address}` });
  const [first, socket] = [text('first'), await accepted];
  await once(socket, 'data');
  pass(24);
  socket.write('\0\x5a\0\0\0\0\0\0');
  await once(socket, 'data');
  pass(24);
  socket.write('HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok');
  expect(await first).toBe('ok');

  const second = text('second');
  await once(socket, 'data');
  pass(30);
  await expect(second).rejects.toThrow(/nothing came from \S+second for 25 s/);
});

test.each([
  ['http://origin.invalid', undefined, 'http://origin.invalid/file'],
  ['https://origin.invalid', undefined, 'https://origin.invalid/file'],
  ['https://origin.invalid', 'http://proxy.invalid:3128', 'the proxy proxy.invalid:3128'],
])('a name that is never resolved ends a request for %s (proxy: %s) at the time-out', async (url, proxy, peer) => {
  await expect(transportTo(url, { proxy, timeout: 0.05 }).text('file')).rejects.toThrow(
    `the connection to ${peer} failed (no answer in 0.05 s)`,
  );
});

test('so does a name that we resolve for a SOCKS proxy', async () => {
  const proxy = `socks5://${(await silentListener()).address}`;
  await expect(transportTo('https://origin.invalid', { proxy, timeout: 0.2 }).text('file')).rejects.toThrow(
    'no answer in 0.2 s',
  );
});
