/* Proxies: the rules against real curl, and the protocols against real tinyproxy and microsocks. */
import { spawn } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { createServer as createTlsServer } from 'node:tls';
import fc from 'fast-check';
import { describe, expect, onTestFinished, test } from 'vitest';
import { CfstoreError, fsck, pull } from '../../src/index.js';
import { isExempt } from '../../src/remote/transport/sockets/no-proxy.js';
import { parseProxy, proxyFor } from '../../src/remote/transport/sockets/proxies.js';
import { certify } from '../support/certificates.js';
import { transportTo } from '../support/fetching.js';
import { Forge, someFiles } from '../support/forge.js';
import { needs } from '../support/needs.js';
import { freePort, waitForPort } from '../support/nginx.js';
import { noise } from '../support/random.js';
import { start } from '../support/run.js';
import { newRepository, scratch } from '../support/scratch.js';
import { listen, serve, serveWithNginx, setEnv } from '../support/serve.js';

function forward(socket, port) {
  const upstream = connect(port, '127.0.0.1').on('error', () => socket.destroy());
  socket
    .on('error', () => upstream.destroy())
    .pipe(upstream)
    .pipe(socket);
}

describe('the choice of a proxy', () => {
  const server = { host: 'example.test', port: 80 };

  test.each([
    ['http', { http_proxy: 'a', HTTP_PROXY: 'b', all_proxy: 'c' }, 'a'],
    ['http', { http_proxy: '', HTTP_PROXY: 'b', all_proxy: 'c' }, 'b'],
    ['http', { https_proxy: 'a', all_proxy: 'c', ALL_PROXY: 'd' }, 'c'],
    ['https', { http_proxy: 'a', ALL_PROXY: 'd' }, 'd'],
    ['https', { https_proxy: '', HTTPS_PROXY: 'b', all_proxy: 'c' }, 'b'],
    ['https', { http_proxy: 'a' }, undefined],
    ['http', { http_proxy: 'a', https_proxy: 'nonsense://' }, 'a'],
    ['http', { all_proxy: 'nonsense://', no_proxy: '', NO_PROXY: 'test' }, undefined],
    ['http', { all_proxy: 'c', no_proxy: 'other', NO_PROXY: 'test' }, 'c'],
  ])('for %s with %j is %s', (scheme, env, host) => {
    expect(proxyFor(scheme, server, undefined, env)?.host).toBe(host);
  });

  test("a remote's own replaces the environment's, and an empty one means none", () => {
    expect(proxyFor('http', server, 'own', { http_proxy: 'a' }).host).toBe('own');
    expect(proxyFor('http', server, '', { http_proxy: 'a' })).toBeNull();
    expect(proxyFor('http', server, 'own', { no_proxy: '*' })).toBeNull();
  });

  test.each([
    ['p', { scheme: 'http', host: 'p', port: 1080, authorization: undefined }],
    ['http://p:80/', { port: 80 }],
    ['p:443', { scheme: 'http', port: 443 }],
    ['HTTPS://p', { scheme: 'https', port: 443 }],
    ['socks://[::1]:9', { scheme: 'socks4', host: '::1', port: 9, label: 'the proxy [::1]:9' }],
    ['socks5h://me:p%40ss@p', { port: 1080, user: 'me', password: 'p@ss', socketPath: undefined }],
    ['socks5://localhost/run/tor', { socketPath: '/run/tor' }],
    ['token@p', { authorization: `Basic ${btoa('token:')}` }],
    [':word@p', { authorization: `Basic ${btoa(':word')}` }],
  ])('%s is understood', (text, expected) => {
    expect(parseProxy(text, 'it')).toMatchObject(expected);
  });

  test('any text is a proxy or a usage error, and neither shows the password', () => {
    const scheme = fc.constantFrom('', 'http://', 'https://', 'socks5://', 'ftp://');
    const part = fc.string({ unit: fc.constantFrom(...'a1:@/[]%?#. '), maxLength: 4 });
    const shownFor = (text) => {
      try {
        return parseProxy(text, 'it').label;
      } catch (error) {
        expect([error instanceof CfstoreError, error.code]).toEqual([true, 'USAGE']);
        return error.message;
      }
    };
    fc.assert(
      fc.property(scheme, part, part, (prefix, before, after) => {
        expect(shownFor(`${prefix}me:hunter${before}@host${after}`)).not.toContain('hunter');
      }),
      { numRuns: 1000 },
    );
  });

  test.each([
    ['a.example.test', '*.example.test', true],
    ['example.test', 'example.test:80', true],
    ['example.test', 'example.test:81', false],
    ['example.test', 'a b,, example.test', true],
    ['::1', '[::1]:80', true],
    ['::1', '0:0::1', true],
    ['fd00:1::5', 'fd00::/16', true],
    ['fd00:1::5', 'fd00::/33', false],
    ['127.0.0.1', '::ffff:127.0.0.1', false],
  ])('%s with no_proxy=%s is exempt: %s', (host, noProxy, expected) => {
    expect(isExempt({ host, port: 80 }, noProxy)).toBe(expected);
  });

  test('no_proxy exempts the hosts that it does for curl', async (context) => {
    needs(context, 'curl');
    const [direct, proxy] = [await serve(scratch()), await serve(scratch())];
    const hosts = ['a.example.test', 'example.test.', 'badexample.test', 'localhost', '127.0.0.1', '127.0.1.130'];
    const entry = fc.constantFrom(
      ...['example.test', '.example.test', 'EXAMPLE.test.', 'a.example.test', 'xample.test', 'localhost', '*', '.', ''],
      ...['127.0.0.1', '0.0.1', '127.0.0.0/24', '127.0.1.128/25', '127.0.1.0/25', '127.0.0.1/33', '127.0.0.0/0'],
    );
    const list = fc.tuple(fc.array(entry, { minLength: 1, maxLength: 3 }), fc.constantFrom(',', ', '));
    const property = fc.asyncProperty(list, async ([entries, separator]) => {
      const noProxy = entries.join(separator);
      const urls = hosts.map((host) => `http://${host}/${host}`);
      // Whichever way curl chooses, it connects to a server of this test.
      const args = ['-qs', '--connect-to', `::127.0.0.1:${direct.port}`, ...urls];
      await start('curl', args, { env: { ...process.env, http_proxy: proxy.url, no_proxy: noProxy } }).done;
      expect(hosts.filter((host) => isExempt({ host, port: 80 }, noProxy))).toEqual(direct.log.splice(0));
    });
    await fc.assert(property, { numRuns: 40 });
  });
});

