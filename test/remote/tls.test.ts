/* HTTPS, HTTP/2 and client certificates against real nginx, and proxies against real tinyproxy. */
import { spawn } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { fsck, pull } from '../../src/index.js';
import { Forge, someFiles } from '../support/forge.js';
import { needs } from '../support/needs.js';
import { freePort, waitForPort } from '../support/nginx.js';
import { noise } from '../support/random.js';
import { run } from '../support/run.js';
import { newRepository, scratch } from '../support/scratch.js';
import { serve, serveWithNginx } from '../support/serve.js';

beforeEach((context) => {
  needs(context, 'nginx', 'openssl');
  return () => vi.unstubAllEnvs();
});

async function scene({ listen = 'ssl http2', directives = () => '' } = {}) {
  const [forge, folder] = [new Forge(), scratch()];
  forge.commit('os', { ...someFiles('f', 60), big: noise('big', 12 * 2 ** 20) });
  const file = (name) => join(folder, name);
  const certify = (name, ...options) =>
    run(
      'openssl',
      'req',
      '-x509',
      '-newkey',
      'ec',
      '-pkeyopt',
      'ec_paramgen_curve:P-256',
      '-nodes',
      '-subj',
      `/CN=${name}`,
      '-keyout',
      file(`${name}.key`),
      '-out',
      file(`${name}.crt`),
      ...options,
    );
  certify('ca');
  for (const name of ['server', 'client'])
    certify(name, '-CA', file('ca.crt'), '-CAkey', file('ca.key'), '-addext', 'subjectAltName=IP:127.0.0.1');
  const tls = `ssl_certificate ${file('server.crt')}; ssl_certificate_key ${file('server.key')}; ssl_client_certificate ${file('ca.crt')};`;
  const nginx = await serveWithNginx(forge.path, { listen, directives: tls + directives(file) });
  const attempt = async (options, url = nginx.url) => {
    const repository = await newRepository();
    const result = await pull(repository, url, ['os'], { verify: false, caFile: file('ca.crt'), ...options });
    expect((await fsck(repository)).problems).toEqual([]);
    return result;
  };
  const client = { clientCert: file('client.crt'), clientKey: file('client.key') };
  return {
    forge,
    nginx,
    file,
    attempt,
    client,
    tls,
    protocols: () => [...new Set(nginx.takeLog().map(({ protocol }) => protocol))],
  };
}

/** A TCP relay. `limit` is called with the bytes that a connection has passed on, and may end or freeze it. */
async function relay(url, limit) {
  const sockets = [];
  const server = createServer((client) => {
    const upstream = connect(new URL(url).port, '127.0.0.1');
    let passed = 0;
    for (const socket of [client, upstream]) sockets.push(socket.on('error', () => {}));
    client.pipe(upstream);
    upstream.on('data', (chunk) => {
      passed += chunk.length;
      const verdict = limit(passed);
      if (verdict === 'freeze') upstream.pause();
      else if (verdict === 'cut') upstream.destroy() && client.end();
      else client.write(chunk);
    });
  });
  await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve));
  onTestFinished(() => server.close() && sockets.map((socket) => socket.destroy()));
  return url.replace(/\d+$/, server.address().port);
}

test('HTTP/2 is used where offered, unless turned off', async () => {
  const { attempt, protocols } = await scene();
  await attempt({ retries: 0 });
  expect(protocols()).toEqual(['HTTP/2.0']);
  await attempt({ http2: false });
  expect(protocols()).toEqual(['HTTP/1.1']);
});

test('HTTP/2 survives a server that ends each connection after a few requests', async () => {
  await (await scene({ directives: () => 'keepalive_requests 7; http2_max_concurrent_streams 4;' })).attempt();
});

test.for(['ssl', 'ssl http2'])('over %s, cut transfers resume and a frozen connection is left', async (listen) => {
  const { forge, nginx, attempt } = await scene({ listen });
  run('find', forge.path, '-exec', 'touch', '-d', '2020-01-01', '{}', '+');
  const { traffic } = await attempt({}, await relay(nginx.url, (passed) => passed > 3 * 2 ** 20 && 'cut'));
  expect(nginx.takeLog().filter(({ status }) => status === 206).length).toBeGreaterThanOrEqual(3);
  expect(traffic.bytes).toBeLessThan(12.5 * 2 ** 20);
  let frozen = 0;
  await attempt({ timeout: 1 }, await relay(nginx.url, (passed) => passed > 2 ** 20 && frozen++ === 0 && 'freeze'));
  expect(frozen).toBeGreaterThan(0);
});

