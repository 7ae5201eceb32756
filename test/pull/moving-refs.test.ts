/* Refs that end, repositories that move, USB sticks, and checking for an update. */
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import {
  addRemote,
  checkForUpdates,
  listRemoteRefs,
  planPull,
  pull,
  setRemoteUrl,
  showRemote,
  status,
} from '../../src/index.js';
import { flatpakUser } from '../publish/flatpak.js';
import { Forge } from '../support/forge.js';
import { gpgHome } from '../support/gpg.js';
import { listing } from '../support/inspect.js';
import { documentedScript } from '../support/manual.js';
import { needs } from '../support/needs.js';
import { ostreeRepository, writeTree } from '../support/ostree.js';
import { cfstore, cfstoreScript } from '../support/run.js';
import { directoryIn, newRepository, scratch } from '../support/scratch.js';
import { listening, requested, serve } from '../support/serve.js';
import { textMetadata } from '../support/versions.js';

test('an end of life is told by pull, show and status, with a command that works', async () => {
  const [forge, repository] = [new Forge(), await newRepository()];
  const end = (rebase) => textMetadata({ 'ostree.endoflife': 'No more fixes.', 'ostree.endoflife-rebase': rebase });
  forge.commit('os/old', { a: 'a' }, { metadata: end('os/next') });
  forge.commit('os/next', { a: 'b' });
  forge.commit('sly', { a: 'c' }, { metadata: end('x; rm -rf /\x1b[2J') });
  await addRemote(repository, 'fleet', forge.path);
  const command = `cfstore --repo ${repository.path} pull fleet os/next`;
  const notice = `No more fixes. os/next takes its place; to follow it, run "${command}"`;
  for (const line of ['pull --check fleet os/old', 'pull fleet os/old', '-q pull fleet'])
    expect((await cfstore(repository, ...line.split(' '))).stderr, line).toMatch(notice);
  for (const line of ['show os/old', 'status'])
    expect((await cfstore(repository, ...line.split(' '))).stdout, line).toMatch(notice);

  const { endOfLife } = (await pull(repository, 'fleet')).targets[0];
  expect([endOfLife, (await status(repository)).refs[0].endOfLife]).toEqual(
    Array(2).fill({ reason: 'No more fixes.', rebase: 'os/next', command }),
  );
  expect(await cfstore(repository, ...endOfLife.command.split(' ').slice(1))).toMatchObject({ status: 0 });
  const sly = await cfstore(repository, '--json', 'pull', 'fleet:sly');
  expect([JSON.parse(sly.stdout).targets[0].endOfLife.command, sly.stderr.includes('\x1b')]).toEqual([null, false]);
});

async function movedRepository(context, { signSummary }) {
  needs(context, 'flatpak', 'gpg');
  const [{ flatpak, exportRuntime }, gpg, repository] = [flatpakUser(), gpgHome(), await newRepository()];
  const key = gpg.generate('publisher');
  const flags = [`--gpg-sign=${key}`, `--gpg-homedir=${gpg.home}`];
  const [old, current] = [join(scratch(), 'old'), join(scratch(), 'new')];
  const ref = await exportRuntime(old, 'org.test.Base', { name: 'old' }, { flags });
  await exportRuntime(current, 'org.test.Base', { name: 'new' }, { flags });
  const [from, to] = [await serve(old), await serve(current)];
  const redirect = (path, url) =>
    flatpak('build-update-repo', ...(signSummary ? flags : []), `--redirect-url=${url}`, path);
  await redirect(old, to.url);
  await redirect(current, `${to.url}/`);
  const nameIn = async () => (await cfstore(repository, 'cat', ref, '/files/name')).stdout;
  return { repository, ref, from, to, gpgKey: [gpg.exportTo([key])], nameIn, redirectTo: (url) => redirect(old, url) };
}

test.for([true, false])('a signed move is followed and kept (verifySummary: %s)', async (verifySummary, context) => {
  const { repository, ref, from, to, gpgKey, nameIn } = await movedRepository(context, { signSummary: true });
  await addRemote(repository, 'hub', from.url, { gpgKey, verifySummary });
  await planPull(repository, 'hub', [ref]);
  expect((await showRemote(repository, 'hub')).url).toBe(`${from.url}/`);
  const { options, notices, warnings } = listening({ verify: undefined });
  await pull(repository, 'hub', [ref], options);
  expect([await nameIn(), notices, warnings]).toEqual(['new', [`hub has moved to ${to.url}/`], []]);
  expect(await showRemote(repository, 'hub')).toMatchObject({ url: `${to.url}/`, verify: { commits: ['gpg'] } });
  requested(from);
  await pull(repository, 'hub');
  expect(from.log).toEqual([]);
});

