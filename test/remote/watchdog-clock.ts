import { onTestFinished, vi } from 'vitest';

/**
 * Stops the clock by which a client measures a server's silence, and returns the function that moves it on by some
 * seconds. Sockets and other timers stay real. It must be called before the client is made.
 */
export function stopWatchdogClock() {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval', 'performance'] });
  onTestFinished(() => void vi.useRealTimers());
  return (seconds) => void vi.advanceTimersByTime(1000 * seconds);
}
