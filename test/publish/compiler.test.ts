import { generateKeyPairSync } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { bspatch } from '../../src/formats/delta/bspatch.js';
import { applyDelta, generateDelta, showDelta } from '../../src/index.js';
import { makeBspatch, matchBlocks } from '../../src/native/differ.js';
import { compileDelta } from '../../src/publish/delta/compile.js';
import { pairWith } from '../../src/publish/delta/pairing.js';
import { smallestRecipe } from '../../src/publish/delta/recipes.js';
import { storeReader } from '../../src/publish/readers.js';
import { loadCommit } from '../../src/store/commits.js';
import { within } from '../support/cgroup.js';
import { needs } from '../support/needs.js';
import { ostreeRepository, variedTree, writeTree } from '../support/ostree.js';
import { edited, publisher } from '../support/publisher.js';
import { noise } from '../support/random.js';
import { cfstore, MAIN, start } from '../support/run.js';
import { newRepository, scratch } from '../support/scratch.js';

const base = noise('base', 200_000);

test('for any two files, the patch makes the new one and the matches are true', async () => {
  const piece = fc.oneof(
    fc.tuple(fc.nat(3000), fc.nat(900)).map(([at, length]) => base.subarray(at, at + length)),
    fc
      .tuple(fc.nat(3000), fc.nat(2500), fc.nat(9))
      .map(([at, length, version]) => edited(base.subarray(at, at + length), version)),
    fc.tuple(fc.nat(2), fc.nat(300)).map(([byte, length]) => Buffer.alloc(length, byte)),
    fc.uint8Array(),
  );
  const file = fc.array(piece, { maxLength: 12 }).map((pieces) => Buffer.concat(pieces));
  const property = fc.asyncProperty(file, file, async (old, current) => {
    const pieces = bspatch(old, await makeBspatch(old, current), current.length, Buffer.alloc(current.length + 1));
    expect(Buffer.concat([...pieces]).equals(current)).toBe(true);
    let covered = 0;
    for (const { at, from, length } of await matchBlocks(old, current)) {
      expect(at).toBeGreaterThanOrEqual(covered);
      expect(current.subarray(at, at + length).toString('hex')).toBe(old.subarray(from, from + length).toString('hex'));
      covered = at + length;
    }
    expect(covered).toBeLessThanOrEqual(current.length);
  });
  await fc.assert(property, { numRuns: 1500 });
});

test.each([
  ['rollsum', Buffer.concat([base.subarray(50_000), Buffer.from('inserted'), base.subarray(0, 50_000)])],
  ['bsdiff', base.map((byte, position) => (position % 40 === 0 ? byte + 1 : byte))],
  ['splice', noise('unlike', 200_000)],
])('%s is chosen where it is the smallest', async (kind, content) => {
  expect((await smallestRecipe('id', base, content)).kind).toBe(kind);
});

test('files pair by path, then across versions, then by name and size', () => {
  const old = Object.entries({
    '/etc/a': 5,
    '/lib/libfoo.so.1.2': 1000,
    '/x/1.0/data': 10,
    '/x/1.0/more/data': 900,
    '/old/tool': 100,
    '/other/tool': 900,
  });
  const find = pairWith(old.map(([path, size]) => ({ id: path, path, size })));
  const pairs = Object.entries({
    '/etc/a': 9000,
    '/lib/libfoo.so.1.10.3': 1100,
    '/x/1.1/data': 20,
    '/new/tool': 800,
    '/usr/libfoo.so.2': 900,
    '/far/tool': 5000,
    '/none': 5,
  });
  expect(pairs.map(([path, size]) => find({ path, size }))).toEqual([
    '/etc/a',
    '/lib/libfoo.so.1.2',
    '/x/1.0/data',
    '/other/tool',
    '/lib/libfoo.so.1.2',
    undefined,
    undefined,
  ]);
});

test('an offline delta is applied by cfstore and by ostree, and pairs a renamed library', async (context) => {
  needs(context, 'root', 'ostree', 'setfattr');
  const { repository, commit } = await publisher();
  const tree = writeTree({ 'lib/libfoo.so.1.2': base, moved: base.toReversed() }, variedTree({ privileged: true }));
  const first = await commit('os', tree);
  writeTree(
    {
      'lib/libfoo.so.1.3': edited(base, 1),
      moved: Buffer.concat([Buffer.from('start'), base.toReversed()]),
      'bin/tool': edited(noise('tool', 9000), 2),
    },
    tree,
  );
  const second = await commit('os', tree);

  const [client, peer, path] = [await newRepository(), ostreeRepository('bare'), join(scratch(), 'delta')];
  for (const [from, to] of [
    [undefined, first],
    ['os^', second],
  ]) {
    const { bytes } = await generateDelta(repository, { from, to: to.commit });
    expect((await generateDelta(repository, { from, to: to.commit })).bytes.equals(bytes)).toBe(true);
    writeFileSync(path, bytes);
    expect((await applyDelta(client, path, { as: 'os' })).targets[0].image).toBe(to.image);
    peer.ostree('static-delta', 'apply-offline', path);
  }
  expect(readFileSync(path).length).toBeLessThan(3000);
  expect(peer.ostree('fsck')).not.toMatch(/partial/i);
  expect(peer.ostree('cat', second.commit, '/names/a b')).toBe('a b'.repeat(40));
});

