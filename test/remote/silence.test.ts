/* When a server counts as silent, at the default time-out and on a clock that the test moves. */
import { beforeEach, describe, expect, test } from 'vitest';
import { deferred } from '../../src/concurrency.js';
import { transportTo } from '../support/fetching.js';
import { needs } from '../support/needs.js';
import { until } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { PROTOCOLS, serveOver } from '../support/serve.js';
import { stopWatchdogClock } from './watchdog-clock.js';

describe.each(PROTOCOLS)('over %s', (protocol) => {
  beforeEach((context) => (protocol === 'HTTP/2' ? needs(context, 'nginx', 'openssl') : undefined));

  /** A transfer whose bytes come when the test sends them. The receiver answers each with `pause`. */
  async function transfer(pause = undefined) {
    const [server, asked] = [await serveOver(protocol, scratch()), deferred()];
    server.intercept = (_path, _request, response) => asked.resolve(response.writeHead(200)) ?? true;
    const pass = stopWatchdogClock();
    let received = 0;
    const write = (chunk) => {
      received += chunk.length;
      return pause;
    };
    const outcome = transportTo(server.url)
      .transport.get({ path: 'file', open: () => ({ write }) })
      .then(
        () => 'finished',
        (error) => error.message,
      );
    const response = await asked.promise;
    const send = async () => {
      const expected = received + 1000;
      response.write(Buffer.alloc(1000));
      await until(() => received === expected);
    };
    return { pass, send, outcome, end: () => response.end() };
  }

  test('silence on an open connection is noticed within 30 s', async () => {
    const { pass, send, outcome, end } = await transfer();
    await send();
    pass(30);
    end();
    expect(await outcome).toMatch(/nothing came from \S+ for 25 s/);
  });

  test('a slow but live transfer is not silence', async () => {
    const { pass, send, outcome, end } = await transfer();
    for (let step = 0; step < 10; step++) {
      await send();
      pass(24);
    }
    end();
    expect(await outcome).toBe('finished');
  });

  test('nor is a pause that the receiver asks for, as a rate limit does', async () => {
    const pause = deferred();
    const { pass, send, outcome, end } = await transfer(pause.promise);
    await send();
    pass(600);
    pause.resolve();
    end();
    expect(await outcome).toBe('finished');
  });
});
