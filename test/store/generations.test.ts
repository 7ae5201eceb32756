import { readdirSync, rmSync, utimesSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import {
  computeVerityDigest,
  diskUsage,
  gc,
  history,
  pull,
  revParse,
  rollback,
  tag,
  untag,
  why,
} from '../../src/index.js';
import { putEntry, putLink, putObject, putStream } from '../support/foreign.js';
import { Forge, someFiles } from '../support/forge.js';
import { objectFile, objectNames } from '../support/inspect.js';
import { noise } from '../support/random.js';
import { cfstore } from '../support/run.js';
import { newRepository } from '../support/scratch.js';
import { listening } from '../support/serve.js';

async function released(count) {
  const [forge, repository, commits] = [new Forge(), await newRepository(), []];
  const release = () =>
    commits.push(forge.commit('os', someFiles(`v${commits.length}-`, 2), { timestamp: BigInt(commits.length + 1) }));
  while (commits.length < count) {
    release();
    await pull(repository, forge.path, ['os']);
  }
  const states = async () =>
    (await history(repository, 'os')).entries.map(({ state, commit }) => `${state} ${commits.indexOf(commit)}`);
  return { forge, repository, commits, release, states };
}

test('a ref remembers its commits, and gc keeps one earlier unless told otherwise', async () => {
  const { forge, repository, commits, states } = await released(4);
  await pull(repository, forge.path, ['os']);
  expect(await states()).toEqual(['current 3', 'earlier 2', 'earlier 1', 'earlier 0']);
  expect((await gc(repository, { keep: 2 })).removedCommits).toEqual([commits[0]]);
  expect((await gc(repository)).removedCommits).toEqual([commits[1]]);
  expect(await states()).toEqual(['current 3', 'earlier 2']);
  expect((await gc(repository, { keep: 0 })).removedCommits).toEqual([commits[2]]);
  await expect(rollback(repository, 'os')).rejects.toThrow(/has no earlier generation/);
});

test.each(['untag', 'another program'])('removing the ref with %s drops its generations', async (how) => {
  const { repository } = await released(3);
  if (how === 'untag') await untag(repository, 'os');
  else rmSync(join(repository.path, 'streams/refs/ostree/os'));
  await gc(repository, { keep: 5 });
  expect(objectNames(repository)).toEqual([]);
  for (const folder of ['cfstore/commits', 'cfstore/refs', 'streams/refs/cfstore/history'])
    expect(readdirSync(join(repository.path, folder))).toEqual([]);
});

test('each rollback goes one further back', async () => {
  const { repository, commits, states } = await released(3);
  expect(await rollback(repository, 'os')).toEqual({ name: 'os', commit: commits[1], from: commits[2] });
  await rollback(repository, 'os');
  expect(await states()).toEqual(['rolled-back 2', 'rolled-back 1', 'current 0']);
  expect((await gc(repository)).removedCommits.sort()).toEqual(commits.slice(1).sort());
  expect((await cfstore(repository, 'history', 'os')).stdout).toMatch(
    /^rolled back +\w+… +not stored\n.*\ncurrent +\w+… +1970-01-01 00:00:01 UTC\n$/,
  );
});

test('a pull skips a commit that was rolled back, and says so, until a newer one appears', async () => {
  const { forge, repository, commits, release } = await released(2);
  await rollback(repository, 'os');
  await gc(repository);
  const { options, notices } = listening();
  expect(await pull(repository, forge.path, ['os'], options)).toMatchObject({
    changed: false,
    targets: [{ commit: commits[0], skipped: commits[1] }],
  });
  expect(notices).toEqual([expect.stringContaining(`which was rolled back; name it as os@${commits[1]}`)]);
  release();
  expect((await pull(repository, forge.path, ['os'])).targets[0]).toMatchObject({ commit: commits[2], skipped: null });
});

test.each(['pull', 'tag'])('naming a rolled-back commit in %s takes it again, for good', async (how) => {
  const { forge, repository, commits, states } = await released(2);
  await rollback(repository, 'os');
  await (how === 'pull' ? pull(repository, forge.path, [`os@${commits[1]}`]) : tag(repository, commits[1], 'os'));
  expect(await states()).toEqual(['current 1', 'earlier 0']);
});

test('rollback refuses a generation that is not whole', async () => {
  const { repository, commits } = await released(2);
  rmSync(objectFile(repository, computeVerityDigest(noise('v0-0', 300))));
  await expect(rollback(repository, 'os')).rejects.toThrow(/which lacks 1 file. Run "cfstore fsck --repair"/);
  expect(await revParse(repository, 'os')).toBe(commits[1]);
});

test("gc keeps an interrupted pull's files for a day", async () => {
  const { forge, repository } = await released(1);
  forge.commit('os', { a: noise('a', 5000), lost: 'lost' }, { timestamp: 9n });
  rmSync(forge.pathOf(forge.file('lost')));
  await expect(pull(repository, forge.path, ['os'])).rejects.toThrow();
  const staging = join(repository.path, 'cfstore/staging');
  const age = (hours) => utimesSync(join(staging, readdirSync(staging)[0]), 0, Date.now() / 1000 - hours * 3600);
  age(23);
  const { staging: young } = await gc(repository);
  expect(young.keptBytes).toBeGreaterThan(0);
  age(25);
  expect((await gc(repository)).staging).toEqual({ freedBytes: young.keptBytes, keptBytes: 0 });
  expect(readdirSync(staging)).toEqual([]);
});

describe('who uses what', () => {
  const shared = noise('shared', 100_000);

  async function overlapping() {
    const [forge, repository] = [new Forge(), await newRepository()];
    const twin = { lib: shared };
    const commits = [
      forge.commit('base', { one: twin, two: twin }),
      forge.commit('devel', { copy: shared, cc: noise('old', 50_000) }),
    ];
    await pull(repository, forge.path, ['base', 'devel']);
    commits.push(forge.commit('devel', { copy: shared, cc: noise('new', 30_000) }));
    const [{ image }] = (await pull(repository, forge.path, ['devel'])).targets;
    await gc(repository);
    return { forge, repository, commits, image };
  }

  test('du gives what is shared, and exactly what gc then frees', async () => {
    const { repository } = await overlapping();
    const { refs } = await diskUsage(repository);
    expect(refs).toMatchObject([
      { name: 'base', generations: 0, shared: 100_000 },
      { name: 'devel', generations: 1, shared: 100_000, total: 100_000 + refs[1].exclusive },
    ]);
    expect((await cfstore(repository, 'du')).stdout).toMatch(
      /^ref +total +shared +frees\nbase .*\ndevel \(\+1 earlier\) +\d+ kB +100 kB +\d+ kB\nall objects/,
    );
    await untag(repository, 'devel');
    expect((await gc(repository)).freedBytes).toBe(refs[1].exclusive);
  });

  test('why takes a digest, its path or a checksum, and lists every ref and path', async () => {
    const { forge, repository, commits, image } = await overlapping();
    const digest = computeVerityDigest(shared);
    for (const name of [digest, objectFile(repository, digest), forge.file(shared)]) {
      const uses = (await why(repository, name)).map(({ refs, paths }) => `${refs}: ${paths}`);
      expect(uses.sort()).toEqual(['base: /one/lib,/two/lib', 'devel (earlier): /copy', 'devel: /copy']);
    }
    expect(await why(repository, image)).toEqual([{ commit: commits[2], refs: ['devel'], role: 'image', paths: [] }]);
    expect(await why(repository, forge.tree({ lib: shared }))).toMatchObject([{ paths: ['/one', '/two'] }]);
    expect(await cfstore(repository, 'why', '0'.repeat(64))).toMatchObject({ status: 1, stdout: 'nothing uses it\n' });
  });

  test("both count what another program's refs use", async () => {
    const { repository } = await overlapping();
    const digest = putObject(repository, noise('new', 30_000));
    putEntry(repository, 'streams/layer', putStream(repository, [digest]));
    putLink(repository, 'streams/refs/oci/app', '../../layer');
    expect((await diskUsage(repository)).refs[1].shared).toBe(130_000);
    expect((await why(repository, digest)).map(({ refs }) => refs)).toEqual([['devel'], ['streams/refs/oci/app']]);
  });
});
