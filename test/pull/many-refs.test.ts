/* `--all`, patterns, and refs that fail by themselves. */
import { readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import {
  addRemote,
  history,
  listRefs,
  PartialPullError,
  planPull,
  publish,
  pull,
  showCommit,
  tag,
} from '../../src/index.js';
import { matchesPattern } from '../../src/pull/targets.js';
import { someFiles } from '../support/forge.js';
import { gpgHome } from '../support/gpg.js';
import { needs } from '../support/needs.js';
import { ostreeRepository, writeTree } from '../support/ostree.js';
import { cfstore, run } from '../support/run.js';
import { directoryIn, newRepository, scratch } from '../support/scratch.js';
import { listening, requested, serve } from '../support/serve.js';

const namesIn = async (repository) => (await listRefs(repository)).map(({ name }) => name);

async function fleet(context, refs) {
  needs(context, 'ostree');
  const [source, repository] = [ostreeRepository(), await newRepository()];
  let time = 0;
  const release = (ref) => {
    const commit = source.commit(ref, writeTree(someFiles(`file${++time}-`, 1)), `--timestamp=@${time}`);
    source.ostree('summary', '-u');
    return commit;
  };
  const withdraw = (ref) => [source.ostree('refs', '--delete', ref), source.ostree('summary', '-u')];
  refs.forEach(release);
  const server = await serve(source.path);
  await addRemote(repository, 'fleet', server.url, { verify: false });
  return { source, repository, server, release, withdraw };
}

test('a pattern matches what the same regular expression does, and in bounded time', () => {
  const text = (...units) => fc.string({ unit: fc.constantFrom(...units), maxLength: 7 });
  fc.assert(
    fc.property(text('a', 'b', '/', '*', '?'), text('a', 'b', '/'), (pattern, name) => {
      const expression = new RegExp(`^${pattern.replaceAll('*', '.*').replaceAll('?', '.')}$`);
      expect(matchesPattern(pattern, name)).toBe(expression.test(name));
    }),
    { numRuns: 3000 },
  );
  expect(matchesPattern(`${'*a'.repeat(50)}b`, 'a'.repeat(5000))).toBe(false);
});

test('patterns and --all pull what the source lists, and --prune drops what it has dropped', async (context) => {
  const { repository, withdraw, release } = await fleet(context, [
    'app/a/x86_64/1',
    'app/b/x86_64/1',
    'os/base',
    'os/old',
  ]);
  await pull(repository, 'fleet', ['app/*']);
  expect(await namesIn(repository)).toEqual(['fleet:app/a/x86_64/1', 'fleet:app/b/x86_64/1']);
  await expect(pull(repository, 'fleet', ['ap/*', 'os/*'])).rejects.toThrow(/no ref that matches "ap\/\*"/);
  await pull(repository, 'fleet', [], { all: true });
  await tag(repository, 'os/old', 'mine');

  for (const ref of ['os/old', 'app/b/x86_64/1']) withdraw(ref);
  release('os/new');
  expect((await planPull(repository, 'fleet', [], { all: true, prune: true })).removed.length).toBe(2);
  expect((await cfstore(repository, 'pull', 'fleet:os/*', '--prune')).stdout).toMatch(
    /^removed fleet:os\/old, .*\nfleet:os\/base \w+… is up to date\nfleet:os\/new .* 1 file fetched/,
  );
  expect(await namesIn(repository)).toEqual([
    'fleet:app/a/x86_64/1',
    'fleet:app/b/x86_64/1',
    'fleet:os/base',
    'fleet:os/new',
    'mine',
  ]);

  for (const ref of ['os/base', 'os/new', 'app/a/x86_64/1']) withdraw(ref);
  await expect(pull(repository, 'fleet', [], { all: true, prune: true })).rejects.toThrow(/has no refs/);
  expect((await namesIn(repository)).length).toBe(5);
});

test('a mirror gains and drops refs with its source, and ostree pulls from it', async (context) => {
  const { repository, release, withdraw } = await fleet(context, ['gone', 'kept']);
  const [mirror, client] = [join(scratch(), 'mirror'), ostreeRepository()];
  const sync = async () => {
    await pull(repository, 'fleet', [], { all: true, prune: true });
    await publish(repository, mirror, [], { all: true, withdrawMissing: true });
  };
  await sync();
  withdraw('gone');
  const added = release('new');
  await sync();
  client.ostree('remote', 'add', '--no-gpg-verify', 'mirror', `file://${mirror}`);
  client.ostree('pull', '--mirror', 'mirror');
  expect([client.ostree('refs').split('\n').sort(), client.ostree('rev-parse', 'new')]).toEqual([
    ['kept', 'new'],
    added,
  ]);
});

test('a withdrawn ref, a broken one and an older one hold back no other, unless they are named with it', async (context) => {
  const { source, repository, server, release, withdraw } = await fleet(context, ['broken', 'gone', 'older', 'sound']);
  await pull(repository, 'fleet', [], { all: true });
  const [broken, sound] = [release('broken'), release('sound')];
  source.commit('older', writeTree({ a: 'a' }), '--timestamp=@1');
  withdraw('gone');
  const lost = source.ostree('ls', '-C', broken).split(/\s+/).at(-2);
  server.intercept = (path, _, response) => path.includes(lost.slice(2)) && response.writeHead(500).end();

  await expect(pull(repository, 'fleet', ['sound', 'gone'])).rejects.not.toBeInstanceOf(PartialPullError);
  expect((await history(repository, 'sound')).entries.length).toBe(1);
  const error = await pull(repository, 'fleet', [], { retries: 0 }).catch((thrown) => thrown);
  expect(error).toMatchObject({ code: 'NETWORK', message: expect.stringMatching(/^3 of 4 refs failed/) });
  expect(error.result.targets).toMatchObject([{ ref: 'fleet:sound', commit: sound, changed: true }]);
  expect(error.result.failures).toMatchObject([
    { ref: 'fleet:broken', code: 'NETWORK' },
    {
      ref: 'fleet:gone',
      code: 'NOT_FOUND',
      remedy: expect.stringContaining(`cfstore --repo ${repository.path} untag fleet:gone`),
    },
    { ref: 'fleet:older', code: 'DOWNGRADE', remedy: expect.stringContaining('`allowDowngrade`') },
  ]);

  server.intercept = null;
  const { status, stdout, stderr } = await cfstore(repository, '--json', '--progress=none', 'pull', 'fleet');
  expect([status, JSON.parse(stdout)]).toMatchObject([
    1,
    { changed: true, targets: { length: 2 }, failures: { length: 2 }, error: { code: 'NOT_FOUND' } },
  ]);
  expect(stderr).toMatch(/^cfstore: fleet:gone: .*\ncfstore: fleet:older: .*--allow-downgrade.*\n$/);
});

test('a server that goes down is not waited for again for each ref', async (context) => {
  const { repository, server } = await fleet(context, ['a', 'b', 'c', 'd']);
  server.intercept = (path, _, response) => !path.startsWith('summary') && response.writeHead(503).end();
  await expect(pull(repository, 'fleet', [], { all: true, retries: 0 })).rejects.toMatchObject({ code: 'NETWORK' });
  expect(requested(server, /\.commit$/).length).toBe(1);
});

test('an alias needs its flag once', async (context) => {
  const { source, repository, release } = await fleet(context, ['os/41']);
  source.ostree('refs', '--alias', '--create=os/stable', 'os/41');
  const first = release('os/41');
  expect((await cfstore(repository, 'pull', 'fleet', '--all')).stderr).toMatch(
    /os\/stable: .* bound to "os\/41".*--allow-alias/,
  );
  expect((await pull(repository, 'fleet', ['os/stable'], { allowAlias: true })).targets[0].commit).toBe(first);
  const second = release('os/41');
  expect((await pull(repository, 'fleet')).targets.map(({ commit }) => commit)).toEqual([second, second]);
  await expect(pull(repository, 'fleet', ['os/stable'], { as: 'other' })).rejects.toMatchObject({ code: 'BINDING' });
});

test('a ref may be named both alone and with the commit that it has', async (context) => {
  const { repository, release } = await fleet(context, []);
  const [old, current] = [release('os'), release('os')];
  await expect(pull(repository, 'fleet', ['os', `os@${old}`])).rejects.toThrow(/named twice, with different commits/);
  expect((await pull(repository, 'fleet', ['os', `os@${current}`])).targets).toMatchObject([{ commit: current }]);
});

test.for(['after', 'before'])(
  'a libostree system moves over in one command, and follows a remote that is added %s',
  async (order, context) => {
    needs(context, 'root', 'ostree', 'gpg');
    const [upstream, gpg, sysroot, repository] = [ostreeRepository(), gpgHome(), scratch(), await newRepository()];
    const [key, server] = [gpg.generate('os'), await serve(upstream.path)];
    const release = (version, ...signing) => {
      const tree = writeTree({
        'usr/lib/modules/1/vmlinuz': 'kernel',
        'usr/lib/os-release': 'ID=os\n',
        'usr/etc/version': `${version}`,
      });
      return upstream.commit('os/stable', tree, `--timestamp=@${version}`, ...signing);
    };
    const signed = [`--gpg-sign=${key}`, `--gpg-homedir=${gpg.home}`];
    const first = release(1, ...signed);

    const ostree = (...args) => run('env', 'OSTREE_SYSROOT_DEBUG=mutable-deployments', 'ostree', ...args);
    const [repo, conf] = [
      `--repo=${sysroot}/ostree/repo`,
      join(directoryIn(sysroot, 'etc/ostree/remotes.d'), 'fedora.conf'),
    ];
    ostree('admin', 'init-fs', '--modern', sysroot);
    ostree('admin', 'os-init', `--sysroot=${sysroot}`, 'os');
    ostree(repo, 'remote', 'add', `--gpg-import=${gpg.exportTo([key])}`, 'fedora', `file://${upstream.path}`);
    ostree(repo, 'pull', 'fedora', 'os/stable');
    ostree('admin', 'deploy', `--sysroot=${sysroot}`, '--os=os', 'fedora:os/stable');
    ostree(repo, 'commit', '-b', 'local/work', writeTree({ a: 'a' }));
    ostree(repo, 'refs', '--alias', '--create=local/latest', 'local/work');
    // As a booted system has it.
    writeFileSync(join(sysroot, 'ostree/repo/config'), '[core]\nrepo_version=1\nmode=bare\n');
    writeFileSync(conf, `[remote "fedora"]\nurl=${server.url}\n`);
    writeFileSync(join(sysroot, 'ostree/repo/refs/heads/.stray.Ab12'), first);

    if (order === 'before') await addRemote(repository, 'fedora', conf);
    const moved = await cfstore(repository, 'pull', `${sysroot}/ostree/repo`, '--all');
    expect(moved.status, moved.stderr).toBe(0);
    expect(moved.stderr.includes(`"cfstore --repo ${repository.path} remote add fedora ${conf}"`)).toBe(
      order === 'after',
    );
    expect(await namesIn(repository)).toEqual([
      'fedora:os/stable',
      'local/latest',
      'local/work',
      expect.stringMatching(/^ostree\/\d\/\d\/0$/),
    ]);
    if (order === 'after') await addRemote(repository, 'fedora', conf);

    release(2);
    await expect(pull(repository, 'fedora')).rejects.toMatchObject({ code: 'UNSIGNED' });
    const third = release(3, ...signed);
    expect((await pull(repository, 'fedora')).targets).toMatchObject([
      { previous: first, commit: third, fetched: { files: 1 } },
    ]);
    expect((await showCommit(repository, 'os/stable')).signers).toMatchObject([{ key }]);
  },
);

test("a disk's damaged refs are reported, and the rest are pulled", async (context) => {
  const { source, repository } = await fleet(context, ['partial', 'sound']);
  writeFileSync(join(source.path, 'refs/heads/garbled'), 'nonsense');
  symlinkSync('nowhere', join(source.path, 'refs/heads/dangling'));
  const lost = source.ostree('ls', '-C', 'partial').split(/\s+/).at(-2);
  rmSync(join(source.path, 'objects', lost.slice(0, 2), `${lost.slice(2)}.filez`));
  const { result } = await pull(repository, source.path, [], { ...listening().options, all: true }).catch(
    (error) => error,
  );
  expect([result.failures.map(({ ref }) => ref), await namesIn(repository)]).toEqual([
    ['dangling', 'garbled', 'partial'],
    ['sound'],
  ]);
});

test('--prune keeps a ref that a disk still has under a longer name', async (context) => {
  const { source, repository } = await fleet(context, ['app']);
  const old = ostreeRepository();
  old.ostree('pull-local', '--remote=other', source.path, 'app');
  await addRemote(repository, 'disk', old.path, { verify: false });
  await pull(repository, 'disk', ['app']);
  await pull(repository, old.path, ['app'], { as: 'mine' });
  for (const location of ['disk', old.path])
    expect((await pull(repository, location, [], { all: true, prune: true })).removed).toEqual([]);
  expect(await namesIn(repository)).toEqual(['disk:app', 'mine', 'other:app']);
});

test("a source's own list, and its own key, give it no right to another remote's ref", async (context) => {
  needs(context, 'ostree', 'gpg');
  const [gpg, repository] = [gpgHome(), await newRepository()];
  const [ours, theirs] = ['fleet', 'vendor'].map((name) => ({ key: gpg.generate(name), ...ostreeRepository() }));
  const [first] = [ours, theirs].map(({ key, commit }, time) =>
    commit('app', writeTree({ key }), `--timestamp=@${time + 1}`, `--gpg-sign=${key}`, `--gpg-homedir=${gpg.home}`),
  );
  await addRemote(repository, 'fleet', ours.path, { gpgKey: [gpg.exportTo([ours.key])] });
  await pull(repository, 'fleet', ['app']);
  await pull(repository, 'fleet', ['app'], { as: 'app' });

  theirs.ostree('refs', '--create=fleet:app', 'app');
  const all = { all: true, gpgKey: [gpg.exportTo([theirs.key])] };
  const failures = async (location) =>
    (await pull(repository, location, [], all).catch((error) => error)).result.failures;
  expect(await failures(theirs.path)).toMatchObject([
    { ref: 'app', code: 'UNKNOWN_KEY' },
    { ref: 'fleet:app', code: 'UNKNOWN_KEY' },
  ]);
  await expect(pull(repository, ours.path, [], all)).rejects.toMatchObject({ code: 'UNKNOWN_KEY' });

  // ostree itself would list no such name, so one of the same length is changed to it.
  theirs.ostree('refs', '--create=fleet-app', 'app');
  theirs.ostree('summary', '-u');
  const summary = join(theirs.path, 'summary');
  writeFileSync(summary, readFileSync(summary, 'latin1').replace('fleet-app', 'fleet:app'), 'latin1');
  const { url } = await serve(theirs.path);
  for (const options of [all, { all: true, verify: false }])
    await expect(pull(repository, url, [], options)).rejects.toThrow(/^app belongs to the remote fleet/);
  expect((await listRefs(repository)).map(({ commit }) => commit)).toEqual([first, first]);
});