test("a server's certificate must come from the given CA, or else the system's", async () => {
  const { nginx, file, attempt } = await scene();
  await expect(attempt({ caFile: undefined })).rejects.toThrow(
    /TLS with https:\S+ failed: .*certificate.*Check --ca-file/,
  );
  await expect(attempt({}, nginx.url.replace('127.0.0.1', 'localhost'))).rejects.toThrow(
    /TLS with .* failed: Host: localhost/,
  );
  await expect(attempt({ caFile: file('ca.key') })).rejects.toThrow(/has no PEM block "CERTIFICATE"/);
  writeFileSync(file('saved.crt'), `\ufeff${readFileSync(file('ca.crt'), 'utf8').replaceAll('\n', '\r\n')}`);
  vi.stubEnv('SSL_CERT_FILE', file('saved.crt'));
  await attempt({ caFile: undefined });
});

test('a client certificate is presented, but not after a redirect to another origin', async () => {
  const { forge, nginx, attempt, client, tls, file } = await scene({ directives: () => 'ssl_verify_client on;' });
  await attempt(client);
  await expect(attempt()).rejects.toThrow(/400 from .*may want a client certificate/);
  await expect(attempt({ ...client, clientKey: file('server.key') })).rejects.toThrow(
    /cannot use the client certificate/,
  );
  const front = await serveWithNginx(forge.path, { listen: 'ssl', directives: `${tls} return 302 ${nginx.url}$uri;` });
  await expect(attempt(client, front.url)).rejects.toThrow(/400 from/);
});

test('a redirect from HTTPS to HTTP is refused', async () => {
  const plain = await serve(scratch());
  const { attempt } = await scene({ directives: () => `return 302 ${plain.url}$uri;` });
  await expect(attempt()).rejects.toThrow(/which has no TLS/);
  expect(plain.log).toEqual([]);
});

test('extra headers reach the server', async () => {
  const { attempt } = await scene({ directives: () => 'if ($http_x_fleet != "blue") { return 401; }' });
  await expect(attempt()).rejects.toThrow(/401 from/);
  await attempt({ header: ['X-Fleet: blue'] });
});

describe('through a proxy', () => {
  async function tinyproxy(context, settings = '') {
    needs(context, 'tinyproxy');
    const [folder, port] = [scratch(), await freePort()];
    writeFileSync(
      join(folder, 'conf'),
      `Port ${port}\nListen 127.0.0.1\nLogFile "${folder}/log"\nLogLevel Connect\nMaxClients 100\n${settings}\n`,
    );
    const child = spawn('tinyproxy', ['-d', '-c', join(folder, 'conf')], { stdio: 'ignore' });
    onTestFinished(() => child.kill('SIGKILL'));
    await waitForPort(port, child);
    const methods = () => [
      ...new Set(
        [...readFileSync(join(folder, 'log'), 'utf8').matchAll(/Request .*?: (\w+) /g)].map((match) => match[1]),
      ),
    ];
    return { address: `127.0.0.1:${port}`, methods };
  }

  test.for([
    ['http_proxy', '', 'GET'],
    ['https_proxy', 'ssl http2', 'CONNECT'],
  ])('%s is used, unless no_proxy says otherwise', async ([variable, listen, method], context) => {
    const [{ attempt }, { address, methods }] = [await scene({ listen }), await tinyproxy(context)];
    vi.stubEnv(variable, address);
    vi.stubEnv('no_proxy', 'example.org, 127.0.0.1');
    await attempt();
    expect(methods()).toEqual([]);
    vi.stubEnv('no_proxy', '');
    await attempt();
    expect(methods()).toEqual([method]);
  });

  test.for(['', 'ssl'])('its credentials are sent, and a refusal does not show them (%s)', async (listen, context) => {
    const [{ attempt }, { address }] = [await scene({ listen }), await tinyproxy(context, 'BasicAuth me hunter1')];
    await attempt({ proxy: `http://me:hunter1@${address}` });
    const error = await attempt({ proxy: `http://me:hunter2@${address}` }).catch((failure) => failure);
    expect(error.message).toMatch(/40[17]/);
    expect(error.message).not.toMatch(/hunter/);
  });
});
