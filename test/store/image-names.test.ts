/* An image's digest where a revision is expected, and gc of images that another program has in use. */
import { closeSync, openSync } from 'node:fs';
import { expect, test } from 'vitest';
import { fsck, gc, getImage, pull, revParse, untag } from '../../src/index.js';
import { putEntry, putObject } from '../support/foreign.js';
import { Forge, someFiles } from '../support/forge.js';
import { objectFile, objectNames } from '../support/inspect.js';
import { newRepository } from '../support/scratch.js';

async function pulled() {
  const [forge, repository] = [new Forge(), await newRepository()];
  const parent = forge.commit('os', someFiles('old', 3));
  const commit = forge.commit('os', someFiles('new', 3), { parent, timestamp: 2n });
  await pull(repository, forge.path, ['os'], { depth: 1 });
  const { digest, bytes } = await getImage(repository, 'os');
  return { forge, repository, parent, commit, digest, bytes };
}

test('a digest names its commit: whole, by a prefix, and as findmnt and cfsctl print it', async () => {
  const { repository, parent, commit, digest } = await pulled();
  for (const name of [digest, digest.slice(0, 8), `${digest.slice(0, 12)}…`, `composefs:${digest}`, `sha256:${digest}`])
    expect(await revParse(repository, name)).toBe(commit);
  expect(await revParse(repository, `${digest}^`)).toBe(parent);
  expect((await getImage(repository, `${digest}^`)).commit).toBe(parent);
  await expect(revParse(repository, digest.slice(0, 3))).rejects.toMatchObject({ code: 'NOT_FOUND' });
});

test('of two commits with one image, the digest names the one that has a ref', async () => {
  const { forge, repository, commit, digest } = await pulled();
  const twin = forge.commit('twin', someFiles('new', 3), { subject: 'The same tree' });
  await pull(repository, forge.path, ['twin']);
  await untag(repository, 'os');
  expect(await revParse(repository, digest)).toBe(twin);
  await pull(repository, forge.path, ['os']);
  await untag(repository, 'twin');
  expect(await revParse(repository, digest)).toBe(commit);
});

test('a prefix that two commits share is refused', async () => {
  const [forge, repository, byPrefix] = [new Forge(), await newRepository(), new Map()];
  const tree = forge.tree({ a: 'a' });
  let id = forge.commit(null, tree);
  for (let timestamp = 2n; !byPrefix.has(id.slice(0, 4)); timestamp++) {
    byPrefix.set(id.slice(0, 4), id);
    id = forge.commit(null, tree, { timestamp });
  }
  await pull(repository, forge.path, [id, byPrefix.get(id.slice(0, 4))]);
  await expect(revParse(repository, id.slice(0, 4))).rejects.toMatchObject({ code: 'AMBIGUOUS' });
  expect(await revParse(repository, id.slice(0, 12))).toBe(id);
});

test('gc keeps the commit and the files of an image that is held open, until it is closed', async () => {
  const { repository, commit, digest } = await pulled();
  await untag(repository, 'os');
  const fd = openSync(objectFile(repository, digest), 'r');
  await gc(repository);
  expect(await revParse(repository, digest)).toBe(commit);
  expect((await fsck(repository)).problems).toEqual([]);
  closeSync(fd);
  await gc(repository);
  expect(objectNames(repository)).toEqual([]);
});

test('an image that no commit has can be read, is no revision, and keeps its files while it is held open', async () => {
  const [{ bytes, digest }, repository] = [await pulled(), await newRepository()];
  const files = Object.values(someFiles('new', 3)).map((content) => putObject(repository, content));
  putEntry(repository, `images/${digest}`, putObject(repository, bytes));
  expect(await getImage(repository, digest)).toMatchObject({ commit: null, digest });
  await expect(revParse(repository, digest)).rejects.toThrow(/is an image that no commit has/);

  const fd = openSync(objectFile(repository, digest), 'r');
  await gc(repository);
  closeSync(fd);
  expect(objectNames(repository)).toEqual([digest, ...files].sort());
});