test('a move that is unsigned, that would carry credentials or that leaves HTTP is only told', async (context) => {
  const unsigned = await movedRepository(context, { signSummary: false });
  const signed = await movedRepository(context, { signSummary: true });
  const attempt = async ({ repository, ref, from, to, nameIn }, settings, reason) => {
    await addRemote(repository, 'hub', from.url, { ...settings, force: true });
    const { options, warnings } = listening({ verify: undefined });
    await pull(repository, 'hub', [ref], options);
    expect([await nameIn(), to.log, warnings]).toEqual(['old', [], [expect.stringMatching(reason)]]);
  };
  await attempt(
    unsigned,
    { gpgKey: unsigned.gpgKey },
    /no key of the remote has signed that.*"cfstore --repo \S+ remote set-url hub http/,
  );
  await attempt(signed, { verify: false }, /no key of the remote has signed that/);
  await attempt(
    signed,
    { gpgKey: signed.gpgKey, header: ['Authorization: secret'] },
    /credentials are for its old address/,
  );
  await signed.redirectTo(`file://${scratch()}`);
  await attempt(signed, { gpgKey: signed.gpgKey }, /no HTTP URL/);

  await setRemoteUrl(unsigned.repository, 'hub', unsigned.to.url);
  expect((await pull(unsigned.repository, 'hub')).targets[0].signers.length).toBe(1);
  expect(await unsigned.nameIn()).toBe('new');
});

test.for(['.ostree/repo', 'elsewhere'])(
  'a stick from ostree create-usb is pulled by its top folder (%s)',
  async (place, context) => {
    needs(context, 'ostree', 'gpg');
    const [origin, gpg, stick, repository] = [ostreeRepository(), gpgHome(), scratch(), await newRepository()];
    const key = gpg.generate('os');
    origin.ostree('config', 'set', 'core.collection-id', 'org.example.Os');
    const commit = origin.commit('os/base', writeTree({ a: 'a' }), `--gpg-sign=${key}`, `--gpg-homedir=${gpg.home}`);
    origin.ostree('summary', '-u');
    origin.ostree(
      'create-usb',
      ...(place === 'elsewhere' ? [`--destination-repo=${place}`] : []),
      stick,
      'org.example.Os',
      'os/base',
    );

    expect((await pull(repository, stick, [], { all: true })).targets).toMatchObject([{ ref: 'os/base', commit }]);
    await addRemote(repository, 'fleet', 'http://127.0.0.1:1', {
      gpgKey: [gpg.exportTo([key])],
      collectionId: 'org.example.Os',
    });
    const script = documentedScript('pulling', 'stick', { '/media/stick': stick });
    expect(await cfstoreScript(repository, script)).toMatchObject({ status: 0, stderr: '' });
    expect((await status(repository)).refs).toContainEqual(
      expect.objectContaining({ name: 'fleet:os/base', commit, signers: [expect.objectContaining({ key })] }),
    );
    await expect(pull(repository, stick, ['os/base'], { collectionId: 'org.example.Other' })).rejects.toThrow(
      /has no ref/,
    );

    const inner = join(stick, place);
    const served = await pull(repository, (await serve(inner)).url, ['os/base'], {
      verify: false,
      collectionId: 'org.example.Os',
    });
    expect(served.targets[0].commit).toBe(commit);
    writeFileSync(join(directoryIn(inner, 'refs/mirrors/org.example.Other/os'), 'base'), commit);
    await expect(pull(repository, stick, ['os/base'], { verify: false })).rejects.toThrow(
      /several collections.*`collectionId`/,
    );
  },
);

test('a stick from flatpak create-usb is pulled whole, with its signatures', async (context) => {
  needs(context, 'flatpak', 'gpg');
  const [{ flatpak, exportRuntime }, gpg, stick, repository] = [
    flatpakUser(),
    gpgHome(),
    scratch(),
    await newRepository(),
  ];
  const [key, source] = [gpg.generate('publisher'), join(scratch(), 'source')];
  const [flags, keyring] = [[`--gpg-sign=${key}`, `--gpg-homedir=${gpg.home}`], gpg.exportTo([key])];
  const ref = await exportRuntime(
    source,
    'org.test.Base',
    { a: 'a' },
    { flags: [...flags, '--collection-id=org.test.Hub'] },
  );
  await flatpak('build-update-repo', ...flags, source);
  await flatpak(
    '--user',
    'remote-add',
    `--gpg-import=${keyring}`,
    '--collection-id=org.test.Hub',
    'hub',
    (await serve(source)).url,
  );
  await flatpak('--user', 'install', '-y', '--noninteractive', 'hub', ref);
  await flatpak('--user', 'create-usb', stick, ref);
  const { targets } = await pull(repository, stick, [], { all: true, gpgKey: [keyring] });
  expect(targets.find((target) => target.ref === ref)).toMatchObject({ signers: [{ key }] });
});

