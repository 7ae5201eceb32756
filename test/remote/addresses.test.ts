/* URLs, proxies and remotes' files as people type them. */
import { mkdirSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { inspect } from 'node:util';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseMirrorList } from '../../src/formats/config/mirror-lists.js';
import { addRemote, CfstoreError, pull, removeRemote, showRemote } from '../../src/index.js';
import { parseAddress } from '../../src/remote/config/locate.js';
import { displayLocation, maskedLocation, parseHttpUrl } from '../../src/remote/transport/http/urls.js';
import { parseProxy } from '../../src/remote/transport/sockets/proxies.js';
import { transportTo } from '../support/fetching.js';
import { needs } from '../support/needs.js';
import { start } from '../support/run.js';
import { newRepository, scratch } from '../support/scratch.js';
import { listen } from '../support/serve.js';

test.for([
  'plant\\updater:word',
  'me:a\\b',
  'me:1\\',
  'me:a:b;c=d',
  'me:100%',
  'me:%zz%41',
  'jörg:pä"<>^|{}[]',
  'token',
])('the login %s is sent as curl sends it, to a server and to a proxy', async (login, context) => {
  needs(context, 'curl');
  const seen = [];
  const server = createServer(({ headers }, response) => {
    seen.push([headers.authorization, headers['proxy-authorization']]);
    response.end('ok');
  });
  await listen(server);
  const url = `http://${login}@127.0.0.1:${server.address().port}`;
  await start('curl', ['-gs', '--noproxy', '', '--proxy', url, `${url}/file`], { env: { PATH: process.env.PATH } })
    .done;
  await transportTo(parseHttpUrl(url, 'it').href, { proxy: url }).text('file');
  expect(seen).toEqual([[expect.stringMatching(/^Basic /), expect.stringMatching(/^Basic /)], seen[0]]);
});

test('a mirror keeps its login, and loses what follows it on its line', () => {
  const list = 'http://plant\\me:word@a/x\nhttp://b/y ; slow\nhttp://c/z\t10\nhttp://d.test/@me/z  # new\n';
  expect(parseMirrorList(Buffer.from(list)).map(String)).toEqual([
    'http://plant%5Cme:word@a/x',
    'http://b/y',
    'http://c/z',
    'http://d.test/@me/z',
  ]);
});

test('no part of a password, a token or a query is shown, however the address is mistyped', () => {
  const odd = fc.string({ unit: fc.constantFrom(...'1:@/\\[%?#= '), maxLength: 3 });
  const opening = fc.constantFrom(
    '',
    '//',
    'http://',
    'http:/',
    'http//',
    '"https://',
    'url=http://',
    'metalink=http://',
  );
  const secret = fc.tuple(odd, odd, odd).map((parts) => parts.join('hunter'));
  const token = fc.constantFrom('', '/', '+', '\\').map((mark) => `hunter${mark}hunter`);
  const rest = fc.oneof(
    secret.map((password) => `me:${password}@host/repo`),
    token.map((user) => `${user}@host/repo`),
    token.map((value) => `example.org/repo?key=${value}`),
  );
  const readers = [
    displayLocation,
    maskedLocation,
    (text) => parseProxy(text, 'it').label,
    (text) => parseAddress(text).path,
    (text) => parseHttpUrl(text, 'it').host,
  ];
  const shownBy = (read, text) => {
    try {
      return String(read(text));
    } catch (error) {
      expect(error).toBeInstanceOf(CfstoreError);
      return inspect(error);
    }
  };
  const isHidden = (before, after) => {
    for (const read of readers) expect(shownBy(read, before + after)).not.toContain('hunter');
  };
  fc.assert(fc.property(opening, rest, isHidden), { numRuns: 1000 });
});

test('a secret that lands in the wrong argument is not shown', async () => {
  const [repository, url, folder] = [await newRepository(), 'http://me:hunter@127.0.0.1:9/?key=hunter', scratch()];
  writeFileSync(join(folder, 'url.conf'), url);
  for (const [call, cause] of [
    [() => pull(repository, folder, [url]), /a URL is given in the place of a ref/],
    [() => pull(repository, 'hunter', ['os'], { header: ['X-Token:'] }), /a header has no value/],
    [() => pull(repository, folder, ['os'], { gpgKey: [url] }), /is a URL, not a key file/],
    [() => removeRemote(repository, url), /there is no remote/],
    [() => addRemote(repository, 'a', join(folder, 'url.conf')), /line 1 sets a key/],
    [() => addRemote(repository, 'a', folder, { proxy: 'host:8080:me:hunter' }), /the proxy is not a valid URL/],
  ]) {
    const error = await call().catch((thrown) => thrown);
    expect(error.message).toMatch(cause);
    expect(inspect(error, { depth: null })).not.toContain('hunter');
  }
});

async function added(text) {
  const [repository, file] = [await newRepository(), join(scratch(), 'fleet.conf')];
  writeFileSync(file, text);
  await addRemote(repository, 'fleet', file, { verify: false, header: ['X-Note: a #b'] });
  return showRemote(repository, 'fleet');
}

test.for([
  ['url=file:///srv/repo  # production', { url: 'file:///srv/repo' }],
  ['url=https://a.test/repo ; production', { url: 'https://a.test/repo' }],
  ['url=/srv\ncollection-id=org.example.Os\t# ours', { collectionId: 'org.example.Os' }],
  ['url=/srv\nbranches=a ; b; # not c', { branches: ['a', 'b'] }],
  ['url=/srv\nproxy=plant\\me:a@p:3128 # plant\nhttp2=false # old', { proxy: 'http://p:3128/' }],
])('a comment is no part of %j', async ([lines, expected]) => {
  expect(await added(`[remote "fleet"]\n${lines}\n`)).toMatchObject(expected);
});

test("a comment is no part of a Flatpak file's values, and a path may look like one", async () => {
  const flatpak = await added('[Flatpak Ref]\nUrl=https://a.test/r # main\nName=org.A # app\nBranch=beta # new\n');
  expect(flatpak).toMatchObject({
    url: 'https://a.test/r',
    branches: [expect.stringMatching(/^app\/org.A\/\w+\/beta$/)],
  });
  const path = join(scratch(), 'disk #2');
  mkdirSync(path);
  expect((await added(`[remote "fleet"]\nurl=${path}\n`)).url).toBe(path);
});

test.for([
  ['url=/srv/repo # production', /its url has a comment after the path/],
  ['url=/srv\ntls-ca-path=/etc/ca.pem ; ours', /its tls-ca-path has a comment/],
  ['url="https://a.test/repo"', /its url is in quotes/],
  ["url=/srv\ncollection-id='org.example.Os' # ours", /its collection-id is in quotes/],
  ['url=file:///srv/repo#2', /followed by a "\?" or a "#"/],
])('%j is refused with its cause', async ([lines, cause]) => {
  await expect(added(`[remote "fleet"]\n${lines}\n`)).rejects.toThrow(cause);
});
