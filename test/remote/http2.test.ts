/* HTTP/2's connections, windows, and ways of ending a stream. nginx plays the parts that it can. */
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { constants, createSecureServer } from 'node:http2';
import { setTimeout as sleep } from 'node:timers/promises';
import { beforeEach, expect, onTestFinished, test } from 'vitest';
import { deferred } from '../../src/concurrency.js';
import { fsck, pull } from '../../src/index.js';
import { transportTo } from '../support/fetching.js';
import { Forge, someFiles } from '../support/forge.js';
import { needs } from '../support/needs.js';
import { connectionsIn } from '../support/nginx.js';
import { until } from '../support/run.js';
import { newRepository } from '../support/scratch.js';
import { nginxOver, trustedKeys } from '../support/serve.js';
import { stopWatchdogClock } from './watchdog-clock.js';

const MiB = 2 ** 20;
const names = (count) => Array.from({ length: count }, (_, index) => `f${index}`);

beforeEach((context) => needs(context, 'openssl'));

/** `onStream` gets the stream, the path without its slash, and the request's fields. */
async function serveStreams(onStream, options = {}) {
  const { cert, key } = trustedKeys();
  const server = createSecureServer({ cert: readFileSync(cert), key: readFileSync(key), ...options });
  const [sessions, sockets] = [[], []];
  server.on('connection', (socket) => sockets.push(socket));
  server.on('session', (session) => sessions.push(session.on('error', () => {})));
  server.on('stream', (stream, fields) => {
    stream.on('error', () => {});
    onStream(stream, fields[':path'].slice(1), fields);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close() && sockets.map((socket) => socket.destroy()));
  return { url: `https://127.0.0.1:${server.address().port}`, server, sessions, sockets };
}

function answer(stream, body) {
  if (stream.destroyed) return;
  stream.respond({ 'content-length': body.length });
  stream.end(body);
}

test.for([
  ['', 2],
  ['http2_max_concurrent_streams 2;', 8],
])('nginx with "%s" serves each file once, over at most %i connections', async ([directives, most], context) => {
  needs(context, 'nginx');
  const [forge, repository] = [new Forge(), await newRepository()];
  forge.commit('os', someFiles('f', 600));
  const nginx = await nginxOver('HTTP/2', forge.path, { directives });
  await pull(repository, nginx.url, ['os'], { verify: false, retries: 0 });
  expect((await fsck(repository)).problems).toEqual([]);
  const log = nginx.takeLog();
  expect(log.filter(({ path }) => path.endsWith('.filez'))).toHaveLength(600);
  expect(connectionsIn(log)).toBeLessThanOrEqual(most);
});

test('requests that start together share one connection, and are all in flight at once', async () => {
  const waiting = [];
  const { url, sessions } = await serveStreams((stream, path) => {
    if (waiting.push(() => answer(stream, path)) === 30) for (const respond of waiting) respond();
  });
  expect(await Promise.all(names(30).map(transportTo(url).text))).toEqual(names(30));
  expect(sessions).toHaveLength(1);
});

test.each([
  [undefined, 8 * MiB],
  [200_000, 200_000],
])('with the rate limit %s, a stream may send %i bytes without waiting', async (limitRate, window) => {
  const { url, sessions } = await serveStreams(answer);
  await transportTo(url, { limitRate }).text('f');
  await until(() => sessions[0].state.remoteWindowSize > 8 * MiB);
  expect(sessions[0].remoteSettings).toMatchObject({ initialWindowSize: window, enablePush: false });
});

test('receivers that fall behind stop the connection, and that is not taken for silence', async () => {
  const body = Buffer.alloc(4 * MiB);
  const { url, sockets } = await serveStreams((stream) => answer(stream, body), { maxSessionMemory: 200 });
  const pass = stopWatchdogClock();
  const [{ transport, fetch }, gate] = [transportTo(url), deferred()];
  let received = 0;
  const write = (chunk) => {
    received += chunk.length;
    return gate.promise;
  };
  const held = Promise.all(names(30).map((path) => transport.get({ path, open: () => ({ write }) })));
  await until(() => sockets[0]?.bytesWritten > 4 * MiB);
  const behind = fetch('behind');
  // Time for more to come in, if it can.
  await sleep(1000);
  pass(600);
  // Left alone, the windows would have let all 120 MiB in.
  expect(sockets[0].bytesWritten).toBeLessThan(40 * MiB);
  gate.resolve();
  await held;
  expect([received, (await behind).bytes.length]).toEqual([30 * body.length, body.length]);
});

test('after GOAWAY, streams up to the last are finished, and the rest are sent again at no cost', async () => {
  const first = [];
  const { url, sessions } = await serveStreams((stream, path) => {
    if (stream.session !== sessions[0]) return answer(stream, path);
    if (first.push([stream, path]) < 10) return;
    stream.session.goaway(constants.NGHTTP2_NO_ERROR, 5);
    for (const taken of first.slice(0, 3)) answer(...taken);
  });
  expect(await Promise.all(names(10).map(transportTo(url).text))).toEqual(names(10));
  expect(sessions.length).toBeGreaterThan(1);
});

test('one early GOAWAY does not shorten every later connection', async () => {
  let asked = 0;
  const { url, sessions } = await serveStreams((stream, path) => {
    if (++asked === 2) stream.session.goaway(constants.NGHTTP2_NO_ERROR, 1);
    else answer(stream, path);
  });
  const { text } = transportTo(url);
  for (const name of names(200)) expect(await text(name)).toBe(name);
  expect(sessions.length).toBeLessThan(30);
});

test('a refused stream is sent again at no cost, but not for ever', async () => {
  const asked = [];
  const { url } = await serveStreams((stream, path) => {
    if (asked.push(path) === 2) answer(stream, path);
    else stream.close(constants.NGHTTP2_REFUSED_STREAM);
  });
  const { text } = transportTo(url);
  expect(await text('once')).toBe('once');
  await expect(text('never')).rejects.toThrow(/the server refuses to start on \S+never/);
  expect(asked).toEqual(['once', 'once', 'never', 'never', 'never']);
});

test('a connection that is closed as it is used again costs no retry', async () => {
  const used = new Set();
  const { url, sockets } = await serveStreams((stream, path) =>
    used.has(stream.session) ? sockets.at(-1).resetAndDestroy() : used.add(stream.session) && answer(stream, path),
  );
  const { text } = transportTo(url);
  expect([await text('a'), await text('b'), await text('c')]).toEqual(['a', 'b', 'c']);
});

const ENDINGS = [
  ['a reset with NO_ERROR', (stream) => stream.destroy(), /reset with/],
  ['a reset with INTERNAL_ERROR', (stream) => stream.destroy(new Error('broken')), /reset with INTERNAL_ERROR/],
  ['GOAWAY with an error', (stream) => stream.session.goaway(11), /ended it with ENHANCE_YOUR_CALM/],
  ['GOAWAY with an unknown error', (stream) => stream.session.goaway(999), /ended it with error 999/],
  ['a closed connection', (stream) => stream.session.destroy(), /failed \(/],
  ['a reset connection', (_, sockets) => sockets.at(-1).resetAndDestroy(), /failed \(/],
];

/** A server that sends half of each file, and ends it badly once the client has that. It serves a range well. */
async function halfServed(end, fields) {
  const ranges = [];
  let current = null;
  const { url, sockets } = await serveStreams((stream, _, { range }) => {
    ranges.push(range);
    current = stream;
    stream.respond({ etag: '"1"', ...(range ? { ':status': 206, 'content-range': 'bytes 5-9/10' } : fields) });
    if (range) stream.end('56789');
    else stream.write('01234');
  });
  const fetch = async (options) => {
    let text = '';
    const write = (chunk) => {
      text += chunk;
      if (text === '01234') end(current, sockets);
    };
    await transportTo(url, options).transport.get({ path: 'f', open: () => ({ write }) });
    return text;
  };
  return { fetch, ranges };
}

test.each(ENDINGS)('a body that is cut by %s is resumed, or else named', async (_, end, message) => {
  const { fetch, ranges } = await halfServed(end, { 'content-length': 10 });
  expect(await fetch({ retries: 1 })).toBe('0123456789');
  expect(ranges).toEqual([undefined, 'bytes=5-']);
  await expect(fetch()).rejects.toThrow(message);
});

test.each(ENDINGS.slice(1))('a body with no length that is cut by %s is not taken for whole', async (_, end) => {
  expect(await (await halfServed(end, {})).fetch({ retries: 1 })).toBe('0123456789');
});

test('what a stream held back when it was reset is not fetched again', async () => {
  const ranges = [];
  const { url } = await serveStreams((stream, _, { range }) => {
    ranges.push(range);
    stream.respond({ etag: '"1"', ...(range && { ':status': 206, 'content-range': 'bytes 8-9/10' }) });
    if (range) return stream.end('89');
    stream.write('0123', () => stream.write('4567', () => stream.destroy(new Error('broken'))));
  });
  const [gate, chunks] = [deferred(), []];
  const write = (chunk) => (chunks.push(chunk.toString()) === 1 ? gate.promise : undefined);
  await transportTo(url, { retries: 1 }).transport.get({ path: 'f', open: () => ({ write }) });
  expect([chunks.join(''), ranges]).toEqual(['0123456789', [undefined, 'bytes=8-']]);
});

test('interim answers, trailers, many fields and a body with no length are taken', async () => {
  const many = Object.fromEntries(names(300).map((name) => [name, 'x'.repeat(100)]));
  const { url } = await serveStreams((stream, path) => {
    for (const status of [100, 103]) stream.additionalHeaders({ ':status': status });
    stream.respond(many, { waitForTrailers: true });
    stream.on('wantTrailers', () => stream.sendTrailers({ late: 'yes' })).end(path);
  });
  expect(await transportTo(url).text('f')).toBe('f');
});

test('HTTP_1_1_REQUIRED moves the request, and those after it, to HTTP/1.1', async () => {
  const { url, server } = await serveStreams((stream) => stream.close(constants.NGHTTP2_HTTP_1_1_REQUIRED), {
    allowHTTP1: true,
  });
  server.on('request', (request, response) => request.httpVersion === '1.1' && response.end('old'));
  const { text } = transportTo(url);
  expect([await text('a'), await text('b')]).toEqual(['old', 'old']);
});

test('a stream that waits its turn while another is answered is not silent', async () => {
  const streams = {};
  const { url } = await serveStreams((stream, path) => Object.assign(streams, { [path]: stream }));
  const pass = stopWatchdogClock();
  const { text, transport } = transportTo(url);
  let received = 0;
  const write = (chunk) => {
    received += chunk.length;
  };
  const both = Promise.all([text('patient'), transport.get({ path: 'busy', open: () => ({ write }) })]);
  await until(() => streams.patient && streams.busy);
  streams.busy.respond();
  for (let sent = 1000; sent <= 5000; sent += 1000) {
    streams.busy.write(Buffer.alloc(1000));
    await until(() => received === sent);
    pass(20);
  }
  streams.busy.end();
  answer(streams.patient, 'at last');
  expect((await both)[0]).toBe('at last');
});

test('a server that allows no second connection serves all on the first', async () => {
  const { url, server, sessions } = await serveStreams(answer, { settings: { maxConcurrentStreams: 2 } });
  const { text } = transportTo(url);
  await text('first');
  server.maxConnections = 1;
  expect(await Promise.all(names(100).map(text))).toEqual(names(100));
  expect(sessions).toHaveLength(1);
});

test('a request that is aborted cancels its stream, and the connection goes on', async () => {
  const [controller, cancelled] = [new AbortController(), deferred()];
  const { url, sessions } = await serveStreams((stream, path) => {
    if (path === 'next') return answer(stream, path);
    stream.on('close', () => cancelled.resolve(stream.rstCode));
    controller.abort(new Error('enough'));
  });
  const { fetch, text } = transportTo(url);
  await expect(fetch('f', { signal: controller.signal })).rejects.toThrow('enough');
  expect(await cancelled.promise).toBe(constants.NGHTTP2_CANCEL);
  expect(await text('next')).toBe('next');
  expect(sessions).toHaveLength(1);
});
