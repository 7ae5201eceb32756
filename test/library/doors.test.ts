/* Each option of each operation gets its bad values at both doors, the command and the library. */

import { createPrivateKey } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { expect, test } from 'vitest';
import { Context } from '../../src/cli/context.js';
import { allCommands } from '../../src/cli/help.js';
import { createProgram } from '../../src/cli/program.js';
import * as library from '../../src/index.js';
import { flagOf, rowsOf, TABLES } from '../../src/options/table.js';
import { Forge, someFiles } from '../support/forge.js';
import { listing } from '../support/inspect.js';
import { writeTree } from '../support/ostree.js';
import { noise } from '../support/random.js';
import { cfstore, ROOT } from '../support/run.js';
import { newRepository, scratch } from '../support/scratch.js';
import { listening } from '../support/serve.js';

const FUNCTIONS = { ...library };
const REPO = Symbol('the repository');
/** By table: the function, its arguments, and the command. */
const OPERATIONS = {
  addRemote: ['addRemote', [REPO, 'a', '/a'], 'remote add a /a'],
  applyDelta: ['applyDelta', [REPO, '/a'], 'apply-delta /a'],
  boot: ['status', [REPO], 'status'],
  checkout: ['checkout', [REPO, 'a', '/a'], 'checkout a /a'],
  commit: ['commitDirectory', [REPO, '/a'], 'commit /a --ref a'],
  commitTarball: ['commitTarball', [REPO, '/a'], 'commit /a --ref a'],
  deploy: ['deploy', [REPO, 'a'], 'deploy a'],
  directoryImage: ['imageFromDirectory', ['/a'], 'mkimage /a'],
  dump: ['imageFromDump', [Buffer.alloc(0)], 'mkimage /a'],
  fsck: ['fsck', [REPO], 'fsck'],
  gc: ['gc', [REPO], 'gc'],
  generateDelta: ['generateDelta', [REPO], 'delta generate --to a'],
  image: ['getImage', [REPO, 'a'], 'image a'],
  importKeys: ['importRemoteKeys', [REPO, 'a'], 'remote import-key a'],
  init: ['initRepository', ['/proc/a'], 'init'],
  inspect: ['listDeltas', [REPO, '/a'], 'delta list /a'],
  list: ['listFiles', [REPO, 'a'], 'ls a'],
  listRemoteRefs: ['listRemoteRefs', [REPO, '/a'], 'remote refs /a'],
  log: ['log', [REPO, 'a'], 'log a'],
  metadata: ['readCommitMetadata', [REPO, 'a', 'a'], 'show a'],
  mount: ['mount', [REPO, 'a', '/a'], 'mount a /a'],
  operation: ['listRefs', [REPO], 'refs'],
  promote: ['promote', ['/proc/a', 'a', 'b'], 'promote /proc/a a b'],
  publish: ['publish', [REPO, '/proc/a', ['a']], 'publish /proc/a a'],
  pull: ['pull', [REPO, '/a', ['a']], 'pull /a a'],
  repair: ['repair', [REPO], 'fsck --repair'],
  setUrl: ['setRemoteUrl', [REPO, 'a', '/a'], 'remote set-url a /a'],
  unmount: ['unmount', ['/a'], 'umount /a'],
};

