/* Sources that lack single objects, and the commands that messages suggest. */

import { readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { beforeEach, expect, test } from 'vitest';
import { fsck, planPull, pull, status } from '../../src/index.js';
import { Forge, someFiles } from '../support/forge.js';
import { gpgHome } from '../support/gpg.js';
import { needs } from '../support/needs.js';
import { ostreeRepository, writeTree } from '../support/ostree.js';
import { cfstore, cfstoreScript } from '../support/run.js';
import { newRepository, scratch } from '../support/scratch.js';
import { listening, serve } from '../support/serve.js';
import { textMetadata } from '../support/versions.js';

const unverified = { verify: false };

beforeEach((context) => needs(context, 'ostree'));

/** Runs the command that a message suggests, where the default repository is another. */
async function follow(message) {
  const [, command] = /"(cfstore [^"]*)"/.exec(message);
  const outcome = await cfstoreScript({ path: join(scratch(), 'other') }, command);
  expect(outcome.status, `${command}: ${outcome.stderr}`).toBe(0);
  return outcome.stdout;
}

/** A client with the first version, and a source that has the second as a delta, with only the objects that match `kept`. */
async function deltaOnly({ kept = /^$/, summary = true, signing = [] } = {}) {
  const [source, repository] = [ostreeRepository(), await newRepository()];
  const from = source.commit('os', writeTree({ ...someFiles('same', 5), 'd/a': '1' }));
  await pull(repository, source.path, ['os']);
  const to = source.commit('os', writeTree({ ...someFiles('same', 5), 'd/a': '2' }), ...signing);
  source.ostree('static-delta', 'generate', `--from=${from}`, `--to=${to}`);
  if (summary) source.ostree('summary', '--update');
  const objects = join(source.path, 'objects');
  for (const name of readdirSync(objects, { recursive: true }))
    if (name.includes('.') && !kept.test(name)) rmSync(join(objects, name));
  return { path: source.path, url: (await serve(source.path)).url, repository, from, to };
}

test.for([
  ['a server with no objects', 'url', {}],
  ['a server with no objects and no summary', 'url', { summary: false }],
  ['a server with only commits', 'url', { kept: /commit$/ }],
  ['a disk with no objects', 'path', {}],
  ['a disk with only commits', 'path', { kept: /commit$/ }],
  ['a disk with no files', 'path', { kept: /(commit|dirtree|dirmeta)$/ }],
])('%s updates a client by its delta', async ([, kind, layout]) => {
  const { repository, to, [kind]: location } = await deltaOnly(layout);
  const { options, warnings } = listening();
  expect((await planPull(repository, location, ['os'], options)).targets[0].plan.route).toBe('delta');
  expect((await pull(repository, location, ['os'], options)).targets[0]).toMatchObject({ commit: to, byDelta: 1 });
  expect([warnings, (await fsck(repository)).problems]).toEqual([[], []]);
  expect((await pull(repository, location, ['os'], options)).changed).toBe(false);
});

test('a commit that is only in its delta must be signed like any other', async (context) => {
  needs(context, 'gpg');
  const gpg = gpgHome();
  const [key, stranger] = [gpg.generate('publisher'), gpg.generate('stranger')];
  const under = (trusted, { repository, url }) => pull(repository, url, ['os'], { gpgKey: [gpg.exportTo([trusted])] });
  await expect(under(key, await deltaOnly())).rejects.toMatchObject({ code: 'UNSIGNED' });
  const signed = await deltaOnly({ signing: [`--gpg-sign=${key}`, `--gpg-homedir=${gpg.home}`] });
  await expect(under(stranger, signed)).rejects.toMatchObject({ code: 'UNKNOWN_KEY' });
  for (const changed of [true, false])
    expect((await under(key, signed)).targets[0]).toMatchObject({ changed, signers: [{ key }] });
});

test('where the only delta cannot be used, the error says why', async () => {
  const { repository, url, from } = await deltaOnly();
  await expect(pull(repository, url, ['os'], { ...unverified, deltas: false })).rejects.toThrow(
    /without `deltas: false`/,
  );
  await expect(pull(repository, url, ['os'], { ...unverified, as: 'part', subpath: ['/d'] })).rejects.toThrow(
    /only the whole/,
  );
  await expect(pull(await newRepository(), url, ['os'], unverified)).rejects.toThrow(
    `only as a delta from ${from.slice(0, 12)}`,
  );
});

