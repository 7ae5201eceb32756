import { appendFileSync, readFileSync, rmSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, test } from 'vitest';
import { computeVerityDigest, dumpImage, fsck, getImage, listRefs, pull, revParse } from '../../src/index.js';
import { Forge, someFiles } from '../support/forge.js';
import { objectFile } from '../support/inspect.js';
import { needs } from '../support/needs.js';
import { ostreeRepository, variedTree, writeTree } from '../support/ostree.js';
import { newRepository } from '../support/scratch.js';
import { requested, serve, serveWithNginx } from '../support/serve.js';
import { SIGNED_REF, SIGNED_VERSIONS, unpackSigned } from '../support/signed.js';

const unverified = { verify: false };

test('both signed commits give the digests and dumps of mkcomposefs and libostree', async () => {
  const [signed, repository] = [unpackSigned(), await newRepository()];
  await pull(repository, join(signed, 'repo'), [SIGNED_REF], { depth: -1 });
  for (const [index, { commit, store, ostree }] of SIGNED_VERSIONS.entries()) {
    const image = await getImage(repository, commit);
    expect(image.digest).toBe(store);
    expect([...dumpImage(image.bytes)].join('')).toBe(
      readFileSync(join(signed, `expected/version-${index + 1}.dump`), 'utf8'),
    );
    expect((await getImage(repository, commit, { layout: 'ostree' })).digest).toBe(ostree);
  }
});

test("a sha512 repository checks and gives libostree's sha256 digest too", async () => {
  const repository = await newRepository({ algorithm: 'sha512' });
  await pull(repository, join(unpackSigned(), 'repo'), [SIGNED_REF]);
  expect((await getImage(repository, SIGNED_REF, { layout: 'ostree' })).digest).toBe(SIGNED_VERSIONS[1].ostree);
  const lines = [...dumpImage((await getImage(repository, SIGNED_REF)).bytes)];
  expect(lines.find((line) => line.startsWith('/usr/share/sizes/128 '))).toMatch(/ 0\.0 - \S+ -\n$/);
  expect(lines.find((line) => line.startsWith('/usr/share/sizes/129 '))).toMatch(/ - \w{128}\n$/);
  expect((await fsck(repository)).problems).toEqual([]);
});

test.for(['archive', 'bare', 'bare-user', 'bare-user-only'])(
  'a local %s repository gives the same image as nginx does',
  async (mode, context) => {
    needs(context, 'root', 'ostree', 'nginx', 'setfattr');
    const [local, served] = [ostreeRepository(mode), ostreeRepository()];
    const commit = local.commit('os', variedTree({ privileged: mode !== 'bare-user-only' }));
    served.ostree('pull-local', local.path, 'os');
    const nginx = await serveWithNginx(served.path);

    const [a, b] = [await newRepository(), await newRepository()];
    const [fromDisk] = (await pull(a, local.path, ['os'])).targets;
    const overHttp = await pull(b, nginx.url, ['os'], unverified);
    expect(fromDisk).toMatchObject({ commit, image: overHttp.targets[0].image, fetched: overHttp.targets[0].fetched });
    expect((await fsck(a)).problems).toEqual([]);
    const log = nginx.takeLog();
    const bytes = log.reduce((sum, entry) => sum + (entry.status === 200 ? entry.bytes : 0), 0);
    expect(overHttp.traffic).toEqual({ requests: log.length, bytes });
  },
);

test('a ref is found through the summary, or through refs/heads without one', async (context) => {
  needs(context, 'ostree');
  const source = ostreeRepository();
  const listed = source.commit('os/base', writeTree({ a: '1' }));
  source.ostree('summary', '--update');
  const newer = source.commit('os/base', writeTree({ a: '2' }));
  const server = await serve(source.path);
  const head = async (location) =>
    (await pull(await newRepository(), location, ['os/base'], unverified)).targets[0].commit;

  expect(await head(server.url)).toBe(listed);
  expect(requested(server, /^refs/)).toEqual([]);
  await expect(pull(await newRepository(), server.url, ['os/bsae'], unverified)).rejects.toThrow(
    /no ref "os\/bsae". Did you mean "os\/base"\?/,
  );
  expect(await head(pathToFileURL(source.path).href)).toBe(newer);
  rmSync(join(source.path, 'summary'));
  expect(await head(`${server.url}/`)).toBe(newer);
});

