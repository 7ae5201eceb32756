import { hash } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { createServer } from 'node:http';
import { join } from 'node:path';

/** What a plain web server would answer, with ETags and ranges. */
export async function answerFor(root, path, headers = {}) {
  const file = await readFile(join(root, join('/', path))).catch(() => null);
  if (!file) return { status: 404, fields: {}, body: Buffer.alloc(0) };
  const etag = `"${hash('sha1', file)}"`;
  if (headers['if-none-match'] === etag) return { status: 304, fields: { etag }, body: Buffer.alloc(0) };
  const range = (headers['if-range'] ?? etag) === etag && /^bytes=(\d+)-(\d*)$/.exec(headers.range ?? '');
  if (!range) return { status: 200, fields: { etag, 'content-length': file.length }, body: file };
  const body = file.subarray(Number(range[1]), range[2] ? Number(range[2]) + 1 : undefined);
  const span = `bytes ${range[1]}-${Number(range[1]) + body.length - 1}/${file.length}`;
  return { status: 206, fields: { etag, 'content-length': body.length, 'content-range': span }, body };
}

/**
 * Serves a directory on loopback, and logs each path. Set `intercept` to misbehave: it returns true for a
 * request that it has dealt with.
 */
export async function startServer(root, port = 0) {
  const server = createServer(async (request, response) => {
    const path = decodeURIComponent(new URL(request.url, 'http://server').pathname).slice(1);
    handle.log.push(path);
    if (await handle.intercept?.(path, request, response)) return;
    const { status, fields, body } = await answerFor(root, path, request.headers);
    response.writeHead(status, fields).end(body);
  });
  await new Promise((resolve) => server.listen(port, '127.0.0.1', resolve));
  const handle = {
    url: `http://127.0.0.1:${server.address().port}`,
    port: server.address().port,
    log: [],
    intercept: null,
    close() {
      server.closeAllConnections();
      server.close();
    },
  };
  return handle;
}
