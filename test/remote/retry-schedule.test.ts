/* When a failing request is tried again, by default and on a virtual clock. */
import { expect, onTestFinished, test, vi } from 'vitest';
import { openNetwork } from '../../src/remote/transport/network.js';
import { TransientError } from '../../src/remote/transport/transport.js';

// Vitest's clock replaces only the global timers.
vi.mock('node:timers/promises', () => ({
  setTimeout: (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds)),
}));

/** For each of `count` requests to a server that always fails, the milliseconds at which it was tried. */
async function attemptTimes(count, retryAfter = 0) {
  vi.useFakeTimers({ toFake: ['setTimeout', 'performance'] });
  const { client, reach } = openNetwork({ permissive: false, http2: true }, {});
  onTestFinished(async () => {
    vi.useRealTimers();
    await client.close();
  });
  const [times, began] = [Array.from({ length: count }, () => []), performance.now()];
  const get = async ({ path }) => {
    times[path].push(performance.now() - began);
    throw new TransientError('500', { retryAfter });
  };
  const transport = reach([{ get }]);
  const outcomes = Promise.allSettled(times.map((_, index) => transport.get({ path: String(index) })));
  await vi.runAllTimersAsync();
  for (const { reason } of await outcomes) expect(reason).toMatchObject({ code: 'NETWORK' });
  return times;
}

test('a request is given up after a minute, and the delays until then grow to eight seconds', async () => {
  const [times] = await attemptTimes(1);
  const delays = times.slice(1).map((time, index) => time - times[index]);
  expect(Math.abs(times.at(-1) - 60_000)).toBeLessThan(10);
  expect(delays[0]).toBeLessThanOrEqual(200);
  expect(Math.min(...delays.slice(6, -2))).toBeGreaterThanOrEqual(4000);
  expect(Math.max(...delays)).toBeLessThanOrEqual(8000);
});

test('requests that fail together are not tried again together', async () => {
  const fourthDelays = (await attemptTimes(30)).map((times) => times[4] - times[3]);
  expect(Math.max(...fourthDelays) - Math.min(...fourthDelays)).toBeGreaterThan(200);
});

test('a server that asks for a longer wait than is left is not waited for', async () => {
  expect(await attemptTimes(1, 61_000)).toEqual([[0]]);
});