test("a local repository's remote refs can be named with or without the remote", async () => {
  const [forge, repository] = [new Forge(), await newRepository()];
  const commit = forge.commit(null, { a: '1' });
  forge.write('refs/remotes/fedora/os/base', `${commit}\n`);
  await pull(repository, forge.path, ['os/base', 'fedora:os/base']);
  expect(await listRefs(repository)).toEqual(['fedora:os/base', 'os/base'].map((name) => ({ name, commit })));
});

test('REF@COMMIT, a commit id, --as and --depth', async () => {
  const forge = new Forge();
  const first = forge.commit(null, { v: '1' }, { parent: 'ab'.repeat(32) });
  const second = forge.commit(null, { v: '2' }, { parent: first });
  const third = forge.commit('os', { v: '3' }, { parent: second });
  const fetch = async (target, options) => {
    const repository = await newRepository();
    const [{ parents }] = (await pull(repository, forge.path, [target], options)).targets;
    return [await listRefs(repository), parents.map(({ commit }) => commit)];
  };
  expect(await fetch(`os@${second}`)).toEqual([[{ name: 'os', commit: second }], []]);
  expect(await fetch(second)).toEqual([[], []]);
  expect(await fetch(second, { as: 'old' })).toEqual([[{ name: 'old', commit: second }], []]);
  expect(await fetch('os', { depth: 1, as: 'new' })).toEqual([[{ name: 'new', commit: third }], [second]]);
  expect((await fetch('os', { depth: -1 }))[1]).toEqual([second, first]);
});

test('several refs at once fetch what they share once', async () => {
  const forge = new Forge();
  forge.commit('a', { lib: someFiles('x', 5), a: 'a' });
  forge.commit('b', { lib: someFiles('x', 5), b: 'b' });
  const [server, repository] = [await serve(forge.path), await newRepository()];
  const { targets } = await pull(repository, server.url, ['a', 'b', 'a'], unverified);
  expect(targets.map(({ fetched, reused }) => [fetched.files, reused.files])).toEqual([
    [6, 0],
    [1, 5],
  ]);
  expect(new Set(server.log).size).toBe(server.log.length);
  expect((await fsck(repository)).problems).toEqual([]);
});

test('pulling a stored commit fetches nothing, unless one of its files has gone', async () => {
  const [forge, files] = [new Forge(), someFiles('x', 5)];
  const commit = forge.commit('os', { deep: { er: files } });
  const [server, repository] = [await serve(forge.path), await newRepository()];
  expect((await pull(repository, server.url, ['os'], unverified)).changed).toBe(true);
  requested(server);
  expect(await pull(repository, server.url, ['os'], unverified)).toMatchObject({
    changed: false,
    targets: [{ previous: commit, reused: { files: 5 } }],
  });
  expect(requested(server, /\.(commit|dirtree|dirmeta|filez)$/)).toEqual([]);

  rmSync(objectFile(repository, computeVerityDigest(files.x2)));
  await pull(repository, server.url, ['os'], unverified);
  expect(requested(server, /\.(commit|dirtree|dirmeta|filez)$/).map((path) => join(forge.path, path))).toEqual([
    forge.pathOf(forge.file(files.x2)),
  ]);
  expect((await fsck(repository)).problems).toEqual([]);
  expect(await revParse(repository, 'os')).toBe(commit);
});

test.each(['sha256', 'sha512'])(
  'each file of a stored commit is checked, and counted as it was when fetched (%s)',
  async (algorithm) => {
    const [forge, files] = [new Forge(), someFiles('x', 7)];
    forge.commit('os', { ...files, twin: files.x0, inline: 'short', empty: '' });
    const repository = await newRepository({ algorithm });
    const again = async () => (await pull(repository, forge.path, ['os'])).targets[0];
    const { fetched } = await again();
    expect(await again()).toMatchObject({ reused: fetched, plan: { route: 'none' } });

    const harms = [rmSync, (path) => truncateSync(path, 299), (path) => appendFileSync(path, 'x')];
    for (const [index, content] of Object.values(files).entries()) {
      harms[index % harms.length](objectFile(repository, computeVerityDigest(content, algorithm)));
      expect((await again()).fetched).toEqual({ files: 1, bytes: 300 });
    }
  },
);

test('many requests are in flight at once', async () => {
  const forge = new Forge();
  forge.commit('os', someFiles('x', 40));
  const server = await serve(forge.path);
  const waiting = [];
  // No file is answered until sixteen have been asked for.
  server.intercept = (path) => {
    if (!path.endsWith('.filez')) return false;
    return new Promise((resolve) => waiting.push(resolve) >= 16 && waiting.map((release) => release(false)));
  };
  expect((await pull(await newRepository(), server.url, ['os'], unverified)).targets[0].fetched.files).toBe(40);
});