/** By kind: values that a program may give, and words that a person may type. */
const NOT_NUMBERS = ['', 'many', Number.NaN, true];
const BAD = {
  flag: [['no'], []],
  switch: [[0, '', 'false'], []],
  integer: [
    [...NOT_NUMBERS, -2, 1.5, Infinity],
    ['', 'many', '-2', '1.5', '1e3'],
  ],
  limit: [
    [...NOT_NUMBERS, -1],
    ['', 'many', '-1', '1.5'],
  ],
  seconds: [NOT_NUMBERS, ['', 'soon', '-1', '5 fortnights']],
  hours: [
    [...NOT_NUMBERS, -1],
    ['', 'soon', '-1'],
  ],
  rate: [
    [...NOT_NUMBERS, 0, -1],
    ['', '0', '5kB/h'],
  ],
  time: [
    [...NOT_NUMBERS, -1, 1.5, new Date()],
    ['', '1769860800', '@1.5', '2026-02-30'],
  ],
  size: [
    [...NOT_NUMBERS, 0, -1, '50%'],
    ['', '0', '-1', 'lots', '50%'],
  ],
  reserve: [
    ['', -1, 'lots', '100%', Number.NaN],
    ['', '-1', 'lots', '100%'],
  ],
  text: [[5], []],
  name: [['', 5], ['']],
  path: [['', 5, new URL('https://example.org')], ['']],
  parent: [['', 5], ['']],
  key: [['', 5], ['']],
  pair: [
    ['a=b', ['', 'b'], ['a', 5], ['a']],
    ['', 'a', '=b'],
  ],
  signer: [[{ publicKey: 'a' }, { publicKey: 'a', command: '' }, { command: 'a' }], []],
  deltaEnds: [[{ from: 'a' }, { to: '' }, { to: 'a', from: 5 }], []],
  signal: [[true, new AbortController()], []],
  listener: [[true], []],
};

function badValuesOf({ kind, min, max, many, emptyIsAbsent, required }) {
  const [values, words] =
    typeof kind === 'string'
      ? BAD[kind]
      : [
          ['', 'other', 7],
          ['', 'other', '7'],
        ];
  const outside = [min > 0 ? 0 : [], max === undefined ? [] : max + 1].flat();
  const all = [
    ...values.filter((value) => value !== '' || !emptyIsAbsent),
    ...outside,
    {},
    ...(required ? [undefined] : []),
  ];
  return [many ? all.map((value) => [value]) : all, [...words, ...outside.map(String)]];
}

/** Parses a command line in this process. If the door lets it through, the action fails for want of a repository. */
function parse(words) {
  const program = createProgram(new Context(new AbortController().signal));
  return program.parseAsync(['--repo', '/proc/none', ...words], { from: 'user' });
}

test('every table that a function has is tried here', () => {
  const named = readFileSync(`${ROOT}src/api/functions.ts`, 'utf8').matchAll(/\],\s+'(\w+)',?\s*\)/g);
  expect([...new Set(['operation', ...Array.from(named, ([, name]) => name)])].sort()).toEqual(
    [...Object.keys(OPERATIONS), 'none'].sort(),
  );
});

