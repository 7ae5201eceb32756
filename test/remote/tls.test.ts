/* HTTPS, HTTP/2 and client certificates against real nginx. */
import { readFileSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { beforeEach, expect, onTestFinished, test, vi } from 'vitest';
import { fsck, pull } from '../../src/index.js';
import { certify } from '../support/certificates.js';
import { Forge, someFiles } from '../support/forge.js';
import { needs } from '../support/needs.js';
import { noise } from '../support/random.js';
import { run } from '../support/run.js';
import { newRepository, scratch } from '../support/scratch.js';
import { serve, serveWithNginx } from '../support/serve.js';

beforeEach((context) => {
  needs(context, 'nginx', 'openssl');
  return () => vi.unstubAllEnvs();
});

async function scene({ listen = 'ssl http2', directives = () => '', issuer = 'ca' } = {}) {
  const [forge, folder] = [new Forge(), scratch()];
  forge.commit('os', { ...someFiles('f', 60), big: noise('big', 12 * 2 ** 20) });
  const file = (name) => join(folder, name);
  certify(folder, 'ca');
  certify(folder, 'issuing', { issuer: 'ca' });
  certify(folder, 'server', { issuer });
  certify(folder, 'client', { issuer: 'ca' });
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
    /TLS with https:\S+ failed: .*certificate.*Check `caFile`/,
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

test('the given CA may be an intermediate, but its root alone does not vouch for a server that omits it', async () => {
  const { attempt, file } = await scene({ issuer: 'issuing' });
  await attempt({ caFile: file('issuing.crt'), retries: 0 });
  await expect(attempt()).rejects.toThrow(/TLS with .* failed: unable to (get|verify)/);
});

test('a server with TLS but no HTTP/2 is spoken to in HTTP/1.1', async () => {
  const { attempt, nginx } = await scene({ listen: 'ssl' });
  await attempt({ retries: 0, concurrency: 1 });
  expect(new Set(nginx.takeLog().map(({ protocol }) => protocol))).toEqual(new Set(['HTTP/1.1']));
});

test('HTTPS to a port without TLS fails at once, and says so', async () => {
  const { attempt, nginx } = await scene({ listen: '' });
  await expect(attempt({}, nginx.url.replace('http', 'https'))).rejects.toThrow(/TLS with .*speaks TLS 1\.2/);
});

test.for(['ssl', 'ssl http2'])('over %s, a given field replaces ours, and a repeated one is joined', async (listen) => {
  const seen = '$http_user_agent|$http_authorization|$http_x_tag|$http_cookie';
  const { attempt, nginx } = await scene({
    listen,
    directives: () => `set $seen "${seen}"; if ($seen != "dodo/2|Bearer t|a, b|c=1; d=2") { return 401; }`,
  });
  const header = [
    'User-Agent: dodo/2',
    'Authorization: Bearer t',
    'X-Tag: a',
    'x-tag: b',
    'Cookie: c=1',
    'Cookie: d=2',
    'Proxy-Connection: keep-alive',
  ];
  expect((await attempt({ header }, nginx.url.replace('//', '//me:unused@'))).changed).toBe(true);
});