test('"delta generate" signs the superblock and the commit', async () => {
  const [{ repository, commit }, folder] = [await publisher(), scratch()];
  await commit('os', { a: base });
  const { publicKey, privateKey } = generateKeyPairSync('ed25519');
  const [d, x] = ['d', 'x'].map((part) => Buffer.from(privateKey.export({ format: 'jwk' })[part], 'base64url'));
  writeTree(
    {
      secret: `\ufeff${Buffer.concat([d, x]).toString('base64')}\r\n`,
      public: publicKey.export({ format: 'pem', type: 'spki' }),
    },
    folder,
  );
  const path = join(folder, 'delta');
  expect(
    (await cfstore(repository, 'delta', 'generate', '--to=os', '-o', path, '--ed25519-sign', join(folder, 'public')))
      .stderr,
  ).toMatch(/not an ed25519 secret key/);
  await cfstore(repository, 'delta', 'generate', '--to=os', '-o', path, '--ed25519-sign', join(folder, 'secret'));
  expect((await showDelta(null, path)).signedWith).toEqual(['ed25519']);
  const client = await newRepository();
  expect((await applyDelta(client, path, { ed25519Key: [join(folder, 'public')] })).targets[0].signers.length).toBe(1);
  expect(
    JSON.parse((await cfstore(client, '--json', 'show', (await showDelta(null, path)).to)).stdout).signatures,
  ).toEqual(['ed25519']);
});

test('a delta that would make a wrong file is never returned', async () => {
  const { repository, commit } = await publisher();
  const trees = [await commit('os', { a: base }), await commit('os', { a: edited(base, 1) })].map((made) =>
    loadCommit(repository, made.commit),
  );
  const reader = storeReader(repository, trees);
  let reads = 0;
  // The first read is of the new file, from which the patch is made.
  const faulty = { ...reader, content: async (id) => (reads++ === 0 ? edited(base, 2) : reader.content(id)) };
  const job = { from: trees[0], to: trees[1], reader: faulty, commitMeta: null, allowFallbacks: true, subject: '' };
  await expect(compileDelta(job, {})).rejects.toThrow(/makes object \w+ wrongly/);
});

test('in a small cgroup it makes smaller parts, which libostree applies', async (context) => {
  needs(context, 'root', 'ostree');
  const { repository, commit } = await publisher();
  // With all its memory, xz would take 280 MiB for the one part that these make.
  const programs = (version) =>
    Object.fromEntries(
      [1, 2, 3, 4, 5, 6].map((seed) => [seed, Buffer.alloc(4 * 2 ** 20, edited(noise(seed, 50_000), version))]),
    );
  const [first, second] = [(await commit('os', programs(1))).commit, (await commit('os', programs(2))).commit];
  const peer = ostreeRepository('bare');
  for (const ends of [
    ['--to', first],
    ['--from', first, '--to', second],
  ]) {
    const file = join(scratch(), 'delta');
    const command = [process.execPath, MAIN, '--repo', repository.path, 'delta', 'generate', ...ends, '-o', file];
    expect(await within(192, command, ([program, ...args]) => start(program, args).done)).toMatchObject({ status: 0 });
    expect((await showDelta(repository, file)).parts).toHaveLength(6);
    peer.ostree('static-delta', 'apply-offline', file);
  }
  peer.ostree('fsck');
  expect(peer.ostree('ls', second).split('\n')).toHaveLength(7);
});

test('a file that cannot be packed in the memory is left to be fetched singly, or else refused with the figure', async () => {
  const { repository, commit } = await publisher();
  const made = await commit('os', { large: Buffer.alloc(12 * 2 ** 20, base), small: 'a' });
  const to = loadCommit(repository, made.commit);
  const job = {
    from: null,
    to,
    reader: storeReader(repository, [to]),
    commitMeta: null,
    allowFallbacks: true,
    label: 'os',
  };
  expect((await compileDelta(job, { memory: '160MiB' })).superblock.fallbacks).toHaveLength(1);
  await expect(generateDelta(repository, { to: 'os', memory: '160MiB' })).rejects.toMatchObject({
    code: 'NO_MEMORY',
    message: expect.stringMatching(/^compiling os needs at least \d+ MiB of memory, and `memory` allows 160 MiB/),
  });
});
