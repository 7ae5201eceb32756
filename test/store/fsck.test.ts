import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { encodeSplitstream } from '../../src/formats/repository/splitstream.js';
import { computeVerityDigest, fsck, gc, pull, untag } from '../../src/index.js';
import { loadCommit, readCommitStream } from '../../src/store/commits.js';
import { putEntry, putLink, putObject } from '../support/foreign.js';
import { Forge, someFiles } from '../support/forge.js';
import { objectFile, rot } from '../support/inspect.js';
import { objectsOf, plainCommitStream } from '../support/plain-commit.js';
import { newRepository } from '../support/scratch.js';

const files = someFiles('f', 3);

async function stored() {
  const [forge, repository] = [new Forge(), await newRepository()];
  const commit = forge.commit('one', { usr: files, copy: files.f0 });
  forge.commit('two', { other: files });
  const { targets } = await pull(repository, forge.path, ['one', 'two']);
  return {
    forge,
    repository,
    commit,
    image: targets[0].image,
    problems: async () => (await fsck(repository)).problems,
  };
}

test('a good repository has no problems', async () => {
  expect(await fsck((await stored()).repository)).toMatchObject({ commits: 2, problems: [] });
});

test('no image stays open afterwards, which would make gc spare it', async () => {
  const { repository, commit, problems } = await stored();
  await untag(repository, 'one');
  await problems();
  expect((await gc(repository)).removedCommits).toEqual([commit]);
});

test.each([
  [rot, 'its content does not match its name'],
  [rmSync, 'it is missing'],
])('a damaged file is one problem, with every ref and path it affects (%#)', async (harm, message) => {
  const { repository, problems } = await stored();
  const path = objectFile(repository, computeVerityDigest(files.f0));
  harm(path);
  const [problem, ...others] = await problems();
  expect((await fsck(repository, { quick: true })).problems).toEqual([problem]);
  expect(others).toEqual([]);
  expect(problem).toMatchObject({ subject: path.slice(repository.path.length + 1), message });
  expect(problem.affected.map(({ refs, paths }) => `${refs} ${paths}`).sort()).toEqual([
    'one /copy,/usr/f0',
    'two /other/f0',
  ]);
});

test('a damaged image, a rotten orphan, a stray name and bad links are all found', async () => {
  const { repository, image, problems } = await stored();
  rot(objectFile(repository, image));
  const orphan = putObject(repository, 'orphan');
  rot(objectFile(repository, orphan));
  writeFileSync(join(repository.path, 'objects', image.slice(0, 2), 'stray'), '');
  putLink(repository, 'streams/refs/ostree/dangling', '../../nothing');
  writeFileSync(join(repository.path, 'streams/plain-file'), '');
  expect(await fsck(repository, { quick: true })).toEqual(await fsck(repository));
  const subject = (digest) => `objects/${digest.slice(0, 2)}/${digest.slice(2)}`;
  expect((await problems()).map((problem) => problem.subject).sort()).toEqual(
    [
      subject(image),
      subject(orphan),
      subject(`${image.slice(0, 2)}stray`),
      'streams/plain-file',
      'streams/refs/ostree/dangling',
    ].sort(),
  );
});

test('a well-named stream that gives a file the wrong content is found, and so is its map', async () => {
  const { forge, repository, commit, problems } = await stored();
  const objects = objectsOf(loadCommit(repository, commit));
  objects.get(forge.file(files.f1)).digest = computeVerityDigest(files.f2);
  const stream = {
    ...plainCommitStream(commit, objects),
    namedRefs: readCommitStream(repository, commit).namedRefs,
  };
  putEntry(repository, `streams/ostree-commit-${commit}`, putObject(repository, encodeSplitstream(stream, 'sha256')));
  expect((await fsck(repository, { quick: true })).problems).toEqual([]);
  expect(await problems()).toMatchObject([
    {
      message: expect.stringMatching(/does not match that checksum/),
      affected: [{ refs: ['one'], paths: ['/usr/f1'] }],
    },
    { message: 'its object id map does not list exactly its files' },
  ]);
});