test.for(Object.entries(OPERATIONS))('both doors refuse the bad values of %s', async ([table, [name, args, line]]) => {
  const repository = await newRepository();
  const [before, rows] = [listing(repository.path), rowsOf(table)];
  const needed = Object.fromEntries(Object.keys(rows).flatMap((key) => (rows[key].required ? [[key, 'a']] : [])));
  const call = async (options) =>
    FUNCTIONS[name](...args.map((arg) => (arg === REPO ? repository : arg)), { ...needed, ...options });
  const unlisted = (TABLES[table].includesUnlisted ?? []).flatMap((other) => Object.keys(rowsOf(other)));
  const refusal = (words) => ({ code: 'USAGE', message: expect.stringContaining(words) });

  for (const [key, row] of Object.entries(rows)) {
    const [values, words] = badValuesOf(row);
    for (const value of values)
      await expect(call({ [key]: value }), `${key}: ${inspect(value)}`).rejects.toMatchObject(
        refusal(`the option ${key} of ${name} must be`),
      );
    const isListed = row.help && (key === 'lockTimeout' || !unlisted.includes(key));
    for (const word of isListed ? words : []) {
      const flag = flagOf(key, row);
      await expect(parse([...line.split(' '), `${flag}=${word}`]), `${flag}=${word}`).rejects.toMatchObject(
        refusal(`${flag} must be`),
      );
    }
    for (const other of row.conflicts ?? []) {
      const sample = ({ kind, many }) =>
        ({ flag: true, switch: false, signer: [{ publicKey: 'a', command: 'a' }] })[kind] ?? (many ? ['a'] : 'a');
      const typed = (one) => flagOf(one, rows[one]) + (['flag', 'switch'].includes(rows[one].kind) ? '' : '=a');
      await expect(call({ [key]: sample(row), [other]: sample(rows[other]) })).rejects.toMatchObject(
        refusal(`cannot go with \`${other}`),
      );
      if (!unlisted.includes(other))
        await expect(parse([...line.split(' '), typed(key), typed(other)])).rejects.toMatchObject(
          refusal('cannot go with --'),
        );
    }
  }

  for (const at of args.keys()) {
    if (Buffer.isBuffer(args[at])) continue;
    const isPlace = typeof args[at] === 'string' && args[at].startsWith('/');
    for (const value of isPlace ? ['', {}] : [{}]) {
      const given = args.map((arg, index) => (index === at ? value : arg === REPO ? repository : arg));
      await expect(
        (async () => FUNCTIONS[name](...given, needed))(),
        `argument ${at}: ${inspect(value)}`,
      ).rejects.toMatchObject({ code: 'USAGE' });
    }
  }
  if (/ \//.test(line))
    await expect(parse(line.split(' ').map((word) => (word.startsWith('/') ? '' : word)))).rejects.toMatchObject(
      refusal('must not be empty'),
    );
  expect(listing(repository.path)).toEqual(before);
});

test('odd values that do no harm go on working', async () => {
  const [forge, repository] = [new Forge(), await newRepository()];
  forge.commit('os', someFiles('f', 1));
  const limits = { concurrency: 2.5, retries: Infinity, timeout: Infinity, lockTimeout: -1 };
  await library.pull(repository, forge.path, ['os'], {
    ...limits,
    proxy: '',
    contentUrl: '',
    clientCert: '',
    gpgKey: [],
    subpath: [],
  });
  const tree = writeTree({ a: 'a' });
  await library.commitDirectory(repository, Buffer.from(tree), {
    ref: 'os',
    subject: '',
    collectionId: '',
    metadata: [['a', '']],
    ownerUid: '0',
  });
  expect((await library.log(repository, 'os', { maxCount: Infinity })).commits).toHaveLength(2);
  expect((await library.checkout(repository, 'os', join(scratch(), 'out'), { subpath: '' })).files).toBe(1);
  expect((await cfstore(repository, 'ls', 'os', '')).stdout).toBe('/\n/a\n');
});

test('an empty value leaves what a remote demands as it is', async () => {
  const repository = await newRepository();
  const options = { verify: false, proxy: 'http://127.0.0.1:1', retries: 0 };
  await library.addRemote(repository, 'r', 'http://127.0.0.1:2', options);
  await expect(library.pull(repository, 'r', ['os'], { proxy: '', retries: 0 })).rejects.toThrow(
    /proxy.*127.0.0.1:1\b/,
  );
});

test("outside a command to run, the library's messages name only flags that it can turn into options", () => {
  const known = new Set([
    '--repo',
    ...Object.keys(TABLES).flatMap((name) =>
      Object.entries(rowsOf(name)).flatMap(([key, row]) => [flagOf(key, row), flagOf(key, { kind: 'flag' })]),
    ),
  ]);
  const ours = new Set(
    allCommands(createProgram(new Context())).flatMap(({ options }) => options.map(({ long }) => long)),
  );
  const files = readdirSync(`${ROOT}src`, { recursive: true }).filter((path) =>
    /^(?!cli|options|boot\/units).*\.ts$/.test(path),
  );
  const strays = files.flatMap((path) => {
    const code = readFileSync(`${ROOT}src/${path}`, 'utf8').replace(/\/\*.*?\*\/|^ *\/\/[^\n]*|"[^"\n]*"/gms, '');
    const flags = code.match(/(?<= )--[a-z][a-z\d-]+/g) ?? [];
    return flags.filter((flag) => ours.has(flag) && !known.has(flag)).map((flag) => `${path} ${flag}`);
  });
  expect(strays).toEqual([]);
});

const SEED = noise('secret key', 32);
const privateKey = createPrivateKey({
  key: Buffer.concat([Buffer.from('302e020100300506032b657004220420', 'hex'), SEED]),
  format: 'der',
  type: 'pkcs8',
});
const [PEM, { x }] = [privateKey.export({ type: 'pkcs8', format: 'pem' }), privateKey.export({ format: 'jwk' })];
const BASE64 = Buffer.concat([SEED, Buffer.from(x, 'base64url')]).toString('base64');
const expectNoSecret = (text) => {
  for (const secret of [BASE64.slice(4, 24), PEM.split('\n')[1].slice(30, 50), SEED.toString('hex').slice(4, 24)])
    expect(text).not.toContain(secret);
};

test('a secret key, however mangled, is in no error about any option for keys', async () => {
  const repository = await newRepository();
  await library.commitDirectory(repository, writeTree({ a: 'a' }), { ref: 'os' });
  const whole = [BASE64, SEED.toString('base64'), SEED.toString('hex'), PEM];
  const mangled = whole.flatMap((key) => [
    key,
    `"${key}"`,
    `'${key.slice(0, -3)}`,
    ` ${key}\r`,
    key.replaceAll('\n', '\\n'),
    key.replaceAll('\n', ' '),
  ]);
  let refused = 0;
  for (const key of mangled) {
    const { options, warnings } = listening();
    const calls = [
      ...['gpgKey', 'ed25519Key', 'spkiKey', 'revokedKey'].map(
        (name) => () => library.pull(repository, '/a', ['a'], { ...options, [name]: key }),
      ),
      ...['ed25519Sign', 'gpgSecretKey'].map(
        (name) => () => library.publish(repository, scratch(), ['os'], { ...options, dryRun: true, [name]: key }),
      ),
    ];
    for (const call of calls)
      expectNoSecret(
        inspect(
          await call().then(
            () => '',
            (error) => refused++ >= 0 && error,
          ),
          { depth: 9 },
        ),
      );
    expectNoSecret(warnings.join());
  }
  expect(refused).toBeGreaterThan(100);
});

test('nor is one that was typed in the wrong place, with a stack trace or as JSON', async () => {
  const repository = await newRepository();
  await library.commitDirectory(repository, writeTree({ a: 'a' }), { ref: 'os' });
  const lines = [
    'publish /proc/a os KEY',
    'publish /proc/a os --ed25519-sing=KEY',
    'publish /proc/a os --keep KEY',
    'publish /proc/a os --gpg-sign KEY',
    'apply-delta KEY',
    '--progress KEY refs',
  ];
  for (const key of [BASE64, PEM])
    for (const line of lines) {
      const { status, stdout, stderr } = await cfstore(
        repository,
        '-v',
        '--json',
        ...line.split(' ').map((word) => word.replace('KEY', key)),
      );
      expect(status, line).not.toBe(0);
      expectNoSecret(stdout + stderr);
    }
  expectNoSecret(inspect(await library.applyDelta(repository, BASE64).catch((error) => error), { depth: 9 }));
});

test.for([
  'mount http://u:SECRET@host/ /a',
  'http://u:SECRET@host/',
  'pull -HAuthorization:SECRET a b',
  'pull --header_Authorization:_SECRET a b',
])('nor is a password or a header: %s', async (line) => {
  const { stdout, stderr } = await cfstore(
    await newRepository(),
    '--json',
    ...line.split(' ').map((word) => word.replaceAll('_', ' ')),
  );
  expect(stderr).toMatch(/^cfstore: /);
  expect(stdout + stderr).not.toContain('SECRET');
});

test('a time in milliseconds is refused, and any other that is yet to come gets a warning', async () => {
  const [repository, tree, site] = [await newRepository(), writeTree({ a: 'a' }), scratch()];
  const { options, warnings } = listening({ ref: 'os' });
  await expect(library.commitDirectory(repository, tree, { ...options, timestamp: 1_769_860_800_123 })).rejects.toThrow(
    /in milliseconds.*1769860800\./,
  );
  await library.commitDirectory(repository, tree, {
    ...options,
    timestamp: Math.round(Date.now() / 1000) + 400 * 86_400,
  });
  await library.publish(repository, site, ['os'], { onEvent: options.onEvent });
  expect(warnings).toEqual([
    expect.stringMatching(/^the commit is dated/),
    expect.stringMatching(/^the new commit of "os" is dated.*downgrade/),
  ]);

  const forge = new Forge();
  forge.commit('os', {}, { timestamp: 1_769_860_800_123n });
  await library.pull(repository, forge.path, ['os']);
  await expect(library.publish(repository, site, ['os'])).rejects.toThrow(/is dated \+058054.*allowLockout/);
});
