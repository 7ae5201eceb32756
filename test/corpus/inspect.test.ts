/* `ls`, `cat`, `diff` and `checkout` against ostree's, on real Debian images. */
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { setUpCorpus } from '../../bench/setup.js';
import { checkout, listFiles, pull, readFile } from '../../src/index.js';
import { snapshot } from '../support/inspect.js';
import { bothDiffs, bothListings } from '../support/peer-views.js';
import { run } from '../support/run.js';
import { newRepository, scratch } from '../support/scratch.js';

const { corpus, commits } = setUpCorpus();

test('ls, cat, diff and checkout agree with ostree', { timeout: 900_000 }, async () => {
  const repository = await newRepository();
  const { v1, v2, devel } = commits;
  await pull(repository, corpus, [v1, v2, devel]);

  for (const commit of [v1, v2, devel]) {
    const [ours, theirs] = await bothListings(repository, corpus, commit);
    expect(ours).toEqual(theirs);
    console.log(`ls: ${ours.length} entries agree`);
  }
  for (const [from, to] of [
    [v1, v2],
    [v2, devel],
    [devel, v1],
  ]) {
    const [ours, theirs] = await bothDiffs(repository, corpus, from, to);
    expect(ours).toEqual(theirs);
    console.log(`diff: ${ours.length} changes agree`);
  }

  const files = [...(await listFiles(repository, devel, { recursive: true })).entries].filter(
    ({ type }) => type === 'file',
  );
  const largest = files.reduce((a, b) => (b.size > a.size ? b : a));
  const paths = [
    '/usr/lib/os-release',
    ...[largest, ...files.filter((_, index) => index % 500 === 0)].map(({ path }) => path),
  ];
  for (const path of paths) {
    const expected = execFileSync('ostree', [`--repo=${corpus}`, 'cat', devel, path], { maxBuffer: 2 ** 30 });
    expect((await buffer(readFile(repository, devel, path))).equals(expected), path).toBe(true);
  }
  // ostree cannot follow this symlink, because its target has a "..".
  expect(String(await buffer(readFile(repository, devel, '/etc/os-release')))).toContain('Debian');
  console.log(`cat: ${paths.length} files agree`);

  for (const userMode of [false, true]) {
    const [ours, theirs] = [join(scratch(), 'ours'), join(scratch(), 'theirs')];
    // Without --disable-cache, user mode would leave an uncompressed cache in the corpus.
    const flags = ['--fsync=no', '--disable-cache', ...(userMode ? ['-U'] : [])];
    run('ostree', `--repo=${corpus}`, 'checkout', ...flags, v2, theirs);
    const { files: count } = await checkout(repository, v2, ours, { userMode });
    expect(snapshot(ours)).toEqual(snapshot(theirs));
    console.log(`checkout: ${count} files agree${userMode ? ' in user mode' : ''}`);
  }
});
