/* Destinations that libostree works on too, and destinations that are damaged. */
import { existsSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { deltaDirectory } from '../../src/formats/delta/names.js';
import { commitDirectory, computeVerityDigest, generateDelta, publish } from '../../src/index.js';
import { someFiles } from '../support/forge.js';
import { objectFile, rot } from '../support/inspect.js';
import { needs } from '../support/needs.js';
import { ostreeRepository, writeTree } from '../support/ostree.js';
import { edited, publisher } from '../support/publisher.js';
import { noise } from '../support/random.js';
import { run, start, until } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { listening, serve } from '../support/serve.js';

const find = (directory, name) => run('find', directory, '-name', name).split('\n').filter(Boolean);

async function ostreePulls(dest, ref, ...options) {
  const peer = ostreeRepository('bare-user');
  peer.ostree('remote', 'add', '--no-gpg-verify', 'origin', (await serve(dest)).url);
  const { status, stderr } = await start('ostree', [`--repo=${peer.path}`, 'pull', ...options, 'origin', ref]).done;
  expect(status, stderr).toBe(0);
  return peer.ostree('rev-parse', `origin:${ref}`);
}

test('a prune waits for a commit that ostree has open', async (context) => {
  needs(context, 'ostree');
  const [peer, old, pipe] = [ostreeRepository(), writeTree(someFiles('old', 5)), join(scratch(), 'pipe')];
  for (const tree of [old, writeTree(someFiles('new', 5))]) peer.commit('os', tree);
  run('mkfifo', pipe);
  const committing = start('ostree', [
    `--repo=${peer.path}`,
    'commit',
    '-b',
    'os',
    `--tree=dir=${old}`,
    `--tree=tar=${pipe}`,
  ]);
  const { ino } = statSync(join(peer.path, '.lock'));
  await until(() => run('cat', '/proc/locks').includes(`:${ino} `));
  const pruning = { prune: true, keep: 0, lockTimeout: 0.1 };
  const refusal = await publish(null, peer.path, [], pruning).catch((error) => error);
  run('tar', '-cf', pipe, '-C', writeTree({ more: 'x' }), 'more');
  expect((await committing.done).status).toBe(0);
  expect(refusal).toMatchObject({ code: 'LOCKED' });
  await publish(null, peer.path, [], pruning);
  peer.ostree('fsck');
});

test('a commit that is marked partial keeps what it has, and gets no delta', async (context) => {
  needs(context, 'ostree');
  const [source, peer] = [ostreeRepository(), ostreeRepository()];
  const commit = source.commit('os', writeTree({ 'a/kept': 'one', 'b/absent': 'two' }));
  peer.ostree('remote', 'add', '--no-gpg-verify', 'origin', `file://${source.path}`);
  peer.ostree('pull', '--subpath=/a', 'origin', 'os');
  peer.ostree('refs', '--create=os', commit);
  peer.ostree('refs', '--delete', 'origin:os');
  expect(await publish(null, peer.path, [], { prune: true, deltas: ['scratch'] })).toMatchObject({
    deltas: [],
    pruned: { files: 0 },
  });
  expect(peer.ostree('cat', 'os', '/a/kept')).toBe('one');
});

test("the summary follows another collection's ref", async (context) => {
  needs(context, 'ostree');
  const peer = ostreeRepository();
  const mirror = (content) => {
    const commit = peer.ostree('commit', '--orphan', writeTree({ content }));
    writeTree({ 'refs/mirrors/org.a.B/x/y': `${commit}\n` }, peer.path);
    return commit;
  };
  const first = mirror('1');
  peer.ostree('summary', '--update');
  const second = mirror('2');
  await publish(null, peer.path, [], { prune: true });
  const summary = peer.ostree('summary', '--view');
  expect(summary).toMatch(new RegExp(`org.a.B, x/y[^*]*${second}`));
  expect(summary).not.toContain(first);
});

test('an alias moves with its ref, and a deleted ref leaves nothing in the way', async (context) => {
  needs(context, 'ostree');
  const { repository, dest, commit, release } = await publisher();
  await release('os/1', { a: '1' });
  await release('p/q', { a: '1' });
  run('ostree', `--repo=${dest}`, 'refs', '-A', '--create=os/stable', 'os/1');
  run('ostree', `--repo=${dest}`, 'refs', '--delete', 'p/q');
  run('ostree', `--repo=${dest}`, 'summary', '--update');
  const next = await commit('os/1', { a: '2' }, { bindings: false });
  await publish(repository, dest, ['os/1', 'os/1=p']);
  for (const ref of ['os/stable', 'p']) expect(await ostreePulls(dest, ref)).toBe(next.commit);
});

test.for([
  ['a lost part', (directory) => rmSync(join(directory, '0'))],
  ['a cut superblock', (directory) => truncateSync(join(directory, 'superblock'), 50)],
])('a delta with %s is left out, or compiled again', async ([, harm], context) => {
  needs(context, 'ostree');
  const { dest, release } = await publisher();
  const { commit } = await release(
    'os',
    { lib: edited(Buffer.alloc(9000), 1), ...someFiles('f', 30, 100) },
    { deltas: ['scratch'] },
  );
  harm(join(dest, deltaDirectory({ from: null, to: commit })));
  await publish(null, dest);
  expect(await ostreePulls(dest, 'os')).toBe(commit);
  await publish(null, dest, [], { deltas: ['scratch'] });
  expect(await ostreePulls(dest, 'os', '--require-static-deltas')).toBe(commit);
});

test.each([
  ['rotten', (path) => rot(path, 500)],
  ['empty', (path) => writeFileSync(path, '')],
  ['missing', (path) => rmSync(path)],
])('an object that is %s is named, and goes into no bag', async (_, harm) => {
  const { dest, release } = await publisher();
  await release('os', { file: noise('file', 5000) }, { bags: false });
  const [path] = find(dest, '*.filez');
  harm(path);
  await expect(publish(null, dest)).rejects.toThrow(path);
  expect(existsSync(join(dest, 'bags'))).toBe(false);
});

test('names that cannot be meant are refused, with the remedy', async () => {
  const { repository, dest, release } = await publisher();
  const { commit } = await release('os', { a: '1' });
  await expect(publish(repository, dest, ['os=x=y'])).rejects.toThrow(/"x=y" is not a valid ref name/);
  await expect(publish(repository, dest, [commit])).rejects.toThrow(/COMMIT=REF/);
  await expect(publish(null, dest, [], { extraDeltas: [{ from: 'os^', to: 'os' }] })).rejects.toThrow(
    /whole commit id/,
  );
  await expect(generateDelta(repository, { from: 'os', to: 'os' })).rejects.toThrow(/two different commits/);
  await expect(commitDirectory(repository, scratch(), { ref: 'os', collectionId: 'not valid' })).rejects.toThrow(
    /collection id/,
  );
});

test('a file that has grown past all reason is refused unread, in the store or in the destination', async () => {
  const { repository, dest, commit, release } = await publisher();
  const [first, second] = [noise('first', 5000), noise('second', 5000)];
  await release('os', { file: first }, { bags: false });
  const enormous = (path) => truncateSync(path, 5 * 2 ** 30);
  await commit('os', { file: second });
  const stored = objectFile(repository, computeVerityDigest(second));
  enormous(stored);
  await expect(publish(repository, dest, ['os'])).rejects.toMatchObject({ code: 'DAMAGED' });
  truncateSync(stored, second.length);

  enormous(find(dest, '*.filez')[0]);
  await expect(publish(repository, dest, ['os'])).rejects.toThrow(/filez: it is larger than/);
  enormous(join(dest, 'summary'));
  const { options, warnings } = listening({ deltas: ['none'] });
  await publish(repository, dest, ['os'], options);
  expect(warnings).toEqual([expect.stringMatching(/^replacing summary: .* larger than the limit of 128 MiB/)]);
  enormous(find(dest, '*.dirtree')[0]);
  await expect(publish(null, dest)).rejects.toMatchObject({ code: 'LIMIT' });
});

test('a ref that ostree moves during a publish is not put back by the summary', async (context) => {
  needs(context, 'ostree');
  const [{ repository, commit }, peer] = [await publisher(), ostreeRepository()];
  peer.commit('theirs', writeTree({ n: '1' }));
  await commit('ours', { n: '2' });
  let moved = null;
  const onEvent = () => {
    moved ??= peer.commit('theirs', writeTree({ n: '3' }));
  };
  await publish(repository, peer.path, ['ours'], { onEvent });
  expect(await ostreePulls(peer.path, 'theirs')).toBe(moved);
});

test('a prune keeps the commit of a ref that ostree creates meanwhile, which takes no lock', async (context) => {
  needs(context, 'ostree');
  const [{ repository, commit }, peer] = [await publisher(), ostreeRepository()];
  const orphan = (n) => peer.ostree('commit', '--orphan', '--no-bindings', writeTree({ n }));
  const [own, mirrored] = [orphan('1'), orphan('2')];
  await commit('ours', { n: '3' });
  const onEvent = () => {
    if (existsSync(join(peer.path, 'refs/heads/saved'))) return;
    peer.ostree('refs', '--create=saved', own);
    peer.ostree('refs', '--collections', '--create=org.a.B:saved', mirrored);
  };
  await publish(repository, peer.path, ['ours'], { prune: true, onEvent });
  expect(await ostreePulls(peer.path, 'saved')).toBe(own);
  expect(peer.ostree('cat', mirrored, '/n')).toBe('2');
  expect(peer.ostree('summary', '--view')).toContain(mirrored);
});

test('a lost object is reported with what brings it back', async () => {
  const { repository, dest, commit, release } = await publisher();
  await release('os', { file: 'one' }, { bags: false });
  rmSync(find(dest, '*.filez')[0]);
  await expect(publish(null, dest)).rejects.toThrow(/filez is missing. Publish its commit again/);
  rmSync(find(dest, '*.commit')[0]);
  await commit('other', { file: 'two' });
  await expect(publish(repository, dest, ['other'])).rejects.toThrow(/commit of "os" is missing.*`withdraw` os/);
  expect(find(dest, '*.commit')).toEqual([]);
  await publish(repository, dest, ['os', 'other']);
});

test('a publish can be stopped in the middle of a large file', async () => {
  const [{ repository, dest, commit }, controller] = [await publisher(), new AbortController()];
  const large = Buffer.alloc(33 * 2 ** 20);
  await commit('os', { large });
  // Reading it to its end would find the damage.
  rot(objectFile(repository, computeVerityDigest(large)));
  const outcome = publish(repository, dest, ['os'], { signal: controller.signal }).catch((error) => error);
  // Its dirmeta and its dirtree are staged before it.
  const staging = join(dest, 'tmp/cfstore/2');
  while (!existsSync(staging) && !(await Promise.race([outcome, setImmediate()])));
  controller.abort(new Error('enough'));
  expect((await outcome).message).toBe('enough');
});
