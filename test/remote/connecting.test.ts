/* Hosts with several addresses. The sockets and the clock are stand-ins, so that any order of events can be had. */
import { EventEmitter } from 'node:events';
import fc from 'fast-check';
import { beforeEach, expect, test, vi } from 'vitest';
import { alternateFamilies, firstToConnect } from '../../src/remote/transport/sockets/tcp.js';

beforeEach(() => {
  vi.useFakeTimers();
  return () => vi.useRealTimers();
});

/** Each address connects, or fails, so many milliseconds after it is tried. */
async function race(addresses, signal = new AbortController().signal) {
  const [sockets, began] = [[], Date.now()];
  const attempts = addresses.map(({ works, after }, index) => () => {
    const socket = Object.assign(new EventEmitter(), { index, triedAt: Date.now() - began, destroyed: false });
    const timer = setTimeout(() => socket.emit(works ? 'connect' : 'error', new Error(`address ${index}`)), after);
    socket.destroy = () => {
      socket.destroyed = true;
      clearTimeout(timer);
    };
    sockets.push(socket);
    return socket;
  });
  const outcome = firstToConnect(attempts, signal).catch((error) => error);
  await vi.runAllTimersAsync();
  return { outcome: await outcome, sockets };
}

test('a slow handshake goes on while the next address is tried', async () => {
  const { outcome, sockets } = await race([
    { works: true, after: 3000 },
    { works: false, after: 1 },
    { works: false, after: 60_000 },
  ]);
  expect(outcome.index).toBe(0);
  expect(sockets.map(({ triedAt }) => triedAt)).toEqual([0, 200, 201]);
});

test('a host is reached if any address works, and no other socket is left open', async () => {
  const addresses = fc.array(fc.record({ works: fc.boolean(), after: fc.nat(1000) }), { minLength: 1, maxLength: 5 });
  await fc.assert(
    fc.asyncProperty(addresses, async (list) => {
      const { outcome, sockets } = await race(list);
      expect(outcome instanceof Error).toBe(!list.some(({ works }) => works));
      expect(sockets.filter(({ destroyed }) => !destroyed)).toEqual(outcome instanceof Error ? [] : [outcome]);
    }),
  );
});

test('an abort ends every attempt', async () => {
  const controller = new AbortController();
  setTimeout(() => controller.abort(new Error('enough')), 300);
  const { outcome, sockets } = await race(Array(3).fill({ works: true, after: 5000 }), controller.signal);
  expect(outcome.message).toBe('enough');
  expect(sockets.map(({ destroyed }) => destroyed)).toEqual([true, true]);
});

test('address families take turns, starting with the one that the resolver put first', () => {
  const addresses = ['a6', 'b6', 'c6', 'd4', 'e4'].map((address) => ({ address, family: Number(address[1]) }));
  expect(alternateFamilies(addresses)).toEqual(['a6', 'd4', 'b6', 'e4', 'c6']);
});
