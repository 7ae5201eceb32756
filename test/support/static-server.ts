import { readFile } from 'node:fs/promises';
import { createServer } from 'node:http';
import { join } from 'node:path';

/** Answers as a plain web server does. */
export async function sendFile(root, path, response) {
  const body = await readFile(join(root, join('/', path))).catch(() => null);
  response.writeHead(body ? 200 : 404, { 'content-length': body?.length ?? 0 }).end(body);
}

/**
 * Serves a directory on loopback, and logs each path. Set `intercept` to misbehave: it returns true for a
 * request that it has dealt with.
 */
export async function startServer(root) {
  const server = createServer(async (request, response) => {
    const path = decodeURIComponent(new URL(request.url, 'http://server').pathname).slice(1);
    handle.log.push(path);
    if (!(await handle.intercept?.(path, request, response))) await sendFile(root, path, response);
  });
  await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve));
  const handle = {
    url: `http://127.0.0.1:${server.address().port}`,
    log: [],
    intercept: null,
    close() {
      server.closeAllConnections();
      server.close();
    },
  };
  return handle;
}
