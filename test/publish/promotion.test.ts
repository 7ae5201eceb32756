/* New commits of trees that exist: `promote`, `publish --continue-history` and `commit --from`. */
import { appendFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { commitRevision, promote, publish, pull } from '../../src/index.js';
import { ed25519Key } from '../support/ed25519.js';
import { needs } from '../support/needs.js';
import { ostreeRepository, writeTree } from '../support/ostree.js';
import { edited, publisher } from '../support/publisher.js';
import { noise } from '../support/random.js';
import { cfstore, run } from '../support/run.js';
import { newRepository } from '../support/scratch.js';
import { serve } from '../support/serve.js';
import { flatpakUser } from './flatpak.js';

const version = (n) => ({ library: edited(noise('library', 50_000), n) });
const snapshot = (dest) => run('find', dest, '-type', 'f', '-printf', '%P %i %T@\n');
const ostreeAt = (dest, ...args) => run('ostree', `--repo=${dest}`, ...args);

test("a promoted commit has its source's tree and metadata, and its own ref's bindings, parent and delta", async (context) => {
  needs(context, 'ostree');
  const [{ repository, dest, commit, release }, client] = [await publisher(), ostreeRepository('bare-user')];
  await release('seed', {});
  appendFileSync(join(dest, 'config'), 'collection-id=org.a.B\n');
  client.ostree('remote', 'add', '--no-gpg-verify', '--collection-id=org.a.B', 'origin', `file://${dest}`);
  const heads = [];
  for (const n of [0, 1]) {
    await commit('os/testing', version(n), { metadata: [['version', `${n}`]], subject: `Release ${n}` });
    await publish(repository, dest, ['os/testing'], { withdraw: n === 0 ? ['seed'] : [] });
    const { status, stdout } = await cfstore(null, '--json', 'promote', dest, 'os/testing', 'os/stable');
    expect(status).toBe(0);
    heads.push(JSON.parse(stdout).refs[0].commit);
    client.ostree('pull', ...(n > 0 ? ['--require-static-deltas'] : []), 'origin', 'os/stable');
    expect(ostreeAt(dest, 'diff', 'os/testing', 'os/stable')).toBe('');
  }
  expect(['origin:os/stable^', 'origin:os/stable'].map((name) => client.ostree('rev-parse', name))).toEqual(heads);
  expect(ostreeAt(dest, 'show', 'os/stable')).toMatch(/Version: 1\s+Release 1/);
  expect(ostreeAt(dest, 'show', '--print-metadata-key=ostree.ref-binding', 'os/stable')).toBe("['os/stable']");

  const before = snapshot(dest);
  expect(await promote(dest, 'os/testing', 'os/stable')).toMatchObject({ summaryChanged: false });
  expect(snapshot(dest)).toBe(before);
});

test('promoting an older commit takes a fleet back to its tree, and is no downgrade', async () => {
  const [{ dest, release }, store] = [await publisher(), await newRepository()];
  const [good, bad] = [await release('testing', version(0)), await release('testing', version(1))];
  for (const { commit, image } of [bad, good]) {
    await promote(dest, commit, 'stable');
    expect((await pull(store, dest, ['stable'], { verify: false })).targets[0].image).toBe(image);
  }
});

test('a promotion that is not the one meant, or would lock clients out, changes nothing', async () => {
  const [{ dest, release }, testing, stable] = [await publisher(), ed25519Key(), ed25519Key()];
  const both = { ed25519Sign: [testing.secret, stable.secret] };
  const first = await release('testing', version(0), both);
  await promote(dest, 'testing', 'stable', both);
  const second = await release('testing', version(1), { ed25519Sign: [testing.secret] });
  const before = snapshot(dest);
  for (const [from, options, message] of [
    ['tesitng', both, /Did you mean "testing"/],
    ['stable', both, /promoted to itself/],
    [`testing@${first.commit}`, both, /"testing" is at \S+ and not at/],
    ['0'.repeat(64), both, /does not have all of commit/],
    ['testing', { ...both, ed25519Key: [stable.shared] }, /cannot promote "testing"/],
    ['testing', {}, /there is no key to sign the next/],
    [
      'testing',
      { ed25519Sign: [testing.secret] },
      /last commit of "stable" is signed by an ed25519 key that would not/,
    ],
  ])
    await expect(promote(dest, from, 'stable', options)).rejects.toThrow(message);
  expect(await promote(dest, 'testing', 'stable', { ...both, dryRun: true })).toMatchObject({ summaryChanged: true });
  expect(snapshot(dest)).toBe(before);

  await promote(dest, `testing@${second.commit}`, 'stable', { ...both, ed25519Key: [testing.shared] });
  const { targets } = await pull(await newRepository(), dest, ['stable'], { ed25519Key: [stable.shared] });
  expect(targets[0].image).toBe(second.image);
});

test("a promoted commit is bound to its ref's aliases", async () => {
  const { dest, release } = await publisher();
  await release('testing', version(0));
  await promote(dest, 'testing', 'stable', { bindRef: ['lts'] });
  await publish(null, dest, [], { alias: [['lts', 'stable']] });
  const { image } = await release('testing', version(1));
  expect((await promote(dest, 'testing', 'stable')).aliases).toMatchObject([{ name: 'lts', target: 'stable' }]);
  expect((await pull(await newRepository(), dest, ['lts'], { verify: false })).targets[0].image).toBe(image);
});

test('Flatpak installs a promoted runtime', async (context) => {
  needs(context, 'flatpak');
  const [{ flatpak, exportRuntime }, { dest }] = [flatpakUser(), await publisher()];
  const architecture = run('flatpak', '--default-arch');
  const beta = await exportRuntime(dest, 'org.test.Platform', { a: 'a' }, { architecture, branch: 'beta' });
  const stable = beta.replace(/beta$/, 'stable');
  const { refs } = await promote(dest, beta, stable);
  await flatpak('remote-add', '--user', '--no-gpg-verify', 'origin', (await serve(dest)).url);
  await flatpak('install', '--user', '--noninteractive', '--no-deps', 'origin', stable);
  expect((await flatpak('info', '--user', '--show-commit', stable)).trim()).toBe(refs[0].commit);
});

test('jobs that start empty continue one history, and a job that runs twice adds one commit', async (context) => {
  needs(context, 'ostree');
  const [{ dest }, published] = [await publisher(), []];
  for (const n of [0, 1, 2]) {
    const { repository, commit } = await publisher();
    await commit('os', version(n));
    const { refs } = await publish(repository, dest, ['os'], { continueHistory: true });
    published.unshift(refs[0].commit);
    expect((await publish(repository, dest, ['os'], { continueHistory: true })).written.files).toBe(0);
  }
  expect(ostreeAt(dest, 'log', 'os').match(/(?<=^commit )\w+/gm)).toEqual(published);
  ostreeAt(dest, 'fsck');
});

test('a commit of a stored tree has the id that "ostree commit --tree=ref=" gives', async (context) => {
  needs(context, 'ostree');
  const [peer, repository] = [ostreeRepository(), await newRepository()];
  peer.commit('testing', writeTree(version(0)), '--add-metadata-string=version=1');
  await pull(repository, peer.path, ['testing'], { verify: false });
  const flags = ['--subject=Stable', '--timestamp=2026-01-01T00:00:00Z'];
  expect((await cfstore(repository, 'commit', '--from=testing', '--ref=stable', ...flags)).stdout.trim()).toBe(
    peer.ostree('commit', '--tree=ref=testing', '--branch=stable', ...flags),
  );

  for (const args of [[], ['.', '--from=testing'], ['--from=testing', '--owner-uid=0']])
    expect((await cfstore(repository, 'commit', '--ref=other', ...args)).status).toBe(2);
  rmSync(run('find', join(repository.path, 'objects'), '-type', 'f', '-size', '50000c'));
  await expect(commitRevision(repository, 'testing', { ref: 'other' })).rejects.toMatchObject({ code: 'DAMAGED' });
});

test('after a change of keys, only the first promotion without the old one must be allowed', async () => {
  const [{ dest, release }, old, next] = [await publisher(), ed25519Key(), ed25519Key()];
  const [both, alone] = [{ ed25519Sign: [old.secret, next.secret] }, { ed25519Sign: [next.secret] }];
  await release('testing', version(0), both);
  await promote(dest, 'testing', 'stable', both);
  await release('testing', version(1), alone);
  await expect(promote(dest, 'testing', 'stable', alone)).rejects.toThrow(/`allowLockout`/);
  await promote(dest, 'testing', 'stable', { ...alone, allowLockout: true });
  const { commit } = await release('testing', version(2), alone);
  expect((await promote(dest, 'testing', 'stable', alone)).refs[0].source).toBe(commit);
});
