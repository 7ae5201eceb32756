import { once } from 'node:events';
import { onTestFinished, vi } from 'vitest';
import { certify } from './certificates.js';
import { startNginx } from './nginx.js';
import { scratch } from './scratch.js';
import { startServer } from './static-server.js';

/** Listens on loopback, or on a Unix socket, for as long as the test. Returns the port. */
export async function listen(server, path = undefined) {
  const sockets = [];
  server.on('connection', (socket) => sockets.push(socket.on('error', () => {})));
  await once(server.listen(path ? { path } : { port: 0, host: '127.0.0.1' }), 'listening');
  onTestFinished(() => server.close() && sockets.map((socket) => socket.destroy()));
  return server.address().port;
}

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

export const PROTOCOLS = ['HTTP/1.1', 'HTTP/2'];

/** Sets environment variables for as long as the test, for the programs that it starts too. */
export function setEnv(variables) {
  for (const [name, value] of Object.entries(variables)) vi.stubEnv(name, value);
  onTestFinished(() => void vi.unstubAllEnvs());
}

/** A certificate for 127.0.0.1 and its key, which stand in for the system's authorities during the test. */
export function trustedKeys() {
  if (!process.env.SSL_CERT_FILE) setEnv({ SSL_CERT_FILE: certify(scratch(), 'server').cert });
  return { cert: process.env.SSL_CERT_FILE, key: process.env.SSL_CERT_FILE.replace(/crt$/, 'key') };
}

/** Real nginx that speaks one of the PROTOCOLS. */
export function nginxOver(protocol, root, options = {}) {
  return serveWithNginx(root, protocol === 'HTTP/2' ? { ...options, tls: 'http2', keys: trustedKeys() } : options);
}

/** Like `serve`. For HTTP/2 the server is behind real nginx, which passes on each byte and each fault as it comes. */
export async function serveOver(protocol, root) {
  const server = await serve(root);
  if (protocol !== 'HTTP/2') return server;
  const directives = `location / {
    proxy_pass ${server.url}; proxy_http_version 1.1; proxy_buffering off; proxy_redirect off; proxy_pass_header Date;
    proxy_read_timeout 1h; proxy_buffer_size 64k; proxy_buffers 4 64k;
  }`;
  return Object.assign(server, { url: (await nginxOver(protocol, root, { directives })).url });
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