describe.each([
  ['HTTP', ''],
  ['HTTPS', 'http1'],
  ['HTTP/2', 'http2'],
])('a pull over %s', (_, tls) => {
  const method = tls ? 'CONNECT' : 'GET';

  async function scene(context) {
    needs(context, 'nginx', 'openssl');
    const forge = new Forge();
    forge.commit('os', { ...someFiles('f', 10), big: noise('big', 2 ** 20) });
    const nginx = await serveWithNginx(forge.path, { tls });
    const attempt = async (options) => {
      const repository = await newRepository();
      await pull(repository, nginx.url, ['os'], { verify: false, retries: 0, caFile: nginx.caFile, ...options });
      expect((await fsck(repository)).problems).toEqual([]);
    };
    return { nginx, attempt, failure: (options) => attempt(options).catch(({ message }) => message) };
  }

  async function daemon(context, program, argsFor) {
    needs(context, program);
    const port = await freePort();
    const child = spawn(program, argsFor(port), { stdio: 'ignore' });
    onTestFinished(() => child.kill('SIGKILL'));
    await waitForPort(port, child);
    return port;
  }

  async function tinyproxy(context, settings = '') {
    const [conf, log] = ['conf', 'log'].map((name) => join(scratch(), name));
    const port = await daemon(context, 'tinyproxy', (free) => {
      writeFileSync(conf, `Port ${free}\nListen 127.0.0.1\nLogFile "${log}"\nLogLevel Connect\n${settings}\n`);
      return ['-d', '-c', conf];
    });
    const methods = () => [...new Set(readFileSync(log, 'utf8').match(/(?<=Request .*?: )\w+(?= )/g))];
    return { port, address: `127.0.0.1:${port}`, methods };
  }

  test.for([tls ? 'https_proxy' : 'http_proxy', 'ALL_PROXY'])(
    'goes through %s, unless no_proxy says otherwise',
    async (variable, context) => {
      const [{ attempt }, { address, methods }] = [await scene(context), await tinyproxy(context)];
      setEnv({ [variable]: address, no_proxy: 'example.test, 127.0.0.0/8' });
      await attempt();
      expect(methods()).toEqual([]);
      setEnv({ no_proxy: '' });
      await attempt();
      expect(methods()).toEqual([method]);
    },
  );

  test("sends the proxy's credentials, and a refusal does not show them", async (context) => {
    const [{ attempt, failure }, { address }] = [
      await scene(context),
      await tinyproxy(context, 'BasicAuth me hunter1'),
    ];
    await attempt({ proxy: `http://me:hunter1@${address}` });
    const message = await failure({ proxy: `http://me:hunter2@${address}` });
    expect(message).toMatch(/40[17] from .*the proxy 127\.0\.0\.1/);
    expect(message).not.toMatch(/hunter/);
  });

  test("trusts the system's authorities for an HTTPS proxy, and not the remote's", async (context) => {
    const [{ attempt, failure }, { port, methods }] = [await scene(context), await tinyproxy(context)];
    const { cert, key } = certify(scratch(), 'proxy');
    const front = createTlsServer({ cert: readFileSync(cert), key: readFileSync(key) }, (socket) =>
      forward(socket, port),
    );
    const proxy = `https://127.0.0.1:${await listen(front)}`;
    expect(await failure({ proxy, caFile: cert })).toMatch(/TLS with the proxy \S+ failed: .*\$SSL_CERT_FILE/);
    setEnv({ SSL_CERT_FILE: cert });
    await attempt({ proxy });
    expect(methods()).toEqual([method]);
  });

  test('goes through SOCKS 5, on a port or a Unix socket, and a refusal does not show the password', async (context) => {
    const { attempt, failure } = await scene(context);
    const args = (free) => ['-i', '127.0.0.1', '-p', free, '-u', 'me', '-P', 'hunter@1'];
    const [port, path] = [await daemon(context, 'microsocks', args), join(scratch(), 'socks')];
    await listen(
      createServer((socket) => forward(socket, port)),
      path,
    );
    await attempt({ proxy: `socks5://me:hunter%401@127.0.0.1:${port}` });
    await attempt({ proxy: `socks5h://me:hunter%401@localhost${path}` });
    const message = await failure({ proxy: `socks5://me:hunter2@127.0.0.1:${port}`, retries: undefined });
    expect(message).toMatch(/the proxy \S+ did not connect .*Authentication failed\)\. Check/);
    expect(message).not.toMatch(/hunter/);
  });

  test('never goes round a proxy that is down, silent or mistyped, and blames it', async (context) => {
    const { nginx, failure } = await scene(context);
    const [silent, down] = [await listen(createServer()), await freePort()];
    for (const scheme of ['http', 'socks5h']) {
      expect(await failure({ proxy: `${scheme}://127.0.0.1:${down}` })).toMatch(
        /to the proxy \S+ failed .*ECONNREFUSED/,
      );
      expect(await failure({ proxy: `${scheme}://127.0.0.1:${silent}`, timeout: 0.2 })).toMatch(/the proxy 127/);
    }
    setEnv({ all_proxy: 'sock5://127.0.0.1' });
    expect(await failure()).toMatch(/the proxy in \$all_proxy has an unknown scheme/);
    expect(nginx.takeLog()).toEqual([]);
  });
});

