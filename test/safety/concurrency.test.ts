import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { compactCache, fsck, gc, history, listRefs, pull, unmount, updateCache } from '../../src/index.js';
import { Forge, someFiles } from '../support/forge.js';
import { objectNames } from '../support/inspect.js';
import { mounted } from '../support/mounts.js';
import { needs } from '../support/needs.js';
import { noise } from '../support/random.js';
import { cfstore, ROOT, start, startCfstore, until } from '../support/run.js';
import { newRepository } from '../support/scratch.js';
import { serve } from '../support/serve.js';

/** Versions that overlap their neighbours, so that one's garbage is another's cache hit. */
function versions(forge, count) {
  return Array.from({ length: count }, (_, n) =>
    forge.commit('os', { a: someFiles(`v${n}`, 4), b: someFiles(`v${(n + 1) % count}`, 4) }),
  );
}

test('four processes pull, tag, roll back and collect at random, and nothing is lost or left over', {
  timeout: 600_000,
}, async () => {
  const [forge, repository] = [new Forge(), await newRepository()];
  const commits = versions(forge, 12);
  const args = (id) => [
    `${ROOT}test/safety/model-worker.mjs`,
    repository.path,
    forge.path,
    id,
    process.env.SEED ?? '1',
    ...commits,
  ];
  const results = await Promise.all(['w', 'x', 'y', 'z'].map((id) => start(process.execPath, args(id)).done));
  for (const { status, stderr } of results) expect(status, stderr).toBe(0);
  const reports = results.map(({ stdout }) => JSON.parse(stdout));
  expect(new Set(reports.flatMap(({ used }) => used)).size).toBe(8);

  const refs = await listRefs(repository);
  const expected = reports.flatMap((report) => report.refs).sort((a, b) => (a.name < b.name ? -1 : 1));
  expect(refs.filter(({ name }) => name !== 'shared')).toEqual(expected);
  expect((await fsck(repository)).problems).toEqual([]);

  const clean = await newRepository();
  for (const { name, commit } of refs) await pull(clean, forge.path, [commit], { as: name });
  for (const one of [repository, clean]) await gc(one, { keep: 0 });
  expect(objectNames(repository)).toEqual(objectNames(clean));
});

test('pulls, mounts, cache updates and gc mix in one process too', async (context) => {
  needs(context, 'root', 'mount');
  const [forge, repository] = [new Forge(), await newRepository()];
  const commits = versions(forge, 8);
  const use = async (commit, n) => {
    await pull(repository, forge.path, [`os@${commit}`], { as: `own-${n}` });
    await Promise.all([
      pull(repository, forge.path, [`os@${commit}`]),
      n % 2 ? updateCache(repository) : compactCache(repository),
    ]);
    const [target] = await Promise.all([mounted(repository, `own-${n}`), gc(repository, { keep: 8 })]);
    expect(readFileSync(join(target, `a/v${n}0`))).toEqual(noise(`v${n}0`, 300));
    unmount(target);
  };
  await Promise.all(commits.map(use));
  expect((await fsck(repository)).problems).toEqual([]);
  // Every commit that won the race for the ref is in its history.
  expect((await history(repository, 'os')).entries.map(({ commit }) => commit).sort()).toEqual(commits.toSorted());
});

test('gc waits for a pull that is under way, says so, and takes --lock-timeout', async () => {
  const [forge, repository] = [new Forge(), await newRepository()];
  versions(forge, 1);
  const server = await serve(forge.path);
  let held = true;
  server.intercept = (path) => path.endsWith('.filez') && until(() => !held);
  const pulling = pull(repository, server.url, ['os'], { verify: false });
  await until(() => server.log.some((path) => path.endsWith('.filez')));

  expect(await cfstore(repository, '--lock-timeout', '0.1', 'gc')).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/still holds the lock/),
  });
  const collecting = startCfstore(repository, ['gc']);
  await until(() => collecting.output.stderr.includes('waiting for the lock'));
  held = false;
  await pulling;
  expect((await collecting.done).stdout).toMatch(/^removed 0 commits/);
  expect((await fsck(repository)).problems).toEqual([]);
});
