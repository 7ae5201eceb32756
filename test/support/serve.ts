import { onTestFinished } from 'vitest';
import { startNginx } from './nginx.js';
import { startServer } from './static-server.js';

/** A server that lasts as long as the test. */
export async function serve(root) {
  const server = await startServer(root);
  onTestFinished(server.close);
  return server;
}

/** Empties the log, and returns the paths in it that match. */
export function requested(server, pattern = /./) {
  return server.log.splice(0).filter((path) => pattern.test(path));
}

/** Real nginx, for as long as the test. */
export async function serveWithNginx(root, options) {
  const nginx = await startNginx(root, options);
  onTestFinished(nginx.close);
  return nginx;
}

/** Options for a pull from a test server, and the messages that it gives. */
export function listening(options = {}) {
  const messages = { warning: [], notice: [], progress: [] };
  const onEvent = (event) => messages[event.type].push(event.message ?? event);
  return {
    options: { verify: false, onEvent, ...options },
    warnings: messages.warning,
    notices: messages.notice,
    progress: messages.progress,
  };
}
