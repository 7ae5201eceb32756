import { onTestFinished } from 'vitest';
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
