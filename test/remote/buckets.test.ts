/* Answers that RFC 9110 allows, or that buckets and CDNs really send. */
import { once } from 'node:events';
import { createServer } from 'node:net';
import { brotliCompressSync, deflateSync, gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { beforeEach, describe, expect, onTestFinished, test } from 'vitest';
import { fsck, pull } from '../../src/index.js';
import { parseContentRange } from '../../src/remote/transport/http/responses.js';
import { readAll } from '../../src/remote/transport/transport.js';
import { transportTo } from '../support/fetching.js';
import { Forge, someFiles } from '../support/forge.js';
import { needs } from '../support/needs.js';
import { noise } from '../support/random.js';
import { newRepository, scratch } from '../support/scratch.js';
import { PROTOCOLS, serveOver } from '../support/serve.js';
import { answerFor } from '../support/static-server.js';

const same = (bytes) => bytes;
const FILE = noise('file', 200_000);

describe.each(PROTOCOLS)('over %s', (protocol) => {
  beforeEach((context) => (protocol === 'HTTP/2' ? needs(context, 'nginx', 'openssl') : undefined));

  /** `respond` gets the request and the response. */
  async function answering(respond, options) {
    const server = await serveOver(protocol, scratch());
    server.intercept = async (_, request, response) => {
      await respond(request, response);
      return true;
    };
    return { ...transportTo(server.url, options), server };
  }

  test('a plus in a path is escaped, but not one in the URL that the user gave', async () => {
    const { server } = await answering((request, response) => response.end(request.url));
    expect(await transportTo(`${server.url}/c++?k=a+b`).text('deltas/a+/b+c/0')).toBe('/c++/deltas/a%2B/b%2Bc/0?k=a+b');
  });

  test.each([
    ['aws-chunked', same],
    ['UTF-8', same],
    ['gzip', same],
    ['gzip', gzipSync],
    ['X-Gzip', gzipSync],
    ['gzip,aws-chunked', gzipSync],
    ['deflate', deflateSync],
    ['br', brotliCompressSync],
    ['br, gzip', (bytes) => gzipSync(brotliCompressSync(bytes))],
  ])('a repository with Content-Encoding: %s, true or not, is pulled (%#)', async (label, encode) => {
    const [forge, repository] = [new Forge(), await newRepository()];
    forge.commit('os', { ...someFiles('f', 5), large: FILE, empty: '' });
    const { server } = await answering(async ({ url }, response) => {
      const { status, body } = await answerFor(forge.path, url);
      response.writeHead(status, { 'content-encoding': label }).end(encode(body));
    });
    await pull(repository, server.url, ['os'], { verify: false, retries: 0 });
    expect((await fsck(repository)).problems).toEqual([]);
  });

  test('a validator that is not fit for a header is left out', async () => {
    const { fetch } = await answering(({ headers }, response) => response.end(headers['if-none-match'] ?? 'none'));
    expect((await fetch('f', { cached: { etag: '"1"\r\nx: y' } })).bytes.toString()).toBe('none');
  });

  test('a .gz file that is labelled gzip stays as it is', async () => {
    const packed = gzipSync(FILE);
    const { fetch } = await answering((_, response) => response.setHeader('content-encoding', 'gzip').end(packed));
    expect((await fetch('summaries/a.gz')).bytes.equals(packed)).toBe(true);
  });

  test('a compressed file is fetched whole in place of a range, and starts over if it is cut', async () => {
    const [packed, ranges] = [gzipSync(FILE), []];
    const { fetch } = await answering(
      ({ headers: { range } }, response) => {
        response.setHeader('content-encoding', 'gzip').setHeader('etag', '"1"');
        if (range)
          response.writeHead(206, { 'content-range': `bytes 5-9/${packed.length}` }).end(packed.subarray(5, 10));
        else if (ranges.length > 1) response.end(packed);
        else response.write(packed.subarray(0, 100_000), () => response.socket.end());
        ranges.push(range);
      },
      { retries: 1 },
    );
    const { head, bytes } = await fetch('a.bag', { range: { start: 5, end: 10 } });
    expect([head.partial, bytes.equals(FILE)]).toEqual([undefined, true]);
    expect(ranges).toEqual(['bytes=5-9', undefined, 'bytes=5-9', undefined]);
  });

  const EMPTY_BLOCKS = Buffer.alloc(5 * 2 ** 20, Buffer.from([0, 0, 0, 0xff, 0xff]));
  test.each([
    ['is truncated', 'gzip', gzipSync(FILE).subarray(0, -20), 'MALFORMED'],
    ['expands past the limit', 'gzip', gzipSync(Buffer.alloc(2 ** 24)), 'LIMIT'],
    [
      'never yields a byte',
      'gzip',
      Buffer.concat([gzipSync('').subarray(0, 10), EMPTY_BLOCKS, gzipSync('').subarray(10)]),
      'MALFORMED',
    ],
    ['has too many layers', 'gzip, gzip, gzip', gzipSync(gzipSync(gzipSync(FILE))), 'MALFORMED'],
  ])('an encoded body that %s is refused', async (_, label, body, code) => {
    const { transport } = await answering((_request, response) =>
      response.setHeader('content-encoding', label).end(body),
    );
    await expect(readAll(transport, { path: 'f' }, 2 ** 20)).rejects.toMatchObject({ code });
  });

  test.each([
    ['does not know the size', '*', Number.POSITIVE_INFINITY],
    ['sends less than was asked for', FILE.length, 30_000],
    ['does both', '*', 30_000],
  ])('a server that %s still gives a range, and the rest of a file', async (_, total, slice) => {
    const { fetch } = await answering(
      ({ headers }, response) => {
        const [, first, last] = /(\d+)-(\d*)/.exec(headers.range);
        const body = FILE.subarray(Number(first), Math.min(Number(last || FILE.length) + 1, Number(first) + slice));
        const span = `bytes ${first}-${Number(first) + body.length - 1}/${total}`;
        response.writeHead(206, { etag: '"1"', 'content-range': span }).end(body);
      },
      { retries: 1 },
    );
    expect((await fetch('f', { range: { start: 7, end: 100_000 } })).bytes.equals(FILE.subarray(7, 100_000))).toBe(
      true,
    );
    const resume = { offset: 9, size: FILE.length, etag: '"1"' };
    expect((await fetch('f', { resume })).bytes.equals(FILE.subarray(9))).toBe(true);
  });

  test('a 304 may give the length of the file, a 203 is a 200, and a header may be 20 kB', async () => {
    const { fetch, text } = await answering(({ headers }, response) =>
      headers['if-none-match']
        ? response.writeHead(304, { 'content-length': 5 }).end()
        : response.writeHead(203, { 'content-security-policy': 'x'.repeat(20_000) }).end('hello'),
    );
    expect((await fetch('f', { cached: { etag: '"1"' } })).head).toBeNull();
    expect(await text('f')).toBe('hello');
  });
});

describe('over HTTP/1.1, in a pull that is long enough to change clients', () => {
  async function answeringRaw(reply) {
    const server = createServer({ noDelay: true }, (socket) => {
      socket.on('error', () => {}).on('data', (request) => reply(socket, request.toString()));
    });
    await once(server.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void server.close());
    return transportTo(`http://127.0.0.1:${server.address().port}`);
  }
  const OK = 'HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok';
  const many = (fetch) => Promise.all(Array.from({ length: 1100 }, () => fetch('f')));

  test.each([
    ['100 Continue', `HTTP/1.1 100 Continue\r\n\r\n${OK}`],
    ['103 Early Hints', `HTTP/1.1 103 Early Hints\r\nlink: </a>\r\n\r\n${OK}`],
    ['20 kB of headers', OK.replace('OK', `OK\r\nx: ${'x'.repeat(20_000)}`)],
    ['chunks and trailers', 'HTTP/1.1 200 \r\ntransfer-encoding: chunked\r\n\r\n2;a=b\r\nok\r\n0\r\nx: y\r\n\r\n'],
  ])('an answer with %s is taken', async (_, answer) => {
    const { text } = await answeringRaw((socket) => socket.write(answer));
    expect(new Set(await many(text))).toEqual(new Set(['ok']));
  });

  test('a 304 with a length is taken', async () => {
    const { fetch } = await answeringRaw((socket, request) =>
      socket.write(request.includes('if-none-match') ? 'HTTP/1.1 304 X\r\ncontent-length: 2\r\n\r\n' : OK),
    );
    await many(fetch);
    for (const etag of ['"1"', '"2"']) expect((await fetch('f', { cached: { etag } })).head).toBeNull();
  });

  test('but before that, a connection that is closed as it is used again costs no retry', async () => {
    const { text } = await answeringRaw((socket) => (socket.bytesWritten > 0 ? socket.destroy() : socket.write(OK)));
    expect([await text('a'), await text('b'), await text('c')]).toEqual(['ok', 'ok', 'ok']);
  });
});

test('a Content-Range is read back as it was written, and nothing else gives an impossible one', () => {
  fc.assert(
    fc.property(fc.nat(), fc.nat(), fc.option(fc.nat(), { nil: undefined }), (start, more, rest) => {
      const end = start + more + 1;
      const size = rest === undefined ? undefined : end + rest;
      expect(parseContentRange(`bytes ${start}-${end - 1}/${size ?? '*'}`)).toEqual({ start, end, size });
    }),
  );
  fc.assert(
    fc.property(fc.oneof(fc.string(), fc.stringMatching(/^bytes [\d*]{0,2}-\d{0,2}\/[\d*]{0,18}$/)), (text) => {
      const range = parseContentRange(text);
      return range === null || (range.start < range.end && range.end <= (range.size ?? range.end));
    }),
  );
});