test('a source with part of a commit is told by the command that pulls that part', async () => {
  const [origin, stick, repository] = [ostreeRepository(), ostreeRepository(), await newRepository()];
  origin.commit('os', writeTree({ metadata: 'm', 'files/de/a b': 'de', 'files/fr/words': 'fr', other: 'o' }));
  stick.ostree('remote', 'add', '--no-gpg-verify', 'o', `file://${origin.path}`);
  stick.ostree('pull', '--subpath=/files/de', '--subpath=/metadata', 'o', 'os');
  expect(readdirSync(join(stick.path, 'state'))).toEqual([expect.stringMatching(/commitpartial$/)]);
  for (const flags of [['--dry-run'], ['--subpath=/files/fr']])
    expect((await cfstore(repository, 'pull', stick.path, 'os', ...flags)).stderr).toMatch(
      /only a part of this commit/,
    );
  const { stderr } = await cfstore(repository, 'pull', stick.path, 'os', '--as', 'german');
  expect(stderr).toContain('--as german --subpath /metadata --subpath /files/de"');
  await follow(stderr);
  expect((await cfstore(repository, 'cat', 'german', '/files/de/a b')).stdout).toBe('de');
  const more = pull(repository, stick.path, ['os'], { as: 'german', subpath: ['/'] });
  await expect(more).rejects.toThrow(/german needs more\. Complete it there/);
});

async function endingRef() {
  const forge = new Forge();
  forge.commit('old', { a: 'a', b: 'b' }, { metadata: textMetadata({ 'ostree.endoflife-rebase': 'next' }) });
  forge.commit('next', { a: 'next', b: 'b' });
  return { url: (await serve(forge.path)).url, repository: await newRepository() };
}

test("the command for a ref's successor keeps the options of the pull", async () => {
  const { url, repository } = await endingRef();
  const { stderr } = await cfstore(repository, 'pull', '--no-verify', url, 'old', '--as=mine', '--subpath=/a');
  const { command } = (await status(repository)).refs[0].endOfLife;
  await follow(stderr);
  await follow(`"${command}"`);
  const { refs } = await status(repository);
  expect(refs.map(({ name, partOf }) => [name, partOf.subpaths])).toEqual([
    ['mine', ['/a']],
    ['next', ['/a']],
  ]);
  expect((await cfstore(repository, 'cat', 'mine', '/a')).stdout).toBe('next');
});

test('a suggested command has a placeholder for each secret', async () => {
  const [{ url, repository }, key] = [await endingRef(), Buffer.alloc(32, 'key').toString('base64')];
  const options = { ed25519Key: [key], header: ['X-Token: hunter'], proxy: 'plant\\me:hunter@127.0.0.1:80' };
  const { message } = await pull(repository, `${url.replace('//', '//me:hunter@')}/?key=hunter`, [], options).catch(
    (error) => error,
  );
  expect(message).toContain(
    `remote refs '${url.replace('//', '//…@')}/?…' --ed25519-key KEY --header 'X-Token: …' --proxy '…@127.0.0.1:80'"`,
  );
});

test('the commands that list refs, add a remote and look at the store work as they are given', async () => {
  const [origin, disk, repository] = [ostreeRepository(), ostreeRepository(), await newRepository()];
  const commit = origin.commit('os', writeTree({ a: 'a' }));
  origin.ostree('summary', '--update');
  const { url } = await serve(origin.path);
  expect(await follow((await cfstore(repository, 'pull', '--no-verify', url, 'x*')).stderr)).toContain(commit);

  disk.ostree('remote', 'add', '--no-gpg-verify', 'fleet', url);
  disk.ostree('pull-local', '--remote=fleet', origin.path, 'os');
  await follow((await cfstore(repository, 'pull', disk.path, '--all')).stderr);
  expect((await pull(repository, 'fleet')).targets).toMatchObject([{ ref: 'fleet:os', changed: false }]);
  expect(await follow((await cfstore(repository, 'show', 'nothing-like-it')).stderr)).toContain('fleet:os');
});