test("the manual's commands for a Flatpak remote pull a runtime and one language of its locales", async (context) => {
  needs(context, 'flatpak', 'gpg');
  const [{ flatpak, exportRuntime }, gpg, site, repository] = [
    flatpakUser(),
    gpgHome(),
    scratch(),
    await newRepository(),
  ];
  const [key, source, { url }] = [gpg.generate('hub'), join(site, 'repo'), await serve(site)];
  const options = { branch: '24.08', flags: [`--gpg-sign=${key}`, `--gpg-homedir=${gpg.home}`] };
  const runtime = await exportRuntime(source, 'org.freedesktop.Platform', { a: 'a' }, options);
  const locales = await exportRuntime(
    source,
    'org.freedesktop.Platform.Locale',
    { 'de/a': 'de', 'fr/a': 'fr' },
    options,
  );
  await flatpak('build-update-repo', ...options.flags, source);
  const keyText = readFileSync(gpg.exportTo([key])).toString('base64');
  writeFileSync(join(source, 'flathub.flatpakrepo'), `[Flatpak Repo]\nUrl=${url}/repo\nGPGKey=${keyText}\n`);

  const script = documentedScript('moving', 'flathub', { 'https://dl.flathub.org': url });
  expect(await cfstoreScript(repository, script)).toMatchObject({ status: 0 });
  expect((await status(repository)).refs.map(({ name }) => name).sort()).toEqual([
    `flathub:${locales}`,
    `flathub:${runtime}`,
  ]);
  expect((await cfstore(repository, 'ls', locales, '/files')).stdout).toBe('/files\n/files/de\n');
});

test("a subset's appstream ref is found under the name that is listed", async (context) => {
  needs(context, 'flatpak');
  const [{ flatpak, exportRuntime }, source, repository] = [
    flatpakUser(),
    join(scratch(), 'source'),
    await newRepository(),
  ];
  await exportRuntime(source, 'org.test.Base', { a: 'a' }, { flags: ['--subset=verified'] });
  await flatpak('build-update-repo', source);
  writeFileSync(`${source}.flatpakrepo`, `[Flatpak Repo]\nUrl=${(await serve(source)).url}\nSubset=verified\n`);
  await addRemote(repository, 'hub', `${source}.flatpakrepo`, { verify: false });
  const listed = (await listRemoteRefs(repository, 'hub')).map(({ name }) => `hub:${name}`);
  expect(listed).toContain('hub:appstream2/verified-x86_64');
  expect((await pull(repository, 'hub', [], { all: true })).targets.map(({ ref }) => ref)).toEqual(listed);
});

test('--check verifies an update in four requests, and stores nothing', async (context) => {
  needs(context, 'ostree', 'gpg');
  const [source, gpg, repository] = [ostreeRepository(), gpgHome(), await newRepository()];
  const [key, server] = [gpg.generate('os'), await serve(source.path)];
  const signing = [`--gpg-sign=${key}`, `--gpg-homedir=${gpg.home}`];
  const release = (version, flags = signing) => {
    source.commit(
      'os',
      writeTree({ a: `${version}` }),
      `--timestamp=@${version}`,
      `--add-metadata-string=version=4.${version}`,
      ...flags,
    );
    source.ostree('summary', '-u', ...signing);
  };
  const check = async () => {
    const before = [listing(repository.path), requested(server)][0];
    const result = await cfstore(repository, 'pull', '--check', 'fleet');
    expect(listing(repository.path)).toEqual(before);
    return { ...result, requests: server.log.length };
  };
  release(1);
  await addRemote(repository, 'fleet', server.url, { gpgKey: [gpg.exportTo([key])], verifySummary: true });
  await pull(repository, 'fleet', ['os']);
  expect(await check()).toMatchObject({
    status: 0,
    requests: 2,
    stdout: expect.stringMatching(/^fleet:os is up to date: .*version 4\.1/),
  });
  release(2);
  expect(await check()).toMatchObject({
    status: 0,
    requests: 4,
    stdout: expect.stringMatching(/has an update: .*version 4\.2, of 1970-01-01 00:00:02 UTC; its signature is good/),
  });
  expect(await checkForUpdates(repository, 'fleet')).toMatchObject({
    changed: true,
    targets: [{ version: '4.2', timestamp: 2 }],
  });
  release(3, []);
  expect(await check()).toMatchObject({ status: 1, stdout: '', stderr: expect.stringMatching(/sign/) });

  const absent = join(scratch(), 'absent');
  expect([(await cfstore(absent, 'pull', '--check', source.path, 'os')).status, existsSync(absent)]).toEqual([
    0,
    false,
  ]);
});
