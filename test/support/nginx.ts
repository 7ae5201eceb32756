import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';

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

/** Real nginx on loopback, as one process. `listen` and `directives` extend its server block, and `http` the one around it. */
export async function startNginx(root, { listen = '', directives = '', http = '' } = {}) {
  const home = mkdtempSync(join(tmpdir(), 'cfstore-nginx-'));
  const port = await freePort();
  const temporaryPaths = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
    (name) => `${name}_temp_path ${home};`,
  );
  writeFileSync(
    join(home, 'nginx.conf'),
    `daemon off; master_process off; pid ${home}/pid; error_log stderr crit; events {}
     http {
       ${temporaryPaths.join(' ')}
       log_format brief '$status $body_bytes_sent $server_protocol $uri';
       access_log ${home}/log brief;
       sendfile on; ${http}
       server { listen 127.0.0.1:${port} ${listen}; root "${root}"; ${directives} }
     }`,
  );
  const child = spawn('nginx', ['-e', 'stderr', '-c', join(home, 'nginx.conf')], {
    stdio: ['ignore', 'ignore', 'inherit'],
  });
  await waitForPort(port, child);
  return {
    url: `${listen.includes('ssl') ? 'https' : 'http'}://127.0.0.1:${port}`,
    /** Empties nginx's own log, and returns what was in it. */
    takeLog() {
      const lines = readFileSync(join(home, 'log'), 'utf8').split('\n').filter(Boolean);
      writeFileSync(join(home, 'log'), '');
      return lines.map((line) => {
        const [status, bytes, protocol, path] = line.split(' ');
        return { status: Number(status), bytes: Number(bytes), protocol, path: path.slice(1) };
      });
    },
    async close() {
      child.kill();
      await once(child, 'exit');
      rmSync(home, { recursive: true });
    },
  };
}