test.each([
  ['socks4', '\x04\x01\x00\x09\x7f\x00\x00\x01me\x00'],
  ['socks4a', '\x04\x01\x00\x09\x00\x00\x00\x01me\x00localhost\x00'],
  ['socks5', '\x05\x01\x00\x01\x7f\x00\x00\x01\x00\x09'],
  ['socks5h', '\x05\x01\x00\x03\x09localhost\x00\x09'],
])('%s is told the name or the address, as its scheme says', async (scheme, expected) => {
  const script = scheme.includes('4') ? ['\0\x5a\0\0\0\0\0\0'] : ['\x05\0', '\x05\0\0\x01\0\0\0\0\0\0'];
  script.push('HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok');
  const heard = [];
  const port = await listen(
    createServer((socket) =>
      socket.on('data', (bytes) => socket.write(script[heard.push(bytes.toString('latin1')) - 1])),
    ),
  );
  const { text } = transportTo('http://localhost:9', { proxy: `${scheme}://me@127.0.0.1:${port}` });
  expect(await text('f')).toBe('ok');
  expect(heard.at(-2)).toBe(expected);
});

test.each([
  [403, /403 from the proxy \S+ which was asked for localhost:9\. Check the proxy's rules/],
  [407, /407 from the proxy .*Check the proxy's credentials/],
  [503, /503 from the proxy .*after 2 attempts/],
])('a tunnel that is refused with %i is named, and tried again only if that may help', async (status, message) => {
  const port = await listen(
    createServer((socket) => socket.once('data', () => socket.end(`HTTP/1.1 ${status} X\r\n\r\n`))),
  );
  const { text } = transportTo('https://localhost:9', { proxy: `127.0.0.1:${port}`, retries: 1 });
  await expect(text('f')).rejects.toThrow(message);
});
