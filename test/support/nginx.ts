import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { certify } from './certificates.js';

/** How many connections carried the requests in a log. */
export function connectionsIn(log) {
  return new Set(log.map(({ connection }) => connection)).size;
}

export async function freePort() {
  const probe = createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const { port } = probe.address();
  await once(probe.close(), 'close');
  return port;
}

export async function waitForPort(port, child) {
  for (;;) {
    if (child.exitCode !== null) throw new Error(`${child.spawnfile} did not start`);
    const socket = connect(port, '127.0.0.1');
    const connected = await once(socket, 'connect').then(Boolean, () => false);
    socket.destroy();
    if (connected) return;
    await setTimeout(20);
  }
}

/**
 * Real nginx on loopback, as one process. `listen` and `directives` extend its server block, and `http` the one around it.
 * `tls` is 'http1' or 'http2' to serve HTTPS, with `keys` from `certify` or else new ones. Clients trust `caFile`.
 */
export async function startNginx(root, { listen = '', directives = '', http = '', tls = '', keys = null } = {}) {
  const home = mkdtempSync(join(tmpdir(), 'cfstore-nginx-'));
  const port = await freePort();
  const identity = tls ? (keys ?? certify(home, 'server')) : null;
  const listening = identity ? `ssl ${tls === 'http2' ? 'http2' : ''} ${listen}` : listen;
  const certificate = identity ? `ssl_certificate ${identity.cert}; ssl_certificate_key ${identity.key};` : '';
  const temporaryPaths = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
    (name) => `${name}_temp_path ${home};`,
  );
  writeFileSync(
    join(home, 'nginx.conf'),
    `daemon off; master_process off; pid ${home}/pid; error_log stderr crit; events { worker_connections 1000; }
     http {
       ${temporaryPaths.join(' ')}
       log_format brief '$status $body_bytes_sent $server_protocol $connection $uri';
       access_log ${home}/log brief;
       sendfile on; ${http}
       server { listen 127.0.0.1:${port} ${listening}; root "${root}"; ${certificate} ${directives} }
     }`,
  );
  const child = spawn('nginx', ['-e', 'stderr', '-c', join(home, 'nginx.conf')], {
    stdio: ['ignore', 'ignore', 'inherit'],
  });
  await waitForPort(port, child);
  return {
    url: `${listening.includes('ssl') ? 'https' : 'http'}://127.0.0.1:${port}`,
    caFile: identity?.cert,
    /** Empties nginx's own log, and returns what was in it. */
    takeLog() {
      const lines = readFileSync(join(home, 'log'), 'utf8').split('\n').filter(Boolean);
      writeFileSync(join(home, 'log'), '');
      return lines.map((line) => {
        const [status, bytes, protocol, connection, path] = line.split(' ');
        return {
          status: Number(status),
          bytes: Number(bytes),
          protocol,
          connection: Number(connection),
          path: path.slice(1),
        };
      });
    },
    async close() {
      child.kill();
      await once(child, 'exit');
      rmSync(home, { recursive: true });
    },
  };
}
