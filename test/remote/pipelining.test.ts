/* Servers that take pipelined requests well, and each way in which one does not. */

import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { deferred } from '../../src/concurrency.js';
import { fsck, listRefs, pull } from '../../src/index.js';
import { Exchange } from '../../src/remote/transport/http/exchange.js';
import { Pipeline } from '../../src/remote/transport/http/pipeline.js';
import { Forge, someFiles } from '../support/forge.js';
import { needs } from '../support/needs.js';
import { newRepository, scratch } from '../support/scratch.js';
import { listening, serveWithNginx } from '../support/serve.js';
import { answerFor } from '../support/static-server.js';

const FILES = 700;

const emptyAnswer = (status) => `HTTP/1.1 ${status} X\r\ncontent-length: 0\r\nconnection: keep-alive\r\n\r\n`;

function forged(files = FILES) {
  const forge = new Forge();
  return { forge, commit: forge.commit('os', someFiles('f', files, 2000)) };
}

async function pullWhole({ commit }, url, more) {
  const repository = await newRepository();
  const { options, notices, warnings } = listening(more);
  await pull(repository, url, ['os'], options);
  expect(await listRefs(repository)).toEqual([{ name: 'os', commit }]);
  expect((await fsck(repository)).problems).toEqual([]);
  return [...notices, ...warnings];
}

