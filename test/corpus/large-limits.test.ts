/* Input as large as docs/limits.md allows is really taken. These need 24 GB of memory and 20 GB of disk. */
import { execFileSync } from 'node:child_process';
import { createHash, generateKeyPairSync, sign as signWith } from 'node:crypto';
import { appendFileSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { expect, test, vi } from 'vitest';
import { writeOutput } from '../../src/cli/files.js';
import { BAG_VERSION, BAGS_KEY, bagListPath, bagPath, encodeBag, encodeBagList } from '../../src/formats/bags.js';
import { encodeSignedSuperblock, encodeSuperblock } from '../../src/formats/delta/superblock.js';
import * as gv from '../../src/formats/gvariant/codecs.js';
import { checksumOf } from '../../src/formats/ids.js';
import { MiB } from '../../src/formats/limits.js';
import { encodeHashedHeader } from '../../src/formats/ostree/file.js';
import { summaryCodec } from '../../src/formats/ostree/summary.js';
import { Forge } from '../support/forge.js';
import { partBody } from '../support/forge-delta.js';
import { needs } from '../support/needs.js';
import { noise } from '../support/random.js';
import { cfstore } from '../support/run.js';
import { newRepository, scratch } from '../support/scratch.js';
import { serveWithNginx } from '../support/serve.js';

vi.setConfig({ testTimeout: 900_000 });

const numbered = (count, make) => Array.from({ length: count }, (_, index) => make(index));
const nameOf = (index, length = 8) => String(index).padStart(length, '0');

function* piecesOf(bytes) {
  for (let at = 0; at < bytes.length; at += 256 * MiB) yield bytes.subarray(at, at + 256 * MiB);
}

function sha256(...parts) {
  const hash = createHash('sha256');
  for (const part of parts) for (const piece of piecesOf(part)) hash.update(piece);
  return hash.digest('hex');
}

/** The JSON of a command that must succeed with no warning. */
async function succeed(repository, ...args) {
  // A process that holds gigabytes of garbage cannot fork.
  globalThis.gc();
  await setTimeout(500);
  const { status, stdout, stderr } = await cfstore(repository, '--json', '-q', ...args);
  expect({ status, stderr }, stdout.slice(0, 500)).toEqual({ status: 0, stderr: '' });
  return JSON.parse(stdout);
}

function expectJustUnder(path, limit, share = 0.98) {
  expect(statSync(path).size / limit).toSatisfy((part) => part >= share && part <= 1);
}

/** Pulls `os`, and reads a file of it that holds "leaf". */
async function pullAndRead(source, path) {
  const repository = await newRepository();
  const [target] = (await succeed(repository, 'pull', '--no-verify', source, 'os')).targets;
  expect((await cfstore(repository, 'cat', 'os', path)).stdout).toBe('leaf');
  expect((await succeed(repository, 'fsck')).problems).toEqual([]);
  return { repository, target };
}

function writeSummary(forge, refs, commit, metadata = []) {
  const head = { size: 1n, commit, metadata: Buffer.alloc(0) };
  forge.write('summary', gv.encode(summaryCodec, { refs: refs.map((name) => ({ name, head })), metadata }));
}

test('10 million entries', async () => {
  const forge = new Forge();
  const leaf = forge.file('leaf');
  const shared = forge.dirtree(numbered(3999, (index) => [nameOf(index), leaf]));
  const directories = numbered(2500, (index) => [nameOf(index), shared]);
  forge.commit('os', forge.dirtree([], directories));
  await pullAndRead(forge.path, `/${nameOf(2499)}/${nameOf(3998)}`);
});

test('a commit, a dirtree and a summary of 128 MiB each', async (context) => {
  needs(context, 'nginx');
  const forge = new Forge();
  const leaf = forge.file('leaf');
  const root = forge.dirtree(numbered(2_910_000, (index) => [nameOf(index), leaf]));
  const commit = forge.commit('os', root, { body: 'x'.repeat(127 * MiB) });
  writeSummary(forge, [...numbered(980_000, (index) => `a/${nameOf(index, 75)}`), 'os'], commit);
  for (const path of [forge.pathOf(root, 'dirtree'), forge.pathOf(commit, 'commit'), join(forge.path, 'summary')])
    expectJustUnder(path, 128 * MiB, 0.95);
  await pullAndRead((await serveWithNginx(forge.path)).url, `/${nameOf(2_909_999)}`);
});

test('1 GiB of metadata', async () => {
  const forge = new Forge();
  const leaf = forge.file('leaf');
  const listing = (first) => numbered(450_000, (index) => [nameOf(first + index, 255), leaf]);
  const directories = numbered(8, (index) => [nameOf(index), forge.dirtree(listing(index))]);
  for (const [, id] of directories) expectJustUnder(forge.pathOf(id, 'dirtree'), 128 * MiB);
  forge.commit('os', forge.dirtree([], directories));
  await pullAndRead(forge.path, `/${nameOf(7)}/${nameOf(450_006, 255)}`);
});

test('an image of 1 GiB', async () => {
  const forge = new Forge();
  const leaf = forge.file('leaf');
  const shared = forge.dirtree(numbered(1950, (index) => [nameOf(index, 255), leaf]));
  const directories = numbered(2000, (index) => [nameOf(index), shared]);
  forge.commit('os', forge.dirtree([], directories));
  const { repository, target } = await pullAndRead(forge.path, `/${nameOf(1999)}/${nameOf(1949, 255)}`);
  expectJustUnder(join(repository.path, 'images', target.image), 1024 * MiB);
});

test('a dump of 1 GiB', async (context) => {
  needs(context, 'fsck.erofs');
  const [dump, image] = [join(scratch(), 'dump'), join(scratch(), 'image')];
  appendFileSync(dump, '/ 0 40755 2 0 0 0 0.0 - - -\n');
  for (let directory = 0; directory < 2830; directory++) {
    const lines = numbered(1000, (index) => {
      const digest = checksumOf(Buffer.from(`${directory} ${index}`));
      const object = `${digest.slice(0, 2)}/${digest.slice(2)}`;
      return `/${nameOf(directory, 200)}/${nameOf(index, 16)} 5000 100644 1 0 0 0 0.0 ${object} - ${digest}\n`;
    });
    appendFileSync(dump, `/${nameOf(directory, 200)} 0 40755 2 0 0 0 0.0 - - -\n${lines.join('')}`);
  }
  expectJustUnder(dump, 1024 * MiB);
  await succeed(null, 'mkimage', '--from-dump', dump, '-o', image);
  execFileSync('fsck.erofs', [image]);
});

/** Writes a single-file delta of one file of zeros. `pack` makes the part, and `sign` what is written. */
async function deltaOfZeros(size, { pack = (body) => [Buffer.from([0]), body], sign = (plain) => plain }) {
  const [forge, content] = [new Forge(), Buffer.alloc(size)];
  const file = sha256(encodeHashedHeader({ size, uid: 0, gid: 0, mode: 0o100644, target: '', xattrs: [] }), content);
  const root = forge.dirtree([['disk', file]]);
  const to = forge.commit(null, root);
  const read = (id, type) => readFileSync(forge.pathOf(id, type));
  const [tree, meta, commit] = [read(root, 'dirtree'), read(forge.meta, 'dirmeta'), read(to, 'commit')];
  const directories = partBody(Buffer.concat([tree, meta]), ['S', tree.length, 0, 'S', meta.length, tree.length]);
  const partOf = (index, pieces, objects) => {
    const inline = Buffer.concat(pieces);
    return { index, inline, objects, checksum: sha256(inline), size: inline.length, contentSize: size };
  };
  const parts = [
    partOf(
      0,
      [Buffer.from([0]), directories],
      [
        { id: root, type: 'dirtree' },
        { id: forge.meta, type: 'dirmeta' },
      ],
    ),
    partOf(1, pack(partBody(content, ['S', 0, 0, size, 0])), [{ id: file, type: 'file' }]),
  ];
  const plain = encodeSuperblock({ from: null, to, timestamp: 0, commit, commitMeta: null, parts, fallbacks: [] });
  return saved(await sign(plain));
}

function saved(bytes) {
  const path = join(scratch(), 'file');
  writeOutput(path, bytes);
  return path;
}

function packWithXz(body) {
  return [Buffer.from('x'), execFileSync('xz', ['-0', '-T1', '--stdout', saved(body)], { maxBuffer: 2 ** 30 })];
}

test.for([
  ['xz', { pack: packWithXz }],
  ['uncompressed', {}],
])('a single-file delta with a part of 4,000 MiB (%s)', async ([, options], context) => {
  needs(context, 'xz');
  const [repository, size] = [await newRepository(), 3999 * MiB];
  await succeed(repository, 'apply-delta', '--no-verify', '--as', 'os', await deltaOfZeros(size, options));
  expect((await succeed(repository, 'ls', 'os', '/disk')).entries).toMatchObject([{ size }]);
});

test('a signed single-file delta of 2,000 MiB, but no more', async () => {
  const { publicKey, privateKey } = generateKeyPairSync('ed25519');
  const key = saved(Buffer.from(Buffer.from(publicKey.export({ format: 'jwk' }).x, 'base64url').toString('base64')));
  const sign = (plain) =>
    encodeSignedSuperblock(plain, [
      gv.entryOf('ostree.sign.ed25519', gv.array(gv.bytes), [signWith(null, plain, privateKey)]),
    ]);
  const apply = async (size) => [
    await newRepository(),
    'apply-delta',
    '--as=os',
    '--ed25519-key',
    key,
    await deltaOfZeros(size, { sign }),
  ];
  expect((await succeed(...(await apply(1999 * MiB)))).targets[0].signers.length).toBe(1);
  expect((await cfstore(...(await apply(2000 * MiB)))).stderr).toMatch(/larger than the limit of 2000 MiB/);
});

test('100,000 bags for one commit', async (context) => {
  needs(context, 'nginx');
  const forge = new Forge();
  const files = numbered(100_000, (index) => [nameOf(index), forge.file(index === 0 ? 'leaf' : nameOf(index))]);
  const commit = forge.commit('os', forge.dirtree(files));
  const bags = files.map(([, id]) => {
    const bag = encodeBag([{ id, bytes: readFileSync(forge.pathOf(id)), contentSize: 8 }]);
    forge.write(bagPath(checksumOf(bag)), bag);
    return { id: checksumOf(bag), kind: 'files', size: bag.length, count: 1, used: Buffer.from([1]) };
  });
  forge.write(bagListPath(commit), encodeBagList(bags));
  writeSummary(forge, ['os'], commit, [gv.entryOf(BAGS_KEY, gv.uint32be, BAG_VERSION)]);
  const nginx = await serveWithNginx(forge.path);
  const { target } = await pullAndRead(nginx.url, `/${nameOf(0)}`);
  expect(target.fetched.files).toBe(100_000);
});

test.each([
  ['bsdiff', 128],
  ['copied ranges', 1024],
])('a delta is compiled with %s for a file of %i MiB', async (_, mebibytes) => {
  const [forge, publisher, client] = [new Forge(), await newRepository(), await newRepository()];
  const content = Buffer.concat(numbered(mebibytes, (index) => Buffer.concat([noise(index, MiB / 16)], MiB)));
  forge.commit('old', { disk: content });
  content.write('an edit', content.length / 2);
  const commit = forge.commit('new', { disk: content });
  await succeed(publisher, 'pull', forge.path, 'old', 'new');
  await succeed(client, 'pull', forge.path, 'old');
  const delta = join(scratch(), 'delta');
  await succeed(publisher, 'delta', 'generate', '--from', 'old', '--to', 'new', '-o', delta);
  expect(statSync(delta).size).toBeLessThan(MiB);
  expect((await succeed(client, 'apply-delta', '--no-verify', delta)).targets).toMatchObject([{ commit }]);
});
