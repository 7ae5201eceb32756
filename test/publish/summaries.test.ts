/* What a publish writes beside the objects, against what `ostree` and `flatpak` write for the same repository. */
import { appendFileSync, existsSync, readdirSync, readFileSync, rmSync, statSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { deltaDirectory } from '../../src/formats/delta/names.js';
import * as gv from '../../src/formats/gvariant/codecs.js';
import { parseSummary } from '../../src/formats/ostree/summary.js';
import { parseSummaryIndex } from '../../src/formats/ostree/summary-index.js';
import { publish, pull } from '../../src/index.js';
import { someFiles } from '../support/forge.js';
import { needs } from '../support/needs.js';
import { ostreeRepository, writeTree } from '../support/ostree.js';
import { publisher } from '../support/publisher.js';
import { noise } from '../support/random.js';
import { run, start } from '../support/run.js';
import { newRepository, scratch } from '../support/scratch.js';
import { listening, requested, serve } from '../support/serve.js';
import { flatpakUser } from './flatpak.js';

const PLAIN = { deltas: ['none'], bags: false };

/** Without what only we write, the time, and the order of keys, which means nothing. */
function comparable(dictionary) {
  const entries = dictionary.filter(({ key }) => !/^cfstore\.|last-modified$/.test(key));
  const comparableValue = ({ signature, bytes }) =>
    signature === 'a{sv}' ? comparable(gv.decode(gv.dictionary, bytes)) : `${signature} ${bytes.toString('latin1')}`;
  return Object.fromEntries(entries.map(({ key, value }) => [key, comparableValue(value)]));
}

function summaryOf(path) {
  const { refs, metadata } = parseSummary(readFileSync(join(path, 'summary')));
  const described = refs.map(({ name, head }) => ({
    name,
    ...head,
    metadata: comparable(gv.decode(gv.dictionary, head.metadata)),
  }));
  return { refs: described, metadata: comparable(metadata) };
}

function indexOf(path) {
  const { subsummaries, metadata } = parseSummaryIndex(readFileSync(join(path, 'summary.idx')));
  return { subsummaries: [...subsummaries], metadata: comparable(metadata) };
}

test.for([
  [{}],
  [{ 'no-deltas-in-summary': 'true', 'tombstone-commits': 'true' }],
  [{ 'collection-id': 'org.example.Mine' }],
])('the summary is that of "ostree summary -u", with %j', async ([settings], context) => {
  needs(context, 'ostree');
  const peer = ostreeRepository();
  for (const [key, value] of Object.entries(settings)) peer.ostree('config', 'set', `core.${key}`, value);
  const [old, head] = ['1', '2'].map((n) =>
    peer.commit('os/é', writeTree({ n }), `--add-metadata-string=version=${n}`),
  );
  const other = peer.commit(`${'long/'.repeat(60)}name`, writeTree({ other: '' }));
  peer.ostree('static-delta', 'generate', `--from=${old}`, `--to=${head}`);
  peer.ostree('refs', '-A', '--create=stable', 'os/é');
  for (const [remote, id] of Object.entries({ up: 'org.example.Theirs', own: 'org.example.Mine' }))
    peer.ostree('remote', 'add', `--collection-id=${id}`, remote, 'file:///nowhere');
  const strays = ['heads/os/.é.Ab12Cd', 'heads/os/é~', 'heads/a b', 'heads/.git/HEAD', 'heads/-x', 'remotes/up/.x'];
  const foreign = [
    'mirrors/org.a.B/x/y',
    'mirrors/org.example.Theirs/z',
    'remotes/up/x',
    'remotes/own/w',
    'remotes/no/v',
  ];
  writeTree(Object.fromEntries([...strays, ...foreign].map((path) => [`refs/${path}`, `${other}\n`])), peer.path);
  peer.ostree('summary', '--update');
  const theirs = summaryOf(peer.path);

  // These would stop ostree itself.
  writeTree({ 'refs/heads/.swp': noise('swap', 5000), 'refs/mirrors/nodots/x': `${other}\n` }, peer.path);
  symlinkSync('gone', join(peer.path, 'refs/heads/dangling'));
  run('mkfifo', join(peer.path, 'refs/heads/pipe'));
  const delta = join(peer.path, deltaDirectory({ from: old, to: head }));
  run('cp', '-r', delta, `${delta}~`);
  const { options, warnings } = listening(PLAIN);
  await publish(null, peer.path, [], options);
  expect(summaryOf(peer.path)).toEqual(theirs);
  expect(warnings).toContain('ignoring "refs/heads/os/é~", which is not a valid ref name');
  expect(warnings).toContain('ignoring "refs/heads/dangling", which is neither a ref nor an alias of one');
});

test('what the config no longer says leaves the summary, and the config comes to say that deltas are indexed', async (context) => {
  needs(context, 'ostree');
  const peer = ostreeRepository();
  peer.commit('os', writeTree({ a: 'a' }));
  appendFileSync(
    join(peer.path, 'config'),
    '# Ours.\ncollection-id=org.a.B\n[flatpak]\nredirect-url=https://a.example\n',
  );
  await publish(null, peer.path);
  expect(peer.ostree('config', 'get', 'core.indexed-deltas')).toBe('true');
  expect(readFileSync(join(peer.path, 'config'), 'utf8')).toContain('# Ours.');
  expect(peer.ostree('summary', '--view')).toMatch(/org\.a\.B.*a\.example/s);
  for (const key of ['core.collection-id', 'flatpak.redirect-url']) peer.ostree('config', 'unset', key);
  await publish(null, peer.path);
  expect(peer.ostree('summary', '--view')).not.toMatch(/org\.a\.B|a\.example/);
});

test('each summary is at least a second newer than the last, so that a web server tells them apart', async () => {
  const { dest, release } = await publisher();
  const times = [];
  for (const n of ['1', '2', '3']) {
    await release('os', { n }, PLAIN);
    times.push(Math.floor(statSync(join(dest, 'summary')).mtimeMs / 1000));
  }
  expect(new Set(times).size).toBe(3);
});

test('objects are deflated at the level that the config gives', async () => {
  const sizes = [];
  for (const level of [1, 9]) {
    const { dest, release } = await publisher();
    await release('first', {});
    appendFileSync(join(dest, 'config'), `[archive]\nzlib-level=${level}\n`);
    await release('os', { text: readFileSync(new URL(import.meta.url)) });
    sizes.push(Number(run('find', dest, '-name', '*.filez', '-printf', '%s')));
  }
  expect(sizes[1]).toBeLessThan(sizes[0]);
});

test('a prune removes what "ostree prune" does, and leaves the same tombstones', async (context) => {
  needs(context, 'ostree');
  const peer = ostreeRepository();
  peer.ostree('config', 'set', 'core.tombstone-commits', 'true');
  const [[first], mirrored] = ['os', 'gone'].map((ref) =>
    ['1', '2', '3'].map((n) => peer.commit(ref, writeTree({ ref, n }))),
  );
  peer.ostree('refs', '--delete', 'gone');
  const others = ['bags/index.html', 'bag-lists/.htaccess', 'delta-indexes/README', 'objects/index.html'];
  writeTree({ 'refs/mirrors/org.a.B/x': `${mirrored[2]}\n`, [`state/${first}.commitpartial`]: '' }, peer.path);
  const dest = join(scratch(), 'copy');
  run('cp', '-a', peer.path, dest);
  peer.ostree('prune', '--refs-only', '--depth=1');
  writeTree(Object.fromEntries(others.map((path) => [path, ''])), dest);
  await publish(null, dest, [], { prune: true, deltas: ['none'] });
  expect(others.filter((path) => !existsSync(join(dest, path)))).toEqual([]);
  const files = (path) =>
    run('sh', '-c', 'cd "$0" && find objects state -type f ! -name "*.html" | sort | xargs sha256sum', path);
  expect(files(dest)).toBe(files(peer.path));
  expect(files(dest).match(/tombstone/g).length).toBe(2);
});

test('a parent that was never published has a tombstone, until it is published', async (context) => {
  needs(context, 'ostree');
  const [{ repository, commit }, peer, client] = [await publisher(), ostreeRepository(), ostreeRepository()];
  peer.ostree('config', 'set', 'core.tombstone-commits', 'true');
  await commit('os', { n: '1' }, { bindings: false });
  await commit('os', { n: '2' });
  await publish(repository, peer.path, ['os']);
  client.ostree('remote', 'add', '--no-gpg-verify', 'origin', (await serve(peer.path)).url);
  const { status, stderr } = await start('ostree', [`--repo=${client.path}`, 'pull', '--depth=-1', 'origin', 'os'])
    .done;
  expect(status, stderr).toBe(0);
  await publish(repository, peer.path, ['os^=old']);
  expect(run('find', peer.path, '-name', '*.tombstone-commit')).toBe('');
});

/** Runtimes with everything that Flatpak's summaries say of a ref, and a ref that is not Flatpak's. */
async function flatpakRepository(...updateFlags) {
  const [user, path] = [flatpakUser(), join(scratch(), 'repo')];
  const extra = `[Extra Data]\nname=blob\nchecksum=${'0'.repeat(64)}\nsize=700\ninstalled-size=900\nuri=https://a.example/b\n`;
  const refs = [];
  for (const [name, options] of [
    ['org.test.Plain', {}],
    ['org.test.Plain', { architecture: 'i386' }],
    ['org.test.Plain', { architecture: 'aarch64', flags: ['--subset=free'] }],
    ['org.test.Ended', { flags: ['--end-of-life=unmaintained', '--subset=free', '--subset=verified'] }],
    ['org.test.Paid', { flags: ['--token-type=2'], more: extra }],
  ])
    refs.push(await user.exportRuntime(path, name, { file: name }, options));
  const ostree = (...args) => run('ostree', `--repo=${path}`, ...args);
  const bare = writeTree({ metadata: '[Runtime]\nname=org.test.Bare\n', 'files/a': 'same', 'files/b': 'same' });
  ostree('commit', '-b', 'runtime/org.test.Bare/x86_64/1', '--add-metadata-string=ostree.endoflife-rebase=a', bare);
  ostree('commit', '-b', 'os', writeTree({ a: 'a' }));
  await user.flatpak('build-update-repo', ...updateFlags, path);
  return { ...user, path, refs, ostree };
}

test('the summary and the index have what "flatpak build-update-repo" gives them', async (context) => {
  needs(context, 'flatpak', 'ostree');
  const { flatpak, path, ostree } = await flatpakRepository(
    ...['title', 'comment', 'description', 'homepage', 'icon', 'default-branch'].map((key) => `--${key}=A ${key}`),
    '--collection-id=org.a.B',
    '--deploy-sideload-collection-id',
    '--authenticator-name=org.a.Auth',
    '--authenticator-install',
    '--authenticator-option=url=b',
  );
  ostree('config', 'set', 'flatpak.gpg-keys', 'a2V5cw==');
  ostree('config', 'set', 'flatpak.summary-arches', 'x86_64;i386');
  await flatpak('build-update-repo', '--no-update-appstream', path);
  const [summary, index] = [summaryOf(path), indexOf(path)];
  const cacheIn = ({ metadata }) => {
    const bytes = Buffer.from(metadata['xa.cache'].slice(2), 'latin1');
    const entry = gv.struct({ installed: gv.uint64be, download: gv.uint64be, metadata: gv.string });
    return gv.decode(gv.dictionaryOf(entry), gv.decode(gv.variant, bytes).bytes);
  };
  for (const name of ['summary', 'summary.idx', 'summaries']) rmSync(join(path, name), { recursive: true });

  await publish(null, path, [], PLAIN);
  expect(indexOf(path)).toEqual(index);
  // Like ostree, we also list each subset's appstream ref in the plain summary.
  const isShared = (ref) => !/^appstream2\/.*-/.test(ref);
  const ours = summaryOf(path);
  expect(ours.refs.filter(({ name }) => isShared(name))).toEqual(summary.refs);
  expect(cacheIn(ours).filter(({ key }) => isShared(key))).toEqual(cacheIn(summary));
  expect({ ...ours.metadata, 'xa.cache': null }).toEqual({ ...summary.metadata, 'xa.cache': null });
  expect(await publish(null, path, [], PLAIN)).toMatchObject({ summaryChanged: false, written: { files: 0 } });
});

test("a mirror serves Flatpak's subsets and notices, and updates of its subsummaries as deltas", async (context) => {
  needs(context, 'flatpak', 'ostree');
  const { flatpak, exportRuntime, path, refs } = await flatpakRepository();
  const [repository, dest] = [await newRepository(), scratch()];
  const mirror = async (...names) => {
    await pull(repository, path, names);
    await publish(repository, dest, names);
  };
  refs.push(await exportRuntime(path, 'org.test.Large', someFiles('large', 300)));
  await mirror(...refs);
  const server = await serve(dest);
  await flatpak('remote-add', '--user', '--no-gpg-verify', '--subset=free', 'free', server.url);
  const list = () => flatpak('remote-ls', '--user', '--all', '--arch=x86_64', '--columns=ref,options', 'free');
  expect(await list()).toBe('runtime/org.test.Ended/x86_64/stable\teol=unmaintained\n');

  // Its long metadata is what the delta must copy from the subsummary before.
  const more = `note=${noise('note', 4000).toString('hex')}\n`;
  const add = async (name) => mirror(await exportRuntime(path, name, { name }, { more, flags: ['--subset=free'] }));
  await add('org.test.Held');
  await list();
  for (const name of ['org.test.Added', 'org.test.More']) await add(name);
  requested(server);
  expect(await list()).toMatch(/Added.*Ended.*Held.*More/s);
  expect(requested(server, /\.(gz|delta)$/)).toEqual([expect.stringMatching(/\.delta$/)]);
  const { targets } = await pull(await newRepository(), server.url, [refs.at(-1)], { verify: false });
  expect(targets[0].plan.route).toBe('bags');

  appendFileSync(join(dest, 'config'), '[flatpak]\nsummary-history-length=1\n');
  await publish(null, dest, [], { withdraw: ['runtime/org.test.More/x86_64/stable'] });
  expect(await list()).not.toContain('More');
  const { subsummaries } = parseSummaryIndex(readFileSync(join(dest, 'summary.idx')));
  const deltas = readdirSync(join(dest, 'summaries')).filter((name) => name.endsWith('.delta'));
  expect(deltas.map((name) => name.slice(65, -6)).sort()).toEqual(
    ['free-x86_64', 'x86_64'].map((name) => subsummaries.get(name)).sort(),
  );
});

test('a Flatpak repository that has no index is given none', async (context) => {
  needs(context, 'flatpak');
  const [{ flatpak, exportRuntime }, path] = [flatpakUser(), join(scratch(), 'repo')];
  await exportRuntime(path, 'org.test.Plain', { a: 'a' });
  await flatpak('build-update-repo', '--no-summary-index', path);
  await publish(null, path);
  expect(existsSync(join(path, 'summary.idx'))).toBe(false);
});
