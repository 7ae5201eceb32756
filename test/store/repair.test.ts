import { mkdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { addRemote, computeVerityDigest, fsck, gc, listRefs, pull, repair } from '../../src/index.js';
import { readManifest } from '../../src/store/cache/manifest.js';
import { commitStreamDigest, readCommitStream } from '../../src/store/commits.js';
import { putObject } from '../support/foreign.js';
import { Forge, someFiles } from '../support/forge.js';
import { objectFile, objectNames, rot } from '../support/inspect.js';
import { cfstore } from '../support/run.js';
import { newRepository } from '../support/scratch.js';
import { listening, requested, serve } from '../support/serve.js';

const files = someFiles('f', 5);

async function stored() {
  const [forge, repository] = [new Forge(), await newRepository()];
  const server = await serve(forge.path);
  const commit = forge.commit('one', { usr: files });
  forge.commit('two', { opt: files });
  await addRemote(repository, 'fleet', server.url, { verify: false });
  await pull(repository, 'fleet', ['one', 'two']);
  requested(server);
  const named = (name) => objectFile(repository, readCommitStream(repository, commit).namedRefs.get(name));
  const parts = {
    file: objectFile(repository, computeVerityDigest(files.f2)),
    image: named('composefs.image'),
    map: named('ostree.object-map'),
    stream: objectFile(repository, commitStreamDigest(repository, commit)),
    filter: objectFile(repository, readManifest(repository).filter),
    entry: join(repository.path, `streams/ostree-commit-${commit}`),
  };
  return { forge, repository, server, parts };
}

const replaceWithDirectory = (path) => {
  rmSync(path);
  mkdirSync(path);
};

test.each([
  ['file', rot, ['filez']],
  ['file', rmSync, ['filez']],
  ['file', replaceWithDirectory, ['filez']],
  ['image', rot, []],
  ['image', rmSync, []],
  ['map', rot, []],
  ['filter', rot, []],
  ['stream', rot, ['commit']],
  ['entry', rmSync, ['commit']],
])('a damaged %s is put right, fetching only what cannot be derived (%#)', async (part, harm, fetched) => {
  const { repository, server, parts } = await stored();
  const before = [await listRefs(repository), objectNames(repository)];
  harm(parts[part]);
  const result = await repair(repository);
  expect(result).toMatchObject({ problems: [], repaired: { length: 1 }, fetchedFiles: part === 'file' ? 1 : 0 });
  expect(requested(server).map((path) => path.split('.').at(-1))).toEqual(fetched);
  await gc(repository);
  expect([await listRefs(repository), objectNames(repository)]).toEqual(before);
});

test('a rotten object that nothing uses is removed', async () => {
  const { repository } = await stored();
  rot(objectFile(repository, putObject(repository, 'orphan')));
  expect(await repair(repository)).toMatchObject({ problems: [], repaired: { length: 1 } });
});

test('what cannot be fetched stays as it is and is reported, and --from names another source', async () => {
  const { forge, repository, server, parts } = await stored();
  rot(parts.file);
  server.intercept = (_path, _request, response) => response.writeHead(404).end();
  const { options, warnings } = listening();
  expect((await repair(repository, options)).problems).toMatchObject([
    { message: 'its content does not match its name' },
  ]);
  expect(warnings[0]).toMatch(/^cannot repair commit .*f2 .*404/);

  const { status, stdout } = await cfstore(repository, 'fsck', '--repair', '--from', forge.path);
  expect([status, stdout]).toEqual([
    0,
    expect.stringMatching(
      /^repaired objects\/.*affects fleet:one: \/usr\/f2\n.*no problems left, 1 repaired, 1 file fetched\n$/s,
    ),
  ]);
  expect((await fsck(repository)).problems).toEqual([]);
});
