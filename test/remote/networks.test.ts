/* Servers and networks that misbehave, one way each, over each protocol. */
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { beforeEach, describe, expect, test } from 'vitest';
import { fsck, listRefs, pull } from '../../src/index.js';
import { Forge, someFiles } from '../support/forge.js';
import { rot } from '../support/inspect.js';
import { needs } from '../support/needs.js';
import { freePort } from '../support/nginx.js';
import { noise } from '../support/random.js';
import { MAIN, run, start, startCfstore, until } from '../support/run.js';
import { newRepository, scratch } from '../support/scratch.js';
import { listening, nginxOver, PROTOCOLS, requested, serveOver } from '../support/serve.js';
import { answerFor, startServer } from '../support/static-server.js';

const MiB = 2 ** 20;
const big = noise('big', 16 * MiB);
const isFile = (path) => path.endsWith('.filez');

describe.each(PROTOCOLS)('over %s', (protocol) => {
  const isHttp2 = protocol === 'HTTP/2';
  const serve = (root) => serveOver(protocol, root);
  beforeEach((context) => (isHttp2 ? needs(context, 'nginx', 'openssl') : undefined));

  async function scene(files = someFiles('f', 40)) {
    const [forge, repository] = [new Forge(), await newRepository()];
    const commit = forge.commit('os', files);
    const server = await serve(forge.path);
    const attempt = (options, location = server.url) =>
      pull(repository, location, ['os'], { verify: false, ...options });
    const finish = async (options, location) => {
      const result = await attempt(options, location);
      expect(await listRefs(repository)).toEqual([{ name: 'os', commit }]);
      expect((await fsck(repository)).problems).toEqual([]);
      return result;
    };
    /** Sends the first `limit` bytes of the right answer. Returns whether that was all. */
    const sendUpTo = async (limit, path, request, response, headers = request.headers) => {
      const { status, fields, body } = await answerFor(forge.path, path, headers);
      await new Promise((resolve) => response.writeHead(status, fields).write(body.subarray(0, limit), resolve));
      if (body.length <= limit) response.end();
      return body.length <= limit;
    };
    return { forge, repository, server, attempt, finish, sendUpTo };
  }

  describe('a server that answers 5xx', () => {
    test('for a while: the pull says so, and finishes', async () => {
      const { server, finish } = await scene();
      server.intercept = (path, _, response) =>
        isFile(path) && server.log.filter((asked) => asked === path).length <= 2 && response.writeHead(502).end();
      const { options, notices } = listening();
      const { seconds } = await finish(options);
      for (const notice of notices) expect(notice).toMatch(/^502 from .*; retrying$/);
      // One at first, and one more for each ten seconds.
      expect(notices.length).toBeGreaterThanOrEqual(1);
      expect(notices.length).toBeLessThanOrEqual(1 + seconds / 10);
    });

    test.each(['2', 'date'])('with Retry-After %s: nothing is asked meanwhile', async (form) => {
      const { server, finish } = await scene();
      const times = [];
      server.intercept = (_path, _request, response) => {
        const date = new Date(2001, 1, 1);
        const fields =
          form === 'date'
            ? { date: date.toUTCString(), 'retry-after': new Date(+date + 2000).toUTCString() }
            : { 'retry-after': form };
        return times.push(performance.now()) === 1 && response.writeHead(503, fields).end();
      };
      await finish();
      expect(times[1] - times[0]).toBeGreaterThanOrEqual(1990);
    });

    test('for ever: the pull gives up as told', async () => {
      const { server, attempt } = await scene();
      server.intercept = (_path, _request, response) => response.writeHead(500).end();
      await expect(attempt({ retries: 2 })).rejects.toThrow(/500 from .*summary, after 3 attempts/);
    });
  });

  test('a server that is down at first is waited for', async () => {
    const { forge, server, finish } = await scene();
    server.close();
    const restarted = sleep(1000).then(() => startServer(forge.path, server.port));
    await finish().finally(async () => (await restarted).close());
  });

  test('a server that is overloaded gets fewer requests at once', async () => {
    const { server, finish } = await scene(someFiles('f', 300));
    let [active, refused] = [0, 0];
    server.intercept = async (_path, _request, response) => {
      if (active >= 4) return ++refused && response.writeHead(429).end();
      active++;
      await sleep(10);
      active--;
      return false;
    };
    await finish();
    expect(refused).toBeGreaterThan(0);
    expect(refused).toBeLessThan(100);
  });

  test('a connection that closes mid-object is retried, whatever the object', async () => {
    const { server, finish, sendUpTo } = await scene();
    const cut = new Set();
    server.intercept = async (path, request, response) => {
      if (cut.has(path)) return false;
      cut.add(path);
      return (await sendUpTo(10, path, request, response)) || response.destroy();
    };
    await finish();
    expect(cut.size).toBeGreaterThan(40);
  });

  describe('a network that cuts every transfer after 2 MiB of a 16 MiB file', () => {
    test('is resumed with Range, and progress resets the retry budget', async () => {
      const { server, finish, sendUpTo } = await scene({ big });
      const ranges = [];
      server.intercept = async (path, request, response) => {
        if (!isFile(path)) return false;
        ranges.push(request.headers.range);
        return (await sendUpTo(2 * MiB, path, request, response)) || response.socket.end();
      };
      const { traffic } = await finish({ retries: 1 });
      // A stream that is reset may lose the last of what was sent on it.
      if (isHttp2) expect(ranges.slice(1).join(' ')).toMatch(/^(bytes=[1-9]\d*- ?){8,}$/);
      else expect(ranges).toEqual([undefined, ...[2, 4, 6, 8, 10, 12, 14, 16].map((n) => `bytes=${n * MiB}-`)]);
      expect(traffic.bytes).toBeLessThan(16.1 * MiB);
    });

    test('and ignores Range makes no progress, so the pull ends', async () => {
      const { server, attempt, sendUpTo } = await scene({ big });
      server.intercept = async (path, request, response) =>
        isFile(path) && !(await sendUpTo(2 * MiB, path, request, response, {})) && response.socket.end();
      await expect(attempt({ retries: 2 })).rejects.toThrow(
        isHttp2 ? /cannot fetch \/big .*stream was reset.*after \d+ attempts/ : /cannot fetch \/big .*after 3 attempts/,
      );
    });

    test.each(['is replaced', 'comes from the wrong offset'])('starts over if the rest %s', async (fault) => {
      const { forge, server, finish, sendUpTo } = await scene({ big });
      let round = 0;
      server.intercept = async (path, request, response) => {
        if (!isFile(path) || ++round > 2) return false;
        if (round === 1) return (await sendUpTo(2 * MiB, path, request, response)) || response.socket.end();
        const headers = fault === 'is replaced' ? { ...request.headers, 'if-range': 'other' } : { range: 'bytes=5-' };
        const { status, fields, body } = await answerFor(forge.path, path, headers);
        return response.writeHead(status, fields).end(body);
      };
      await finish();
    });
  });

  test('two large directories that are both cut again and again do not wait for each other', async () => {
    const { forge, server, attempt, sendUpTo } = await scene();
    const file = forge.file('x');
    const wide = (letter) => forge.dirtree(Array.from({ length: 15_000 }, (_, n) => [letter.repeat(200) + n, file]));
    forge.commit(
      'os',
      forge.dirtree(
        [],
        ['a', 'b'].map((letter) => [letter, wide(letter)]),
      ),
    );
    server.intercept = async (path, request, response) =>
      (await sendUpTo(2.5 * MiB, path, request, response)) || response.socket.end();
    expect((await attempt({ concurrency: 2 })).changed).toBe(true);
  });

  describe('silence', () => {
    test('on an open connection ends it, and the pull goes on', async () => {
      const { server, finish, sendUpTo } = await scene({ big });
      let requests = 0;
      server.intercept = async (path, request, response) =>
        isFile(path) && ++requests === 1 && !(await sendUpTo(5000, path, request, response));
      await finish({ timeout: 1 });
      expect(requests).toBeGreaterThan(1);
    });

    test('before the headers, or in an endless error page, is noticed too', async () => {
      const { server, finish } = await scene();
      server.intercept = (path, _, response) => {
        if (server.log.length === 1) return true;
        if (server.log.length > 2) return false;
        const timer = setInterval(() => response.write(path), 50);
        return response.writeHead(500).on('close', () => clearInterval(timer));
      };
      await finish({ timeout: 0.5 });
    });
  });

  describe('redirects', () => {
    test('are followed, and credentials go to no other origin', async () => {
      const { forge, server, finish } = await scene();
      const front = await serve(forge.path);
      const seen = { front: new Set(), cdn: new Set() };
      const note = (where, { url, headers }) =>
        seen[where].add(`${headers.authorization} ${headers['x-token']} ${url.includes('secret')}`);
      front.intercept = (path, request, response) => {
        note('front', request);
        const location = path.startsWith('old/')
          ? `../${'../'.repeat(path.split('/').length - 2)}new/${path.slice(4)}?k=secret`
          : `${server.url}/${path.slice(4)}`;
        return response.writeHead([301, 302, 307, 308][front.log.length % 4], { location }).end('moved');
      };
      server.intercept = (_, request) => void note('cdn', request);
      await finish({ header: ['X-Token: abc'] }, `${front.url.replace('//', '//me:p%40ss@')}/old?k=secret`);
      expect([...seen.front]).toEqual([`Basic ${btoa('me:p@ss')} abc true`]);
      expect([...seen.cdn]).toEqual(['undefined undefined false']);
    });

    test.each([
      ['/summary', /redirects more than 10 times/],
      ['file:///etc/passwd', /not HTTP/],
    ])('to %s are refused', async (location, message) => {
      const { server, attempt } = await scene();
      server.intercept = (_path, _request, response) => response.writeHead(302, { location }).end();
      await expect(attempt()).rejects.toThrow(message);
    });
  });

  describe('a login page with status 200', () => {
    const login = (response) =>
      response.writeHead(200, { 'content-type': 'text/html' }).end('\n<!DOCTYPE html><title>Sign in</title>');

    test('is retried, past caches', async () => {
      const { server, finish } = await scene();
      server.intercept = (_, request, response) => request.headers['cache-control'] !== 'no-cache' && login(response);
      await finish();
    });

    test('is named if it persists', async () => {
      const { server, attempt } = await scene();
      server.intercept = (path, _, response) => isFile(path) && login(response);
      await expect(attempt({ retryTime: 0.5 })).rejects.toThrow(
        /cannot fetch \/f\d+ .*got an HTML page in place of http.*may want a login/,
      );
    });

    test('is not what a directory with a file named <html> is', async () => {
      await (await scene({ '<html>': 'x' })).finish({ retries: 0 });
    });
  });

  describe('mirrors', () => {
    async function mirrorList(...urls) {
      const folder = scratch();
      writeFileSync(join(folder, 'list'), urls.join('\r\n'));
      return `mirrorlist=${(await serve(folder)).url}/list`;
    }

    test('one that is down, one that fails and one that lacks objects are passed over, and not tried first again', async () => {
      const { forge, server, finish } = await scene(someFiles('f', 200));
      const [failing, partial] = [await serve(forge.path), await serve(forge.path)];
      failing.intercept = (_path, _request, response) => response.writeHead(500).end();
      partial.intercept = (path, _, response) => isFile(path) && response.writeHead(404).end();
      await finish(
        { retries: 0 },
        await mirrorList(`http://127.0.0.1:${await freePort()}`, failing.url, partial.url, server.url),
      );
      expect(failing.log.length).toBe(1);
      expect(requested(partial, /filez/).length).toBeLessThanOrEqual(32);
    });

    test('one with a corrupt object is passed over for that object', async () => {
      const { forge, server, finish } = await scene();
      const copy = scratch();
      run('cp', '-a', `${forge.path}/.`, copy);
      rot(forge.pathOf(forge.file(noise('f3', 300))).replace(forge.path, copy));
      await finish({}, await mirrorList((await serve(copy)).url, server.url));
      expect(requested(server, /filez/).length).toBe(1);
    });

    test('a passing fault is waited out when no other has the file, but a dead mirror is not', async () => {
      const { forge, server, finish } = await scene();
      const [lacking, seen] = [await serve(forge.path), new Set()];
      lacking.intercept = (path, _, response) => isFile(path) && response.writeHead(404).end();
      server.intercept = (path, _, response) =>
        isFile(path) && !seen.has(path) && seen.add(path) && response.writeHead(503).end();
      await finish({}, await mirrorList(server.url, lacking.url));
      const location = await mirrorList(`http://127.0.0.1:${await freePort()}`, lacking.url);
      await expect(pull(await newRepository(), location, ['os'], { verify: false, retries: 3 })).rejects.toThrow(
        /404 from .*1 more cannot be reached/,
      );
    });

    test('an object that all have lost fails at once', async () => {
      const { forge, server, attempt } = await scene();
      rmSync(forge.pathOf(forge.file(noise('f3', 300))));
      const location = await mirrorList(server.url, (await serve(forge.path)).url);
      await expect(attempt({}, location)).rejects.toThrow(
        /cannot fetch \/f3 \(object \w+…\): 404 from https?:\S+filez, and from the other mirror/,
      );
    });
  });

  test.each([403, 404, 410])(
    'an object lost with %i fails at once, naming the path, the URL and the status',
    async (status) => {
      const { forge, server, attempt } = await scene({ usr: { bin: { git: 'x' } } });
      server.intercept = (path, _, response) => isFile(path) && response.writeHead(status).end();
      const url = forge.pathOf(forge.file('x')).replace(forge.path, server.url);
      await expect(attempt()).rejects.toThrow(new RegExp(`cannot fetch /usr/bin/git .*: ${status} from ${url}`));
      expect(requested(server, /filez/).length).toBe(1);
    },
  );

  describe('a client that is killed', () => {
    async function killed() {
      const parts = await scene({ ...someFiles('f', 100), big });
      const { forge, repository, server, sendUpTo } = parts;
      const bigPath = forge.pathOf(forge.file(big));
      let stalled = false;
      server.intercept = async (path, request, response) => {
        if (!bigPath.endsWith(path)) return false;
        stalled = !(await sendUpTo(10 * MiB, path, request, response));
        return true;
      };
      const { child, done } = startCfstore(repository, ['pull', '--no-verify', server.url, 'os']);
      await until(() => stalled && server.log.filter(isFile).length === 101);
      const spooled = () => run('find', repository.path, '-name', 'download-*', '-size', `${10 * MiB}c`);
      await until(spooled);
      const journal = () => run('find', repository.path, '-name', 'journal', '-exec', 'cat', '{}', '+');
      await until(() => journal().match(/^f /gm)?.length === 100);
      child.kill('SIGKILL');
      await done;
      const ranges = [];
      server.intercept = (path, request) =>
        void (/filez|dirtree|dirmeta/.test(path) && ranges.push(request.headers.range));
      return { ...parts, ranges, spool: spooled() };
    }

    test('has lost nothing that its journal names, and resumes inside a large file', async () => {
      const { finish, ranges } = await killed();
      await finish();
      expect(ranges).toEqual([`bytes=${10 * MiB}-`]);
    });

    test('does not trust what it kept', async () => {
      const { finish, ranges, spool } = await killed();
      rot(spool, 3 * MiB);
      await finish();
      expect(ranges.at(-1)).toBeUndefined();
    });
  });

  test('a client that may open only 96 descriptors finishes', async () => {
    const { server, repository, forge } = await scene({ ...someFiles('f', 200), ...someFiles('large', 45, 1_200_000) });
    // Every large file is under way at once, if the client allows it.
    server.intercept = async (path, _, response) => {
      const { status, fields, body } = await answerFor(forge.path, path);
      response.writeHead(status, fields).write(body.subarray(0, -1));
      await sleep(body.length > MiB ? 500 : 0);
      return response.end(body.subarray(-1));
    };
    const args = [
      '-c',
      'ulimit -n 96 && exec node "$@"',
      'sh',
      MAIN,
      '-q',
      '--repo',
      repository.path,
      'pull',
      '--no-verify',
      '--retries=0',
      server.url,
      'os',
    ];
    expect(await start('sh', args).done).toMatchObject({ status: 0, stderr: '' });
  });

  test('--limit-rate holds the whole pull to the rate', async () => {
    const { finish } = await scene(someFiles('f', 8, 100_000));
    const { seconds, traffic } = await finish({ limitRate: 400_000, retries: 0 });
    expect((traffic.bytes - 2 * 65_536) / seconds).toBeLessThanOrEqual(400_000);
  });

  test('--concurrency is a ceiling', async () => {
    const { server, finish } = await scene();
    let [active, most] = [0, 0];
    server.intercept = async (path) => {
      most = Math.max(most, ++active);
      if (isFile(path)) await until(() => most >= 3);
      await sleep(20);
      active--;
    };
    await finish({ concurrency: 3 });
    expect(most).toBe(3);
  });

  test.each([
    ['a backoff', (response) => response.writeHead(503, { 'retry-after': '5000' }).end()],
    ['a silent server', () => true],
  ])('Ctrl-C during %s stops the pull without waiting it out', async (_, misbehave) => {
    const { server, repository } = await scene();
    server.intercept = (path, _request, response) => isFile(path) && misbehave(response);
    const patience = ['--timeout=9000', '--retry-time=9000'];
    const { child, done } = startCfstore(repository, ['pull', '--no-verify', ...patience, server.url, 'os']);
    await until(() => server.log.some(isFile));
    child.kill('SIGINT');
    expect(await done).toMatchObject({ status: 130 });
  });

  test('credentials reach no message, result or record', async () => {
    const { server, repository } = await scene();
    const secrets = ['--header', 'X-Token: hunter3', `${server.url.replace('//', '//me:hunter1@')}/?key=hunter2`];
    const outputs = [];
    for (const status of [401, 404, 500, 0]) {
      server.intercept = (_path, _request, response) => status && response.writeHead(status).end();
      outputs.push(
        await startCfstore(repository, ['-v', '--json', 'pull', '--no-verify', '--retries=1', ...secrets, 'os']).done,
      );
    }
    outputs.push(await startCfstore(repository, ['-v', 'pull', '--no-verify', 'http://me:hunter1/x@[', 'os']).done);
    outputs.push(
      await startCfstore(repository, ['-v', 'pull', '--no-verify', '--header', 'hunter3', server.url, 'os']).done,
    );
    for (const mistyped of [
      'me:hunter1@host/repo',
      ' http://me:hunter1@[',
      'http://me:1/hunter1@host/',
      'http://host/ #hunter1',
    ]) {
      outputs.push(await startCfstore(repository, ['-v', 'pull', '--no-verify', mistyped, 'os']).done);
    }
    expect(outputs.map(({ status }) => status)).toEqual([1, 1, 1, 0, 2, 2, 2, 2, 2, 2]);
    const records = run('find', `${repository.path}/cfstore`, '-type', 'f')
      .split('\n')
      .map((path) => readFileSync(path, 'latin1'));
    expect(JSON.stringify([outputs, records])).not.toMatch(/hunter/);
  });

  describe('nginx itself', () => {
    async function served(context, options, files = someFiles('f', 40)) {
      needs(context, 'nginx');
      const parts = await scene(files);
      const nginx = await nginxOver(protocol, parts.forge.path, options);
      return { ...parts, nginx, statuses: () => new Set(nginx.takeLog().map(({ status }) => status)) };
    }

    test('limits requests at once', async (context) => {
      const { nginx, finish, statuses } = await served(
        context,
        {
          http: 'limit_conn_zone $server_port zone=all:1m;',
          // Each file is held back for a moment, so that requests overlap.
          directives: 'location ~ filez$ { limit_conn all 4; limit_conn_status 429; limit_rate 20k; }',
        },
        someFiles('f', 8, 50_000),
      );
      await finish({}, nginx.url);
      expect(statuses()).toContain(429);
    });

    test.for([
      'keepalive_timeout 0;',
      'keepalive_requests 1;',
      'keepalive_requests 7; http2_max_concurrent_streams 3;',
    ])('ends connections politely, at no cost in retries: %s', async (directives, context) => {
      const { nginx, finish } = await served(context, { directives });
      await finish({ retries: 0 }, nginx.url);
      expect(nginx.takeLog().filter(({ path }) => isFile(path))).toHaveLength(40);
    });

    test('redirects every file', async (context) => {
      const directives = 'location /old/ { rewrite ^/old/(.*) /$1 redirect; }';
      const { nginx, finish, statuses } = await served(context, { directives });
      await finish({ retries: 0 }, `${nginx.url}/old`);
      expect(statuses()).toContain(302);
    });

    test('drops requests without an answer', async (context) => {
      const { nginx, attempt } = await served(context, { directives: 'location ~ filez$ { return 444; }' });
      await expect(attempt({ retries: 1 }, nginx.url)).rejects.toThrow(
        /the connection to \S+filez failed .*2 attempts/,
      );
    });

    test('sends a login page', async (context) => {
      const directives = 'default_type text/html; return 200 "<html>Sign in</html>";';
      const { nginx, attempt } = await served(context, { directives });
      await expect(attempt({ retries: 1 }, nginx.url)).rejects.toThrow(/got an HTML page/);
    });

    test.for([
      ['deny all;', 'NETWORK', /does not let us in: 403 from \S+\/config\. Check the credentials/],
      ['return 404;', 'NOT_A_REPOSITORY', /it has no "config" \(404 from \S+\/config\)/],
      ['location ~ ^/(refs|summary) { deny all; }', 'NOT_FOUND', /or does not let us read it: 403 from \S+heads\/os/],
      ['return 511;', 'NETWORK', /511 from .*wants a login/],
    ])('refuses with "%s", and the message names the status', async ([directives, code, message], context) => {
      const { nginx, attempt } = await served(context, { directives });
      await expect(attempt({ retries: 0 }, nginx.url)).rejects.toMatchObject({
        code,
        message: expect.stringMatching(message),
      });
    });
  });
});
