import { execFileSync } from 'node:child_process';
import { chmodSync, existsSync, readFileSync, rmSync, symlinkSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { encodeVarint } from '../../src/formats/bytes.js';
import { deltaDirectory, deltaIndexPath } from '../../src/formats/delta/names.js';
import {
  applyDelta,
  computeVerityDigest,
  fsck,
  listDeltas,
  listRefs,
  openRepository,
  pull,
  showDelta,
} from '../../src/index.js';
import { copyRepository } from '../support/crashing.js';
import { Forge } from '../support/forge.js';
import { partBody, writeDelta } from '../support/forge-delta.js';
import { objectFile, rot } from '../support/inspect.js';
import { needs } from '../support/needs.js';
import { ostreeRepository, writeTree } from '../support/ostree.js';
import { dice, noise } from '../support/random.js';
import { run, startCfstore, until } from '../support/run.js';
import { newRepository, scratch } from '../support/scratch.js';
import { listening, requested, serve } from '../support/serve.js';
import { SIGNED_REF, SIGNED_VERSIONS, unpackSigned } from '../support/signed.js';

const LOOSE = /\.(filez|dirtree|dirmeta)$/;
const PARTS = /^deltas\/.*\/\d+$/;
const [v1, v2] = SIGNED_VERSIONS;

describe("libostree's signed fixture", () => {
  test.each(['sha256', 'sha512'])('served, gives its digests with one fallback each (%s)', async (algorithm) => {
    const [server, repository] = [await serve(join(unpackSigned(), 'repo')), await newRepository({ algorithm })];
    for (const { commit, store } of SIGNED_VERSIONS) {
      const [target] = (
        await pull(repository, server.url, [`${SIGNED_REF}@${commit}`], { verify: false, requireDeltas: true })
      ).targets;
      expect(target).toMatchObject({
        plan: { route: 'delta' },
        image: algorithm === 'sha256' ? store : expect.any(String),
      });
      expect(requested(server, LOOSE).length).toBe(1);
    }
    expect((await fsck(repository)).problems).toEqual([]);
  });

  test.each(['1-to-2.big-endian.delta', '1-to-2.signed.delta'])(
    'offline, scratch-to-1 and %s give its digests',
    async (name) => {
      const [signed, repository] = [unpackSigned(), await newRepository()];
      const apply = async (file) =>
        (await applyDelta(repository, join(signed, 'offline', file), { as: 'os' })).targets[0];
      await expect(apply(name)).rejects.toThrow(`its source commit ${v1.commit} is not stored`);
      expect((await apply('scratch-to-1.delta')).image).toBe(v1.store);
      expect(await apply(name)).toMatchObject({ image: v2.store, previous: v1.commit, changed: true });
      expect((await apply(name)).changed).toBe(false);
      await expect(apply('scratch-to-1.delta')).rejects.toMatchObject({ code: 'DOWNGRADE' });
    },
  );

  test('offline, a folder names the fallback it lacks, and applies once another image has it', async () => {
    const [repo, repository] = [join(unpackSigned(), 'repo'), await newRepository()];
    const folder = join(repo, deltaDirectory({ from: null, to: v1.commit }));
    const [{ id }] = (await showDelta(null, folder)).fallbacks;
    await expect(applyDelta(repository, folder)).rejects.toThrow(`1 fallback object that the repository lacks: ${id}`);
    const forge = new Forge(repo);
    forge.commit('other', forge.dirtree([['large', id]]));
    await pull(repository, repo, ['other']);
    expect((await applyDelta(repository, folder)).targets[0].image).toBe(v1.store);
  });

  test('offline, a damaged part is an error, and the cache is not needed', async () => {
    const [signed, repository] = [unpackSigned(), await newRepository()];
    await applyDelta(repository, join(signed, 'offline/scratch-to-1.delta'), { as: 'os' });
    const path = join(signed, 'offline/1-to-2.big-endian.delta');
    const at = readFileSync(path).indexOf('7zXZ') + 500;
    rot(path, at);
    await expect(applyDelta(repository, path, { as: 'os' })).rejects.toThrow(
      /part 0: its xz data does not decode. Copy the delta again/,
    );
    expect(await listRefs(repository)).toEqual([{ name: 'os', commit: v1.commit }]);
    rot(path, at);
    rmSync(join(repository.path, 'streams/refs/caches'), { recursive: true });
    writeFileSync(join(repository.path, 'streams/refs/caches'), '');
    expect((await applyDelta(repository, path, { as: 'os' })).targets[0].image).toBe(v2.store);
  });

  test('list and show agree with ostree', async (context) => {
    needs(context, 'ostree');
    const repo = join(unpackSigned(), 'repo');
    const { url } = await serve(repo);
    const names = run('ostree', `--repo=${repo}`, 'static-delta', 'list').split('\n').sort();
    for (const source of [url, repo])
      expect((await listDeltas(null, source)).map(({ from, to }) => (from ? `${from}-${to}` : to))).toEqual(names);
    const shown = run('ostree', `--repo=${repo}`, 'static-delta', 'show', names[1]);
    const { parts, size, contentSize } = await showDelta(null, url, names[1]);
    expect(shown).toContain(
      `PartMeta0: nobjects=${parts[0].objects} size=${parts[0].size} usize=${parts[0].contentSize}`,
    );
    expect(shown).toMatch(new RegExp(`Total Size: ${size} .*\nTotal Uncompressed Size: ${contentSize} `));
  });
});

test.for(Array.from({ length: 16 }, (_, index) => index))(
  'random edits give the same image by delta as by objects (%i)',
  async (index, context) => {
    needs(context, 'ostree');
    const seed = `${process.env.SEED ?? 1} ${index}`;
    const roll = dice(seed);
    const content = (name) => noise(`${seed} ${name}`, [0, 30, 100, 3000, 70_000, 1_200_000][roll(6)] + roll(50));
    const files = Object.fromEntries(Array.from({ length: 14 }, (_, n) => [`d${roll(3)}/f${n}.bin`, content(n)]));
    const source = ostreeRepository();
    const tree = writeTree(files);
    const from = source.commit('os', tree);

    for (const [path, bytes] of Object.entries(files)) {
      const at = roll(bytes.length + 1);
      const edits = [
        () => {},
        () => rmSync(join(tree, path)),
        () => chmodSync(join(tree, path), 0o755),
        () => symlinkSync(path, join(tree, `link-${roll(10 ** 6)}`)),
        () => writeTree({ [`new/${path}`]: content(path) }, tree),
        // An insertion suits rollsum, and scattered changes suit bsdiff.
        () => writeTree({ [path]: Buffer.concat([bytes.subarray(0, at), noise(at, 9), bytes.subarray(at)]) }, tree),
        () => writeTree({ [path]: bytes.map((byte, position) => (position % 997 === 5 ? byte + 1 : byte)) }, tree),
      ];
      edits[roll(edits.length)]();
    }
    const to = source.commit('os', tree);
    const choices = [
      '--inline',
      '--disable-bsdiff',
      '--swap-endianness',
      '--max-chunk-size=1',
      `--min-fallback-size=${roll(2)}`,
    ];
    for (const range of [
      ['--empty', `--to=${from}`],
      [`--from=${from}`, `--to=${to}`],
    ]) {
      source.ostree('static-delta', 'generate', ...range, ...choices.filter(() => roll(3) === 0));
    }
    if (roll(2)) source.ostree('summary', '--update');

    const { url } = await serve(source.path);
    const [byDelta, byObjects] = [await newRepository(), await newRepository()];
    for (const commit of [from, to]) {
      const [a] = (await pull(byDelta, url, [`os@${commit}`], { verify: false, requireDeltas: true })).targets;
      const [b] = (await pull(byObjects, url, [`os@${commit}`], { verify: false, deltas: false })).targets;
      expect([a.plan.route, a.commit, a.image]).toEqual(['delta', commit, b.image]);
    }
    expect((await fsck(byDelta)).problems).toEqual([]);
  },
);

test('a delta with no objects, and one whose part is too large for memory, apply', async (context) => {
  needs(context, 'ostree');
  const source = ostreeRepository();
  const tree = writeTree({ large: Buffer.alloc(60 * 2 ** 20, 'pattern') });
  const from = source.commit('os', tree);
  const to = source.commit('os', tree, '--subject=again');
  source.ostree('static-delta', 'generate', '--empty', `--to=${from}`, '--min-fallback-size=0');
  source.ostree('static-delta', 'generate', `--from=${from}`, `--to=${to}`);
  const repository = await newRepository();
  for (const commit of [from, to]) await pull(repository, source.path, [`os@${commit}`], { requireDeltas: true });
  expect(await listRefs(repository)).toEqual([{ name: 'os', commit: to }]);
  expect((await fsck(repository)).problems).toEqual([]);
});

describe('a delta never fails a pull that objects could finish', () => {
  const old = (n) => noise(`old ${n}`, 400_000);
  const edited = (n) => old(n).map((byte, position) => (position % 997 === 5 ? byte + 1 : byte));

  /** Version 1 is pulled. Version 2 edits six files and adds a copy of one, in a delta of several parts. */
  async function update(context) {
    needs(context, 'ostree');
    const source = ostreeRepository();
    const version = (content) => Object.fromEntries([0, 1, 2, 3, 4, 5].map((n) => [`lib${n}`, content(n)]));
    const from = source.commit('os', writeTree(version(old)));
    const [server, repository] = [await serve(source.path), await newRepository()];
    await pull(repository, source.path, ['os']);
    const to = source.commit('os', writeTree({ ...version(edited), kept: old(0) }));
    source.ostree('static-delta', 'generate', `--from=${from}`, `--to=${to}`, '--max-chunk-size=1');
    source.ostree('summary', '--update');
    const expected = (await pull(await newRepository(), source.path, ['os'])).targets[0].image;
    const { parts } = await showDelta(null, source.path, `${from}-${to}`);
    expect(parts.length).toBeGreaterThan(1);
    const inDelta = (name) => join(source.path, deltaDirectory({ from, to }), String(name));
    return { source, server, repository, from, to, expected, parts, inDelta, last: parts.length - 1 };
  }

  test.for([
    [
      'a 404 part',
      ({ inDelta, last }) => rmSync(inDelta(last)),
      /part \d: 404 from/,
      ({ parts, last }) => parts[last].objects,
    ],
    [
      'a corrupt part',
      ({ inDelta, last }) => rot(inDelta(last), 99),
      /part \d: it does not match its checksum/,
      ({ parts, last }) => parts[last].objects,
    ],
    [
      'a rotten source file',
      ({ repository }) => rot(objectFile(repository, computeVerityDigest(old(3)))),
      /does not match its checksum/,
      () => 1,
    ],
    [
      'a rotten source file that is kept too',
      ({ repository }) => rot(objectFile(repository, computeVerityDigest(old(0)))),
      /checksum/,
      () => 2,
    ],
    [
      'a missing source file',
      ({ repository }) => rmSync(objectFile(repository, computeVerityDigest(old(3)))),
      /is missing or damaged/,
      () => 1,
    ],
    ['a missing superblock', ({ inDelta }) => rmSync(inDelta('superblock')), /404 from .*superblock/, () => 7],
    [
      'a corrupt superblock',
      ({ inDelta }) => truncateSync(inDelta('superblock'), 99),
      /superblock does not match/,
      () => 7,
    ],
    [
      'an unparsable index',
      ({ source, to }) => writeFileSync(join(source.path, deltaIndexPath(to)), 'nonsense'),
      /delta index/,
      () => 0,
    ],
  ])('%s gives one warning, and only what it concerns is fetched', async ([, harm, cause, singles], context) => {
    const scene = await update(context);
    const { server, repository, from, expected } = scene;
    harm(scene);
    const strict = openRepository(copyRepository(repository));
    await expect(pull(strict, server.url, ['os'], { verify: false, requireDeltas: true })).rejects.toThrow(cause);
    expect(await listRefs(strict)).toEqual([{ name: 'os', commit: from }]);
    requested(server);

    const { options, warnings } = listening();
    expect((await pull(repository, server.url, ['os'], options)).targets[0].image).toBe(expected);
    expect(warnings).toEqual([expect.stringMatching(cause)]);
    expect(requested(server, LOOSE).length).toBe(singles(scene));
    const affected = (await fsck(repository)).problems.flatMap((problem) => problem.affected);
    expect(affected.filter(({ commit }) => commit !== from)).toEqual([]);
  });

  test('a killed pull does not fetch its finished parts again', async (context) => {
    const { server, repository, expected, parts, last } = await update(context);
    server.intercept = (path) => PARTS.test(path) && path.endsWith(`/${last}`);
    const { child, done } = startCfstore(repository, ['pull', '--no-verify', server.url, 'os']);
    const finished = parts.slice(0, -1).reduce((sum, { objects }) => sum + objects, 0);
    const journalLines = () =>
      Number(run('sh', '-c', 'cat "$0"/cfstore/staging/*/journal 2>/dev/null | grep -c . || true', repository.path));
    await until(() => journalLines() >= finished);
    child.kill('SIGKILL');
    await done;

    server.intercept = null;
    requested(server);
    expect((await pull(repository, server.url, ['os'], { verify: false })).targets[0].image).toBe(expected);
    expect(requested(server, /\/\d$|filez$/).map((path) => path.split('/').at(-1))).toEqual([`${last}`]);
  });
});

describe('hand-made parts', () => {
  const xz = (input, ...options) =>
    Buffer.concat([Buffer.from('x'), execFileSync('xz', ['-0', ...options], { input })]);
  const content = noise('content', 40_000);
  const valid = partBody(content, ['S', 0, 0, content.length, 0]);

  /** Rewrites the size in an xz stream's index, as a liar would. */
  function claiming(size, file) {
    const indexStart = file.length - 12 - 4 * (file.readUInt32LE(file.length - 8) + 1);
    const record = Buffer.from([0, 1, 9, ...encodeVarint(size)]);
    const index = Buffer.concat([record], 4 * Math.ceil(record.length / 4) + 4);
    index.writeUInt32LE(crc32(index.subarray(0, -4)), index.length - 4);
    const footer = Buffer.from(file.subarray(-12));
    footer.writeUInt32LE(index.length / 4 - 1, 4);
    return Buffer.concat([file.subarray(0, indexStart), index, footer]);
  }

  test.for([
    ['uncompressed, and larger than libostree can read', () => Buffer.concat([Buffer.from([0]), valid]), null],
    [
      'larger than its usize',
      () => xz(partBody(Buffer.concat([content], 10 ** 6), ['S', 0, 0, content.length, 0])),
      null,
    ],
    ['of an unknown compression', () => Buffer.from('g123'), /unknown kind of compression/],
    ['with an unknown opcode', () => xz(partBody('', ['Z'])), /unknown opcode/],
    ['making other content', () => xz(partBody('other', ['S', 0, 0, 5, 0])), /does not match its checksum/],
    [
      'reading a file that nobody has',
      () => xz(partBody(content, ['o', 0, 0, 5, 'r', 0, 'w', 5, 0, 'c'])),
      /source file \w+… is not stored/,
    ],
    [
      'declaring a file larger than the disk',
      () => xz(partBody('', ['o', 0, 0, 2 ** 52])),
      /larger than the whole part/,
    ],
    ['an honest bomb', () => claiming(2 ** 40, xz(valid)), /larger than the limit of 4000 MiB/],
    ['a lying bomb', () => claiming(100, xz(Buffer.alloc(10 ** 8))), /xz data does not decode/],
    ['wanting the largest dictionary', () => xz(valid, '--lzma2=dict=96MiB,mf=hc3'), null],
    ['wanting a huge dictionary', () => xz(valid, '--lzma2=dict=128MiB,mf=hc3'), /more than the limit of 100 MiB/],
  ])('%s', async ([, makeFile, cause], context) => {
    needs(context, 'xz');
    const [forge, repository] = [new Forge(), await newRepository()];
    const commit = forge.commit('os', { content });
    writeDelta(forge, commit, makeFile(), [forge.file(content)], 200_000);
    const server = await serve(forge.path);
    const { options, warnings } = listening();
    expect((await pull(repository, server.url, ['os'], options)).targets[0].plan.route).toBe('delta');
    expect(warnings).toEqual(cause ? [expect.stringMatching(cause)] : []);
    expect(requested(server, /filez/).length).toBe(cause ? 1 : 0);
    expect((await fsck(repository)).problems).toEqual([]);
  });

  test('a guessed delta that claims more than the disk holds is passed over', async (context) => {
    needs(context, 'xz');
    const forge = new Forge();
    writeDelta(forge, forge.commit('os', { content }), xz(valid), [forge.file(content)], 2 ** 52);
    const { options, warnings } = listening();
    expect(
      (await pull(await newRepository(), (await serve(forge.path)).url, ['os'], options)).targets[0],
    ).toMatchObject({ byDelta: 0, fetched: { files: 1 } });
    expect(warnings).toEqual([expect.stringMatching(/cannot use the delta: it needs/)]);
  });

  test('a delta that leaves objects out is found incomplete', async (context) => {
    needs(context, 'xz');
    const forge = new Forge();
    writeDelta(forge, forge.commit('os', { content }), xz(valid), [forge.file(content)]);
    await expect(pull(await newRepository(), forge.path, ['os'], { requireDeltas: true })).rejects.toThrow(
      /cannot fetch \/ .*the delta does not provide it/,
    );
  });
});

test('what is no delta is refused by name', async () => {
  const [repository, path] = [await newRepository(), join(scratch(), 'file')];
  await expect(applyDelta(repository, path)).rejects.toThrow(/cannot read the delta .*file/);
  for (const text of ['', 'nonsense']) {
    writeFileSync(path, text);
    await expect(applyDelta(repository, path)).rejects.toMatchObject({ code: 'MALFORMED' });
  }
  expect(existsSync(join(repository.path, 'objects'))).toBe(false);
});
