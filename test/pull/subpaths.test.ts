import { existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import * as cfstore from '../../src/index.js';
import { commitStreamDigest } from '../../src/store/commits.js';
import { Forge, someFiles } from '../support/forge.js';
import { objectFile } from '../support/inspect.js';
import { publisher } from '../support/publisher.js';
import { newRepository, scratch } from '../support/scratch.js';
import { listening, requested, serve } from '../support/serve.js';
import { textMetadata } from '../support/versions.js';

const { pull, fsck } = cfstore;
const languages = (seed) => ({
  metadata: 'm',
  files: { de: someFiles(`de${seed}`, 1), fr: someFiles(`fr${seed}`, 1), it: someFiles(`it${seed}`, 1) },
});
const filesOf = async (repository, ref) =>
  [...(await cfstore.listFiles(repository, ref, { recursive: true })).entries].flatMap(({ path, type }) =>
    type === 'file' ? path : [],
  );

async function setUp() {
  const [forge, repository] = [new Forge(), await newRepository()];
  const release = (seed) =>
    forge.commit('os', languages(seed), { timestamp: BigInt(seed), metadata: textMetadata({ version: `${seed}` }) });
  const server = await serve(forge.path);
  await cfstore.addRemote(repository, 'r', server.url, { verify: false });
  return { forge, repository, server, release };
}

test('a ref remembers its subpaths through updates and rollbacks, until it is made whole', async () => {
  const { repository, server, release } = await setUp();
  const first = release(1);
  const [{ commit, partOf }] = (
    await pull(repository, 'r', ['os'], { subpath: ['files/de/', '/./metadata', '/files/de/de10'] })
  ).targets;
  expect([partOf, commit === first]).toEqual([{ commit: first, subpaths: ['/files/de', '/metadata'] }, false]);
  expect(await filesOf(repository, 'os')).toEqual(['/files/de/de10', '/metadata']);
  requested(server);
  expect([(await pull(repository, 'r')).changed, (await cfstore.checkForUpdates(repository, 'r')).changed]).toEqual([
    false,
    false,
  ]);
  expect(requested(server, /dirtree|filez/)).toEqual([]);

  const second = release(2);
  await pull(repository, 'r');
  expect(await filesOf(repository, 'os')).toEqual(['/files/de/de20', '/metadata']);
  expect((await cfstore.status(repository)).refs).toMatchObject([{ version: '2', partOf: { commit: second } }]);
  await cfstore.rollback(repository, 'os');
  expect((await pull(repository, 'r')).targets).toMatchObject([{ commit, skipped: second }]);

  expect((await pull(repository, 'r', [`os@${second}`], { subpath: ['/'] })).targets).toMatchObject([
    { commit: second, partOf: null, fetched: { files: 2 } },
  ]);
  expect((await fsck(repository)).problems).toEqual([]);
});

test('a path that is absent is named, and is waited for if others are there', async () => {
  const { forge, repository, release } = await setUp();
  release(1);
  await expect(pull(repository, 'r', ['os'], { subpath: ['/fils/de'] })).rejects.toThrow(
    /has no "\/fils\/de". Did you mean "files"/,
  );
  await expect(pull(repository, 'r', ['os'], { subpath: ['/metadata/x'] })).rejects.toThrow(
    /"metadata" is a file or a symlink/,
  );
  for (const path of ['', '/files/../..'])
    await expect(pull(repository, 'r', ['os'], { subpath: [path] })).rejects.toMatchObject({ code: 'USAGE' });
  const { options, warnings } = listening({ subpath: ['/files/de', '/files/日本'] });
  await pull(repository, 'r', ['os'], options);
  expect(warnings).toEqual(['the commit has no "/files/日本"']);
  forge.commit('os', { files: { 日本: { a: 'a' }, fr: { b: 'b' } } }, { timestamp: 2n });
  await pull(repository, 'r');
  expect(await filesOf(repository, 'os')).toEqual(['/files/日本/a']);
});

test.for(['a file', 'its stream'])('repair brings back %s', async (what) => {
  const { repository, release } = await setUp();
  release(1);
  const [{ commit }] = (await pull(repository, 'r', ['os'], { subpath: ['/files/de'] })).targets;
  const lost =
    what === 'a file'
      ? cfstore.computeVerityDigest(languages(1).files.de.de10)
      : commitStreamDigest(repository, commit);
  rmSync(objectFile(repository, lost));
  expect(await cfstore.repair(repository)).toMatchObject({
    problems: [],
    repaired: expect.arrayContaining([expect.anything()]),
  });
  expect(await filesOf(repository, 'os')).toEqual(['/files/de/de10']);
});

test('a part is never published, never the base of a delta, and never taken from a source', async () => {
  const [site, repository] = [await publisher(), await newRepository()];
  const version = (seed) => ({ ...someFiles('de/', 3, 30_000), ...someFiles('fr/', 3, 30_000), id: seed });
  const { commit: first } = await site.release('os', version('1'));
  const server = await serve(site.dest);
  const [{ commit: part }] = (await pull(repository, server.url, ['os'], { verify: false, subpath: ['/de'] })).targets;
  expect(requested(server, /^(bag|delta)/)).toEqual([]);

  const dest = join(scratch(), 'dest');
  for (const name of ['os', 'os=other'])
    await expect(cfstore.publish(repository, dest, [name])).rejects.toThrow(/has only some paths/);
  await expect(cfstore.generateDelta(repository, { to: 'os' })).rejects.toThrow(/has only some paths/);
  await expect(cfstore.checkout(repository, first, dest)).rejects.toMatchObject({ code: 'NOT_FOUND' });
  expect(existsSync(dest)).toBe(false);

  await site.release('os', version('2'), { deltas: ['incremental'], bags: false });
  const whole = { verify: false, subpath: ['/'] };
  await expect(pull(repository, server.url, ['os'], { ...whole, requireDeltas: true })).rejects.toThrow(
    /no delta starts from what is stored/,
  );
  expect((await pull(repository, server.url, ['os'], whole)).targets[0]).toMatchObject({
    reused: { files: 3 },
    fetched: { files: 4 },
  });

  const forge = new Forge();
  forge.write('refs/heads/other', part);
  await expect(pull(repository, forge.path, ['other'], { allowAlias: true })).rejects.toThrow(/has only some paths/);
});

test('a whole ref is never cut down', async () => {
  const { repository, release } = await setUp();
  release(1);
  await pull(repository, 'r', ['os']);
  const [second, { options, warnings }] = [release(2), listening({ subpath: ['/metadata'] })];
  expect((await pull(repository, 'r', [], options)).targets).toMatchObject([{ commit: second, partOf: null }]);
  expect(warnings).toEqual([expect.stringContaining('r:os is whole, and stays so')]);
});

test('more paths count as an update, and after a rollback they need the commit named', async () => {
  const { repository, release } = await setUp();
  const first = release(1);
  await pull(repository, 'r', ['os'], { subpath: ['/files/de'] });
  const isUpdate = async (path) => (await cfstore.checkForUpdates(repository, 'r', [], { subpath: [path] })).changed;
  expect([await isUpdate('/files/de/de10'), await isUpdate('/metadata'), await isUpdate('/')]).toEqual([
    false,
    true,
    true,
  ]);

  release(2);
  await pull(repository, 'r');
  await cfstore.rollback(repository, 'os');
  const more = { subpath: ['/metadata'] };
  await expect(pull(repository, 'r', ['os'], more)).rejects.toThrow(`Name it as os@${first}.`);
  await pull(repository, 'r', [`os@${first}`], more);
  expect(await filesOf(repository, 'os')).toEqual(['/files/de/de10', '/metadata']);
});
