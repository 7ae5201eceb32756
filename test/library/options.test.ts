/* Options from programs that no compiler has checked, and what people type. */
import { generateKeyPairSync } from 'node:crypto';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, test } from 'vitest';
import * as library from '../../src/index.js';
import { readWord } from '../../src/options/check.js';
import { Forge, someFiles } from '../support/forge.js';
import { publisher } from '../support/publisher.js';
import { cfstore } from '../support/run.js';
import { newRepository, scratch } from '../support/scratch.js';
import { listening, serve } from '../support/serve.js';

const { pull, gc, listRefs } = library;

async function setUp() {
  const [forge, repository] = [new Forge(), await newRepository()];
  forge.commit('os', someFiles('f', 1), { timestamp: 9n });
  return { forge, repository };
}

test.for([
  [{ dryRun: true }, /no option "dryRun".*planPull/],
  [{ check: true }, /checkForUpdates/],
  [{ allow_downgrade: true }, /Did you mean allowDowngrade\?/],
  [{ noDeltas: true }, /Did you mean deltas: false\?/],
  [{ gpgKeys: ['a'] }, /Did you mean gpgKey\?/],
  [{ subpaths: ['/a'] }, /Did you mean subpath\?/],
  [{ verify: 'false' }, /option verify of pull must be true or false/],
  [{ verify: 0 }, /must be true or false/],
  [{ allowDowngrade: 'no' }, /must be true or false/],
  [{ depth: 'all' }, /must be a whole number/],
  [{ timeout: Number.NaN }, /must be a number/],
  [{ ed25519Key: [5] }, /each item of the option ed25519Key of pull must be a file's name/],
  [{ onEvent: true }, /must be a function/],
  [{ signal: new AbortController() }, /must be an AbortSignal/],
  ['--no-verify', /options of pull must be an object/],
])('%j is refused, and nothing is pulled', async ([options, message]) => {
  const { forge, repository } = await setUp();
  await expect(pull(repository, forge.path, ['os'], options)).rejects.toMatchObject({
    code: 'USAGE',
    message: expect.stringMatching(message),
  });
  expect(await listRefs(repository)).toEqual([]);
});

test('every function that could delete or write refuses dryRun, or honours it', async () => {
  const { forge, repository } = await setUp();
  await pull(repository, forge.path, ['os']);
  const [options, path] = [{ dryRun: true }, join(scratch(), 'new')];
  const calls = [
    () => library.untag(repository, 'os', options),
    () => library.repair(repository, options),
    () => library.checkout(repository, 'os', path, options),
    () => library.initRepository(path, options),
    () => library.readFile(repository, 'os', '/f0', options).next(),
    async () => library.unmount(path, options),
    () => gc(repository, { dryrun: true }),
  ];
  for (const call of calls) await expect(call()).rejects.toThrow(/has no option "dry[rR]un"/);
  expect(await library.publish(repository, path, ['os'], options)).toMatchObject({ dryRun: true });
  expect([existsSync(path), (await listRefs(repository)).length]).toEqual([false, 1]);
});

test('what worked without types goes on working, and a strange field gives a warning', async () => {
  const { forge, repository } = await setUp();
  const { options, warnings } = listening({
    dryRun: false,
    lockTimeout: '5',
    allowDowngrade: 1,
    requireDeltas: 0,
    as: null,
    url: 'mine',
    concurrency: 4,
  });
  expect((await pull(repository, forge.path, 'os', Object.freeze(options))).targets[0].ref).toBe('os');
  const { verify, concurrency, onEvent } = options;
  await gc(repository, { verify, concurrency, onEvent });
  expect(warnings).toEqual(['pull has no option "url", so it is ignored']);
  expect([
    pull.name,
    (await pull(repository, forge.path, ['os'], Object.create({ as: 'inherited' }))).targets[0].ref,
  ]).toEqual(['pull', 'inherited']);
});

test('errors and notices name options for a program, and flags for the command', async () => {
  const { forge, repository } = await setUp();
  await pull(repository, forge.path, ['os']);
  const older = forge.commit('os', {});
  await expect(pull(repository, forge.path, ['os'])).rejects.toMatchObject({
    remedy: expect.stringContaining('Pass `allowDowngrade` if'),
  });
  expect((await cfstore(repository, 'pull', forge.path, 'os')).stderr).toContain('Pass --allow-downgrade if');
  await expect(pull(repository, 'http://127.0.0.1:1', ['os'])).rejects.toThrow(
    'Pass `gpgKey`, `ed25519Key` or `spkiKey`, or else `verify: false`.',
  );
  await expect(library.revParse(repository, 'a --force')).rejects.toThrow('"a --force"');
  expect(() => library.openRepository(scratch())).toThrow(/Name one with its path/);
  const { options, notices } = listening();
  await pull(repository, forge.path, [older], options);
  expect(notices).toEqual([expect.stringContaining('use `as`, or "cfstore tag"')]);
});

test('a key may be text or bytes, and a secret one is never quoted', async () => {
  const [{ publicKey, privateKey }, site] = [generateKeyPairSync('ed25519'), await publisher()];
  const [pem, der] = ['pem', 'der'].map((format) => publicKey.export({ format, type: 'spki' }));
  const secret = privateKey.export({ format: 'pem', type: 'pkcs8' });
  await site.release('os', { a: 'a' }, { ed25519Sign: [Buffer.from(secret)] });
  const [{ url }, raw, repository] = [await serve(site.dest), der.subarray(-32), await newRepository()];
  for (const ed25519Key of [pem, [pem], Buffer.from(pem), new Uint8Array(raw), der, raw.toString('base64')])
    expect((await pull(repository, url, ['os'], { ed25519Key })).targets[0].signers.length).toBe(1);
  expect(await cfstore(repository, 'remote', 'add', 'r', url, '--ed25519-key', raw.toString('base64'))).toMatchObject({
    status: 0,
  });
  for (const ed25519Key of [secret, Buffer.concat([raw, raw]).toString('base64')])
    await expect(pull(repository, url, ['os'], { ed25519Key })).rejects.toThrow(
      /^cannot read the key that was given: [\w ,]*private key[\w ,]*$/,
    );
  await expect(pull(repository, url, ['os'], { ed25519Key: `/${'nonexistent'.repeat(4)}key` })).rejects.toThrow(
    /cannot read keys from \/nonexistent/,
  );
});

test('times and rates take their units', () => {
  const [seconds, hours, byteRate] = ['seconds', 'hours', 'rate'].map(
    (kind) => (text) => readWord('It', { kind }, text),
  );
  expect([
    seconds('30'),
    seconds('30s'),
    seconds('1.5 min'),
    seconds('24H'),
    seconds('500ms'),
    hours('24h'),
    hours('2d'),
    hours('90m'),
    hours('3'),
  ]).toEqual([30, 30, 90, 86_400, 0.5, 24, 48, 1.5, 3]);
  expect(['500KB/s', '2 MiB/s', '64k'].map(byteRate)).toEqual([500_000, 2 ** 21, 64_000]);
  for (const attempt of [() => seconds('5 fortnights'), () => seconds('-1s'), () => byteRate('5kB/h')])
    expect(attempt).toThrow(/It must be/);
});

test('a source may be written as cfstore prints a ref, and one with no scheme is told so', async () => {
  const { forge, repository } = await setUp();
  const run = (line) => cfstore(repository, ...line.split(' '));
  for (const path of [forge.path, scratch()])
    expect(await run(`remote add fleet ${path} --if-not-exists`)).toMatchObject({ status: 0 });
  expect((await run('pull fleet:os')).stdout).toMatch(/^fleet:os .* 1 file fetched/);
  expect((await run('pull fleet:os --timeout 30s --limit-rate 500KB/s')).stdout).toMatch(
    /^fleet:os \w+… is up to date/,
  );
  expect((await run('pull flet:os')).stderr).toMatch(/no remote "flet". Did you mean "fleet"/);
  for (const line of [
    'pull localhost:8080/repo os',
    'remote add a example.org/repo',
    'remote set-url fleet 127.0.0.1:80',
  ])
    expect((await run(line)).stderr, line).toMatch(/has no scheme. If it is a server, write https:\/\//);

  const { url } = await serve(forge.path);
  expect((await run(`remote set-url fleet ${url}`)).stderr).toMatch(/no key to check a server with/);
  expect((await run(`remote set-url fleet ${url} --no-verify`)).stdout).toContain(url);
  expect((await run('pull fleet')).stdout).toMatch(/is up to date/);
});

test('a dry run applies the reserve, even where there is no repository yet', async () => {
  const { forge } = await setUp();
  const args = [join(scratch(), 'a/b'), 'pull', '--dry-run', forge.path, 'os', '--reserve'];
  expect(await cfstore(...args, '900TB')).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/900 TB is reserved/),
  });
  expect([(await cfstore(...args, 'lots')).status, (await cfstore(...args, '1kB')).status]).toEqual([2, 0]);
});

test('a function may be handed to map, and a source may be a URL object', async () => {
  const { forge, repository } = await setUp();
  const opened = [repository.path, repository.path].map(library.openRepository);
  await pull(opened[1], pathToFileURL(forge.path), ['os'], false);
  expect(await Promise.all(opened.map(listRefs))).toMatchObject([[{ name: 'os' }], [{ name: 'os' }]]);
});

test("one object may hold init's options and pull's", async () => {
  const [{ forge }, { options, warnings }] = [await setUp(), listening({ verity: 'off', allowDowngrade: true })];
  const path = join(scratch(), 'repo');
  await library.initRepository(path, options);
  expect((await pull(library.openRepository(path), forge.path, ['os'], options)).changed).toBe(true);
  expect(warnings).toEqual(['pull has no option "verity", so it is ignored']);
});
