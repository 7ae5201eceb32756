/* Withdrawing refs, mirroring a whole repository, and the summary's metadata. */
import { appendFileSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import * as gv from '../../src/formats/gvariant/codecs.js';
import { parseSummary } from '../../src/formats/ostree/summary.js';
import { publish, tag, untag } from '../../src/index.js';
import { ageFiles } from '../support/ageing.js';
import { needs } from '../support/needs.js';
import { ostreeRepository, writeTree } from '../support/ostree.js';
import { publisher } from '../support/publisher.js';
import { cfstore, run, startCfstore } from '../support/run.js';
import { newRepository } from '../support/scratch.js';
import { listening } from '../support/serve.js';

const summaryOf = (dest) => parseSummary(readFileSync(join(dest, 'summary')));
const listed = (dest) => summaryOf(dest).refs.map(({ name }) => name);
const textOf = (dest, key) => gv.lookup(summaryOf(dest).metadata, key, gv.string);

test('a withdrawn ref leaves the summary at once, and its objects go with a prune a day later', async () => {
  const { dest, release } = await publisher();
  const [{ commit }] = [await release('a/old', { n: '1' }), await release('b', { n: '2' })];
  const { stdout } = await cfstore(null, '--json', 'publish', dest, '--withdraw', 'a/old');
  expect(JSON.parse(stdout).withdrawn).toEqual([{ name: 'a/old', commit }]);
  const commits = () => run('find', dest, '-name', '*.commit').split('\n').length;
  expect([listed(dest), commits()]).toEqual([['b'], 2]);
  ageFiles(dest, 25);
  await publish(null, dest, [], { prune: true });
  expect([listed(dest), commits()]).toEqual([['b'], 1]);
  await expect(publish(null, dest, [], { withdraw: ['a/old'] })).rejects.toMatchObject({ code: 'NOT_FOUND' });
  await expect(publish(null, dest, [], { withdraw: ['../../config'] })).rejects.toMatchObject({ code: 'NOT_FOUND' });
  await publish(null, dest, [], { withdraw: ['b'] });
  expect(listed(dest)).toEqual([]);
});

test('one publish can put a ref in the place of another, either way', async () => {
  const { repository, dest, release } = await publisher();
  await release('os', { n: '1' });
  await release('os/next', { n: '2' }, { withdraw: ['os'] });
  expect(listed(dest)).toEqual(['os/next']);
  await publish(repository, dest, ['os'], { withdraw: ['os/next'] });
  expect(listed(dest)).toEqual(['os']);
  await expect(publish(repository, dest, ['os'], { withdraw: ['os'] })).rejects.toThrow(/both published and withdrawn/);
});

test('a ref is not withdrawn from under its alias', async () => {
  const { repository, dest, commit } = await publisher();
  const { commit: id } = await commit('os', { n: '1' }, { bindings: false });
  await publish(repository, dest, ['os']);
  symlinkSync('os', join(dest, 'refs/heads/stable'));
  symlinkSync('stable', join(dest, 'refs/heads/lts'));
  await expect(publish(null, dest, [], { withdraw: ['stable'] })).rejects.toThrow(/"lts" is an alias.*`withdraw` lts/);
  await publish(repository, dest, ['os=stable'], { withdraw: ['os'] });
  expect(listed(dest)).toEqual(['lts', 'stable']);
  expect(readFileSync(join(dest, 'refs/heads/lts'), 'utf8')).toBe(`${id}\n`);
});

test('a ref whose file is damaged stops a publish, until it is published again or withdrawn', async () => {
  const { repository, dest, release } = await publisher();
  for (const ref of ['a', 'b', 'c']) await release(ref, { ref });
  for (const ref of ['a', 'b']) writeFileSync(join(dest, 'refs/heads', ref), '');
  await expect(publish(null, dest, [], { prune: true })).rejects.toThrow(/heads\/a does not hold a commit id/);
  // As a withdrawal that was killed leaves it.
  rmSync(join(dest, 'refs/heads/c'));
  await publish(repository, dest, ['a'], { withdraw: ['b', 'c'] });
  expect(listed(dest)).toEqual(['a']);
});

test('a mirror publishes every stored ref, and withdraws those that have gone', async () => {
  const { repository, dest, commit } = await publisher();
  for (const ref of ['a', 'b', 'c']) await commit(ref, { ref });
  await tag(repository, 'a', 'origin:a');
  await tag(repository, 'c', 'origin:c');
  await untag(repository, 'c');
  await tag(repository, 'a', 'alias');
  const { options, warnings } = listening({ all: true });
  await publish(repository, dest, [], options);
  expect(listed(dest)).toEqual(['a', 'b', 'c']);
  expect(warnings).toEqual([expect.stringMatching(/^leaving out alias: .* is bound to "a"/)]);

  await untag(repository, 'b');
  await publish(repository, dest, [], { all: true });
  expect(listed(dest)).toEqual(['a', 'b', 'c']);
  expect((await cfstore(repository, 'publish', dest, '--all', '--withdraw-missing')).stdout).toMatch(/^b withdrawn$/m);
  expect(listed(dest)).toEqual(['a', 'c']);
  await expect(publish(await newRepository(), dest, [], { withdrawMissing: true })).rejects.toThrow(/has no refs/);

  const { commit: local } = await commit('a', { newer: '' });
  await expect(publish(repository, dest, [], { all: true })).rejects.toThrow(/Choose one by naming it/);
  expect((await publish(repository, dest, ['a'], { all: true })).refs[0].commit).toBe(local);
});

test("metadata stays through later publishes and another program's summary, until it is removed", async (context) => {
  needs(context, 'ostree');
  const { dest, release } = await publisher();
  await release('os', { n: '1' });
  expect((await cfstore(null, 'publish', dest, '--metadata=a=1=2', '--metadata=b=é')).status).toBe(0);
  await release('os', { n: '2' });
  expect(run('ostree', `--repo=${dest}`, 'summary', '--view')).toMatch(/^a: '1=2'$/m);
  run('ostree', `--repo=${dest}`, 'summary', '--update', "--add-metadata=a='theirs'", "--add-metadata=c='3'");
  await publish(null, dest);
  expect(['a', 'b', 'c'].map((key) => textOf(dest, key))).toEqual(['theirs', 'é', '3']);
  await cfstore(null, 'publish', dest, '--remove-metadata=b', '--remove-metadata=c');
  await publish(null, dest);
  expect(['a', 'b', 'c'].map((key) => textOf(dest, key))).toEqual(['theirs', undefined, undefined]);
});

test('metadata that would not hold is refused', async () => {
  const { dest, release } = await publisher();
  await release('os', { n: '1' });
  appendFileSync(join(dest, 'config'), '[flatpak]\ntitle=Ours\n');
  for (const [options, message] of [
    [{ metadata: [['ostree.summary.mode', 'bare']] }, /worked out for each summary/],
    [{ removeMetadata: ['cfstore.bags'] }, /worked out for each summary/],
    [{ metadata: [['a', '1']], removeMetadata: ['a'] }, /given twice/],
    [{ metadata: [['a', '\0']] }, /NUL/],
    [{ metadata: [['xa.title', 'Mine']] }, /\[flatpak\] group.*Change it there/],
  ])
    await expect(publish(null, dest, [], options)).rejects.toThrow(message);
});

test('with a collection id, metadata goes into the ostree-metadata ref too, as ostree puts it', async (context) => {
  needs(context, 'ostree');
  const peer = ostreeRepository();
  peer.ostree('config', 'set', 'core.collection-id', 'org.a.B');
  peer.commit('os', writeTree({ a: 'a' }));
  peer.ostree('summary', '--update', "--add-metadata=a='1'");
  const first = peer.ostree('rev-parse', 'ostree-metadata');
  const options = { metadata: [['b', '2']] };
  await publish(null, peer.path, [], options);
  expect((await publish(null, peer.path, [], options)).written.files).toBe(0);
  expect(peer.ostree('rev-parse', 'ostree-metadata^')).toBe(first);
  expect(peer.ostree('show', '--raw', 'ostree-metadata')).toMatch(/'a': <'1'>, 'b': <'2'>/);
  peer.ostree('fsck', '--verify-bindings');
});

test.for([
  ['a stray file in its folder', 'os', /"refs\/heads\/os\/.DS_Store" is in the way of the ref "os"/],
  ['a dangling alias above it', 'gone/new', /"refs\/heads\/gone" is in the way/],
  ['a link to a folder of other refs above it', 'link/1', /"refs\/heads\/link" is in the way/],
  ['too long a name', `new/${'x'.repeat(256)}`, /longer than 255 bytes/],
])('a ref with %s is refused before any ref changes', async ([, ref, message]) => {
  const { repository, dest, commit, release } = await publisher();
  for (const name of ['os/1', 'other/1']) await release(name, { name });
  writeTree({ 'refs/heads/os/.DS_Store': '' }, dest);
  symlinkSync('absent', join(dest, 'refs/heads/gone'));
  symlinkSync('other', join(dest, 'refs/heads/link'));
  const refs = () => run('find', join(dest, 'refs'), '-printf', '%P %i\n');
  const before = refs();
  await commit('next', { n: '1' }, { bindings: false });
  await expect(publish(repository, dest, ['next', `next=${ref}`], { withdraw: ['os/1'] })).rejects.toThrow(message);
  expect(refs()).toBe(before);
});

test('an empty destination, as from a variable that is not set, does not mean the current directory', async () => {
  const { dest, release } = await publisher();
  await release('os', { n: '1' });
  expect((await startCfstore(null, ['publish', '', '--withdraw=os'], { cwd: dest }).done).status).toBe(2);
  expect(listed(dest)).toEqual(['os']);
});
