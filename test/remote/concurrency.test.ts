import { setImmediate } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { withAdaptiveConcurrency } from '../../src/remote/transport/throttles.js';
import { TransientError } from '../../src/remote/transport/transport.js';

/** The most requests that were in flight, on a link that adds `perRequest` for each to its round trip. */
async function mostInFlight(roundTrip, perRequest) {
  vi.useFakeTimers({ toFake: ['setTimeout', 'performance'] });
  onTestFinished(() => void vi.useRealTimers());
  let [running, most, linkFreeAt] = [0, 0, 0];
  const get = async () => {
    most = Math.max(most, ++running);
    linkFreeAt = Math.max(linkFreeAt, performance.now()) + perRequest;
    await new Promise((resolve) => setTimeout(resolve, linkFreeAt - performance.now() + roundTrip));
    running--;
  };
  const transport = withAdaptiveConcurrency({ get }, { initial: 32, maximum: 64, scale: () => 1 });
  const all = Promise.all(Array.from({ length: 500 }, () => transport.get({})));
  await vi.runAllTimersAsync();
  await all;
  return most;
}

test('more requests are sent at once where they only wait for round trips', async () => {
  expect(await mostInFlight(100, 0)).toBe(64);
});

test('hardly any more are where the link is full', async () => {
  expect(await mostInFlight(10, 10)).toBeLessThan(35);
});

test('a server that refuses all but one request at a time soon gets just that, whatever the scale', async () => {
  let running = 0;
  const get = async () => {
    const isRefused = ++running > 1;
    await setImmediate();
    running--;
    if (isRefused) throw new TransientError('429', { overload: true });
  };
  const transport = withAdaptiveConcurrency({ get }, { initial: 32, maximum: 64, scale: () => 2 });
  const outcomes = await Promise.allSettled(Array.from({ length: 600 }, () => transport.get({})));
  expect(outcomes.slice(-300).filter(({ status }) => status === 'rejected').length).toBeLessThan(100);
});