/** `send` gets the answers to all the requests that a connection has waiting, and writes them or does not. */
async function serveRaw(
  { forge },
  send = (socket, answers) => socket.write(Buffer.concat(answers)),
  connection = 'keep-alive',
) {
  const seen = { batches: [] };
  const encode = async (head) => {
    const range = /^range: (.*)$/im.exec(head)?.[1];
    const { status, fields, body } = await answerFor(forge.path, head.split(' ')[1], { range });
    const all = { ...fields, 'content-length': body.length, ...(connection && { connection }) };
    const lines = Object.entries(all).map(([name, value]) => `${name}: ${value}\r\n`);
    return Buffer.concat([Buffer.from(`HTTP/1.1 ${status} X\r\n${lines.join('')}\r\n`), body]);
  };
  const server = createServer({ noDelay: true }, async (socket) => {
    let text = '';
    try {
      for await (const chunk of socket) {
        const heads = (text + chunk).split('\r\n\r\n');
        text = heads.pop();
        seen.batches.push(heads.length);
        await send(socket, await Promise.all(heads.map(encode)));
      }
    } catch {
      // The client hung up.
    }
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  return {
    url: `http://127.0.0.1:${server.address().port}`,
    seen,
    pipelined: () => seen.batches.filter((size) => size > 1).length,
  };
}

test('a server that keeps connections gets several requests in a write, and each file once', async () => {
  const scene = forged();
  const { url, seen, pipelined } = await serveRaw(scene);
  expect(await pullWhole(scene, url)).toEqual([]);
  expect(pipelined()).toBeGreaterThan(10);
  expect(seen.batches.reduce((a, b) => a + b)).toBeLessThan(FILES + 12);
});

test.each([
  ['does not offer to keep connections', '', {}],
  ['is held to --concurrency 8', 'keep-alive', { concurrency: 8 }],
])('a server that %s gets one request at a time on each', async (_, connection, options) => {
  const scene = forged();
  const { url, pipelined } = await serveRaw(scene, undefined, connection);
  await pullWhole(scene, url, options);
  expect(pipelined()).toBe(0);
});

test.each([
  ['answers out of order', (socket, answers) => socket.write(Buffer.concat(answers.reverse()))],
  ['answers only the first', (socket, answers) => socket.write(answers[0])],
  ['resets the connection', (socket) => socket.resetAndDestroy()],
  ['closes after the first', (socket, answers) => socket.end(answers[0])],
  ...[400, 403, 501].map((status) => [
    `answers ${status}`,
    (socket, answers) => socket.write(emptyAnswer(status).repeat(answers.length)),
  ]),
  ['answers in chunks', (socket) => socket.write('HTTP/1.1 200 X\r\ntransfer-encoding: chunked\r\n\r\n0\r\n\r\n')],
  ['answers more than it was asked', (socket, answers) => socket.write(Buffer.concat([...answers, answers[0]]))],
  ['sends something that is not HTTP', (socket) => socket.write('what?\r\n\r\n')],
])('a server that %s when asked several things costs no retry and no message', async (_, misbehave) => {
  const scene = forged();
  const { url, pipelined } = await serveRaw(scene, (socket, answers) =>
    answers.length > 1 ? misbehave(socket, answers) : socket.write(answers[0]),
  );
  expect(await pullWhole(scene, url, { retries: 0, timeout: 1 })).toEqual([]);
  expect(pipelined()).toBeGreaterThan(0);
});

test('an answer that is cut in a pipeline is resumed, and those behind it are asked for again', async () => {
  const scene = forged();
  const { url } = await serveRaw(scene, (socket, answers) =>
    answers.length > 1 ? socket.end(answers[0].subarray(0, -100)) : socket.write(answers[0]),
  );
  expect(await pullWhole(scene, url)).toEqual([expect.stringMatching(/failed .*; retrying$/)]);
});

test('requests that wait behind a slow answer do not time out', async () => {
  const scene = forged();
  let slowed = false;
  const { url, seen } = await serveRaw(scene, async (socket, answers) => {
    const bytes = Buffer.concat(answers);
    const steps = answers.length > 2 && !slowed ? 12 : 0;
    slowed ||= steps > 0;
    for (let step = 0; step < steps; step++)
      await sleep(200, socket.write(bytes.subarray(step && 500 + step, 501 + step)));
    socket.write(bytes.subarray(steps && 500 + steps));
  });
  expect(await pullWhole(scene, url, { timeout: 1.5 })).toEqual([]);
  expect(slowed).toBe(true);
  expect(seen.batches.reduce((a, b) => a + b)).toBeLessThan(FILES + 12);
});

test('a server that takes its time over each request gets its connections back', async () => {
  // Enough that the server has worked off its pipelines well before the last requests.
  const scene = forged(2 * FILES);
  const { url, seen, pipelined } = await serveRaw(scene, async (socket, answers) => {
    for (const answer of answers) socket.write(await sleep(100, answer));
  });
  expect(await pullWhole(scene, url)).toEqual([]);
  expect(pipelined()).toBeGreaterThan(0);
  expect(seen.batches.slice(-200)).toEqual(Array(200).fill(1));
});

test("an answer right behind one whose receiver is slow does not count as the server's delay", async () => {
  const answer = 'HTTP/1.1 200 OK\r\ncontent-length: 1\r\n\r\nx';
  const server = createServer((socket) =>
    socket.once('data', async () => socket.end(await sleep(1000, answer + answer))),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  const pipeline = new Pipeline({ authority: 'a', connect: async () => connect(server.address().port, '127.0.0.1') });
  const receiver = deferred();
  const [first, second] = [receiver.promise, undefined].map((wait) => {
    const request = { path: 'a', open: () => ({ write: () => wait }) };
    const exchange = new Exchange(request, { url: 'a', target: '/a', fields: [] }, { bytes: 0 }, () =>
      pipeline.remove(exchange),
    );
    pipeline.send(exchange);
    return exchange;
  });
  await second.outcome;
  expect(second.waited).toBeLessThan(first.waited / 2);
  receiver.resolve();
  await first.outcome;
  pipeline.close();
});

test('a 503 in a pipeline ends pipelining, and is retried as any other', async () => {
  const scene = forged();
  const { url, seen } = await serveRaw(scene, (socket, answers) =>
    socket.write(answers.length > 1 ? emptyAnswer(503).repeat(answers.length) : answers[0]),
  );
  expect(await pullWhole(scene, url, { retries: 1 })).toEqual([expect.stringMatching(/^503 .*; retrying$/)]);
  expect(seen.batches.slice(-200)).toEqual(Array(200).fill(1));
});

test('an abort ends a pull whose requests are all in pipelines', async () => {
  const scene = forged();
  const controller = new AbortController();
  const { url } = await serveRaw(scene, (socket, answers) =>
    answers.length > 1 ? controller.abort(new Error('enough')) : socket.write(answers[0]),
  );
  await expect(pullWhole(scene, url, { signal: controller.signal })).rejects.toThrow('enough');
});

test('connections that are cut anywhere, while the pull holds them back, lose nothing', async () => {
  const scene = forged();
  const cuts = fc.record({ batch: fc.nat(20), share: fc.nat(100), how: fc.constantFrom('end', 'resetAndDestroy') });
  const property = fc.asyncProperty(cuts, async ({ batch, share, how }) => {
    let batches = 0;
    const { url } = await serveRaw(scene, (socket, answers) => {
      const bytes = Buffer.concat(answers);
      if (answers.length === 1 || batches++ !== batch) return socket.write(bytes);
      return socket.write(bytes.subarray(0, (bytes.length * share) / 100), () => socket[how]());
    });
    await pullWhole(scene, url, { limitRate: 2_500_000 });
  });
  await fc.assert(property, { numRuns: 5 });
});

test('nginx serves each file once, over a few connections', async (context) => {
  needs(context, 'nginx');
  const scene = forged();
  const connections = join(scratch(), 'connections');
  const nginx = await serveWithNginx(scene.forge.path, {
    http: `log_format ids '$connection $pipe'; access_log ${connections} ids;`,
  });
  expect(await pullWhole(scene, nginx.url, { retries: 0 })).toEqual([]);
  expect(new Set(readFileSync(connections, 'utf8').match(/^\d+ p$/gm)).size).toBe(8);
  expect(nginx.takeLog().filter(({ path }) => path.endsWith('.filez'))).toHaveLength(FILES);
});

test('nginx that ends each connection after 20 requests still gives the whole commit', async (context) => {
  needs(context, 'nginx');
  const scene = forged();
  await pullWhole(scene, (await serveWithNginx(scene.forge.path, { directives: 'keepalive_requests 20;' })).url);
});
