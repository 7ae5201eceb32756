import { hash } from 'node:crypto';
import { readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { parseSummaryIndex } from '../../src/formats/ostree/summary-index.js';
import {
  addRemote,
  listRefs,
  listRemoteRefs,
  listRemotes,
  pull,
  removeRemote,
  revParse,
  showRemote,
  tag,
  untag,
} from '../../src/index.js';
import { expectTypedErrors } from '../support/damage.js';
import { Forge } from '../support/forge.js';
import { gpgHome } from '../support/gpg.js';
import { rot } from '../support/inspect.js';
import { mounted } from '../support/mounts.js';
import { needs } from '../support/needs.js';
import { writeTree } from '../support/ostree.js';
import { cfstore, run } from '../support/run.js';
import { directoryIn, newRepository, scratch } from '../support/scratch.js';
import { listening, requested, serve, serveWithNginx } from '../support/serve.js';
import { SIGNED_REF, SIGNED_VERSIONS, unpackSigned } from '../support/signed.js';

const head = SIGNED_VERSIONS[1].commit;
const asWindowsSaves = (text) => `\ufeff${text.replaceAll('\n', ' \r\n\r\n')}`;
const backdate = (path) => run('find', path, '-exec', 'touch', '-d', '2020-01-01', '{}', '+');

async function fixture() {
  const [signed, repository] = [unpackSigned(), await newRepository()];
  const repo = join(signed, 'repo');
  return { signed, repo, repository, server: await serve(repo), key: (name) => join(signed, 'keys', name) };
}

test('remote add, list, show, refs, import-key and remove', async () => {
  const { repository, server, key } = await fixture();
  const remote = async (...args) => JSON.parse((await cfstore(repository, '--json', 'remote', ...args)).stdout);
  const url = server.url.replace('//', '//me:hunter1@');
  expect((await remote('add', 'fx', url)).error.message).toMatch(/no key.*--no-verify/);
  expect((await remote('add', '../x', url, '--no-verify')).error.code).toBe('USAGE');
  await remote('add', 'fx', url, '--ed25519-key', key('ed25519.pub'), '--header', 'X-Token: hunter2');
  expect((await remote('add', 'fx', url, '--no-verify')).error.message).toMatch(/already a remote "fx".*--force/);
  expect(await remote('list')).toEqual({ remotes: [{ name: 'fx', url: `${server.url}/` }] });
  expect((await remote('refs', 'fx')).refs[0]).toEqual({ name: SIGNED_REF, commit: head });

  await remote('import-key', 'fx', key('gpg.asc'));
  const shown = await remote('show', 'fx');
  expect(shown).toMatchObject({
    verify: { commits: ['gpg', 'ed25519'], summary: [] },
    keys: [{ engine: 'gpg' }, { engine: 'ed25519' }],
    headers: ['X-Token'],
  });
  expect(JSON.stringify(shown) + (await cfstore(repository, 'remote', 'show', 'fx')).stdout).not.toMatch(/hunter/);
  expect(statSync(join(repository.path, 'cfstore/remotes/fx.conf')).mode & 0o777).toBe(0o600);

  expect((await cfstore(repository, 'pull', 'fy', SIGNED_REF)).stderr).toMatch(/no remote "fy". Did you mean "fx"/);
  await pull(repository, 'fx', [SIGNED_REF]);
  await removeRemote(repository, 'fx');
  expect([listRemotes(repository), await revParse(repository, SIGNED_REF)]).toEqual([[], head]);
});

test('a pull with no ref updates all that was pulled from the remote, and nothing else', async () => {
  const [forge, repository] = [new Forge(), await newRepository()];
  const publish = (text) =>
    Object.fromEntries(['a', 'b', 'c', 'd'].map((ref) => [ref, forge.commit(ref, { [ref]: text })]));
  const old = publish('1');
  await addRemote(repository, 'fleet', (await serve(forge.path)).url, { verify: false });
  await expect(pull(repository, 'fleet')).rejects.toThrow(/nothing to pull/);
  await pull(repository, 'fleet', ['a', 'd']);
  await pull(repository, 'fleet', ['b'], { as: 'mine' });
  await tag(repository, 'a', 'pinned');
  await untag(repository, 'd');
  const { a, b } = publish('2');
  await pull(repository, 'fleet');
  expect(Object.fromEntries((await listRefs(repository)).map(({ name, commit }) => [name, commit]))).toEqual({
    'fleet:a': a,
    mine: b,
    pinned: old.a,
  });
});

describe("an OSTree remote's file", () => {
  test('is honoured as Windows saves it: its keyring, contenturl, branches and collection', async () => {
    const { repo, repository, server, key } = await fixture();
    const content = await serve(repo);
    const conf = `# ours\n[remote "other"]\nurl=http://127.0.0.1:1\n[remote "fx"]\nurl = ${server.url}\ncontenturl=${content.url}\nbranches=${SIGNED_REF};\ngpg-verify-summary=true\ncollection-id=org.example.Fixture\nsign-verify=ed25519\nverification-ed25519-key=${readFileSync(key('ed25519.pub'))}`;
    const folder = writeTree({ 'fx.conf': asWindowsSaves(conf), 'fx.trustedkeys.gpg': readFileSync(key('gpg.pub')) });
    await expect(addRemote(repository, 'third', join(folder, 'fx.conf'))).rejects.toThrow(
      /several remotes. Name yours "other" or "fx"/,
    );
    await addRemote(repository, 'fx', join(folder, 'fx.conf'));
    rmSync(folder, { recursive: true });
    expect((await pull(repository, 'fx')).targets).toMatchObject([
      { ref: `fx:${SIGNED_REF}`, signers: [{ engine: 'gpg' }, { engine: 'ed25519' }] },
    ]);
    expect(requested(server).map((path) => path.split('.').at(-1))).toEqual(['summary', 'sig', 'commitmeta']);
    expect(requested(content, /summary|commitmeta/)).toEqual([]);
  });

  test.each([
    ['gpgkeypath=KEYS', null],
    ['gpg-verify=false\nsign-verify=spki\nverification-spki-file=KEYS/spki.pem', null],
    ['gpg-verify=false', /does not ask for signatures. Pass a key, or `verify: false`/],
    ['gpg-verify=yes', /gpg-verify is "yes", and must be true or false/],
    ['gpg-verify=false\nsign-verify=ed25519', /asks for ed25519, but there is no such key/],
    ['gpgkeypath=/nonexistent', /cannot read keys from \/nonexistent/],
    ['gpgkeypath=KEYS/gpg.pub\nunconfigured-state=Register first', /unconfigured-state is Register first/],
    ['gpgkeypath=KEYS/gpg.pub\ntls-client-cert-path=/x', /certificate and its key must be given together/],
    ['gpgkeypath', /line 3 is neither/],
  ])('with %j', async (lines, message) => {
    const { signed, repository, server } = await fixture();
    const folder = writeTree({
      'r.conf': `[remote "r"]\nurl=${server.url}\n${lines.replace('KEYS', join(signed, 'keys'))}\n`,
    });
    const attempt = addRemote(repository, 'r', join(folder, 'r.conf')).then(() => pull(repository, 'r', [SIGNED_REF]));
    if (message) await expect(attempt).rejects.toThrow(message);
    else expect((await attempt).targets[0].signers.length).toBe(1);
  });
});

test('a metalink names the mirrors and vouches for the summary', async () => {
  const { repo, repository, server, key } = await fixture();
  const stale = scratch();
  run('cp', '-a', `${repo}/.`, stale);
  rot(join(stale, 'summary'), 3);
  const mirrors = [(await serve(stale)).url, server.url]
    .map((url) => `<url protocol="http">${url}/summary</url>`)
    .join('');
  const verification = `<hash type="sha512">${hash('sha512', readFileSync(join(repo, 'summary')))}</hash>`;
  const xml = `<metalink><files><file name="summary"><verification>${verification}</verification><resources>${mirrors}</resources></file></files></metalink>`;
  const { url } = await serve(writeTree({ link: xml }));
  await addRemote(repository, 'fx', `metalink=${url}/link`, { gpgKey: [key('gpg.pub')] });
  expect((await pull(repository, 'fx', [SIGNED_REF])).targets[0].commit).toBe(head);
  requested(server);
  rmSync(join(repo, 'summary'));
  await pull(repository, 'fx');
  expect(requested(server, /summary/)).toEqual([]);
  await expect(pull(await newRepository(), `metalink=${url}/link`, [SIGNED_REF], { verify: false })).rejects.toThrow(
    /does not match the hash in the metalink/,
  );
});

describe('a pull with nothing new makes at most three requests', () => {
  test.for([true, false])(
    'with a summary, which nginx answers with 304 (signed: %s)',
    async (verifySummary, context) => {
      needs(context, 'nginx');
      const { repo, repository, key } = await fixture();
      backdate(repo);
      const nginx = await serveWithNginx(repo);
      await addRemote(repository, 'fx', nginx.url, { gpgKey: [key('gpg.pub')], verifySummary });
      await pull(repository, 'fx', [SIGNED_REF]);
      nginx.takeLog();
      expect((await pull(repository, 'fx')).changed).toBe(false);
      expect(nginx.takeLog().map(({ status, path }) => `${status} ${path.split('.').at(-1)}`)).toEqual([
        '304 summary',
        '200 commitmeta',
      ]);

      for (const path of run('find', `${repository.path}/cfstore/summaries`, '-type', 'f').split('\n')) rot(path);
      expect((await pull(repository, 'fx')).targets[0].commit).toBe(head);
    },
  );

  test('with none', async () => {
    const [forge, repository] = [new Forge(), await newRepository()];
    forge.commit('os', { a: 'a' });
    const { url } = await serve(forge.path);
    await pull(repository, url, ['os'], { verify: false });
    expect((await pull(repository, url, ['os'], { verify: false })).traffic.requests).toBe(3);
  });
});

test('an app that real flatpak exported and signed is pulled through its .flatpakrepo and summary.idx, and mounts', async (context) => {
  needs(context, 'flatpak', 'gpg', 'nginx', 'root', 'mount');
  const [home, site, repository] = [gpgHome(), scratch(), await newRepository()];
  const [repo, key, architecture] = [join(site, 'repo'), home.generate('apps'), run('flatpak', '--default-arch')];
  const ref = `app/org.example.Hello/${architecture}/stable`;
  const signing = [`--gpg-sign=${key}`, `--gpg-homedir=${home.home}`];
  const release = (text) => {
    const metadata = `[Application]\nname=org.example.Hello\nruntime=org.example.Platform/${architecture}/1\n`;
    const build = writeTree({ metadata, 'files/bin/hello': text.repeat(50) });
    directoryIn(build, 'export');
    run(
      'flatpak',
      'build-export',
      '--disable-fsync',
      '--collection-id=org.example.Apps',
      ...signing,
      repo,
      build,
      'stable',
    );
    run('flatpak', 'build-update-repo', '--generate-static-deltas', '--no-update-appstream', ...signing, repo);
    for (const plain of ['summary', 'summary.sig']) rmSync(join(repo, plain));
  };
  release('one');
  backdate(repo);
  const nginx = await serveWithNginx(site);
  const common = `Url=${nginx.url}/repo/\nGPGKey=${readFileSync(home.exportTo([key]), 'base64')}\nDeployCollectionID=org.example.Apps\n`;
  writeFileSync(join(site, 'apps.flatpakrepo'), asWindowsSaves(`[Flatpak Repo]\nTitle=Apps\n${common}`));
  writeFileSync(join(site, 'hello.flatpakref'), `[Flatpak Ref]\nName=org.example.Hello\nBranch=stable\n${common}`);

  const { options, warnings } = listening({ verify: undefined });
  await addRemote(repository, 'apps', `${nginx.url}/apps.flatpakrepo`, options);
  expect(warnings).toEqual([expect.stringMatching(/has no TLS/)]);
  expect(await showRemote(repository, 'apps')).toMatchObject({
    verify: { commits: ['gpg'], summary: ['gpg'] },
    collectionId: 'org.example.Apps',
  });
  expect((await listRemoteRefs(repository, 'apps')).map(({ name }) => name)).toContain(ref);
  expect((await pull(repository, 'apps', [ref])).targets[0].signers).toMatchObject([{ key }]);
  expect(readFileSync(join(await mounted(repository, ref), 'files/bin/hello'), 'utf8')).toBe('one'.repeat(50));
  nginx.takeLog();
  await pull(repository, 'apps');
  expect(nginx.takeLog().map(({ status, path }) => `${status} ${path.split('.').at(-1)}`)).toEqual([
    '304 idx',
    '200 commitmeta',
  ]);

  release('two');
  expect((await pull(repository, 'apps', [], { requireDeltas: true })).targets).toMatchObject([
    { changed: true, plan: { route: 'delta' } },
  ]);
  await addRemote(repository, 'hello', join(site, 'hello.flatpakref'));
  expect((await pull(repository, 'hello')).targets[0].ref).toBe(`hello:${ref}`);

  const index = readFileSync(join(repo, 'summary.idx'));
  expectTypedErrors(index, parseSummaryIndex);
  const subsummaries = run('find', join(repo, 'summaries'), '-name', '*.gz').split('\n');
  const current = join(repo, 'summaries', `${parseSummaryIndex(index).subsummaries.get(architecture)}.gz`);
  run(
    'cp',
    subsummaries.find((path) => path !== current),
    current,
  );
  await addRemote(repository, 'replayed', join(site, 'hello.flatpakref'));
  await expect(pull(repository, 'replayed')).rejects.toThrow(/does not match its checksum in summary.idx/);
});

test('a .flatpakrepo with no key, or for an OCI registry, is not taken on trust', async () => {
  const repository = await newRepository();
  const file = (url) => join(writeTree({ 'a.flatpakrepo': `[Flatpak Repo]\nUrl=${url}\n` }), 'a.flatpakrepo');
  await expect(addRemote(repository, 'a', file('https://example.org/repo'))).rejects.toThrow(
    /does not ask for signatures/,
  );
  await expect(addRemote(repository, 'a', file('oci+https://example.org'), { verify: false })).rejects.toThrow(
    /is an OCI registry/,
  );
  expect(listRemotes(repository)).toEqual([]);
});
