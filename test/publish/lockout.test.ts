/* Changes of keys, and publishes that clients of the last one would refuse. */
import { generateKeyPairSync } from 'node:crypto';
import { appendFileSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { publish, pull } from '../../src/index.js';
import { gpgHome, signatureFile } from '../support/gpg.js';
import { needs } from '../support/needs.js';
import { ostreeRepository, writeTree } from '../support/ostree.js';
import { publisher } from '../support/publisher.js';
import { cfstore, run, startCfstore } from '../support/run.js';
import { newRepository, scratch } from '../support/scratch.js';
import { listening, serve } from '../support/serve.js';
import { flatpakUser } from './flatpak.js';

/** Keys by name. Those that start with "gpg" are GPG's, and the rest ed25519. */
function keyring(...names) {
  const home = gpgHome();
  const make = (name) => {
    if (name.startsWith('gpg')) {
      const secret = home.generate(name);
      return { secret, trust: { gpgKey: [home.exportTo([secret])] } };
    }
    const { privateKey, publicKey } = generateKeyPairSync('ed25519');
    const [secret, shared] = [join(home.home, name), join(home.home, `${name}.pub`)];
    writeFileSync(secret, privateKey.export({ type: 'pkcs8', format: 'pem' }));
    writeFileSync(shared, publicKey.export({ type: 'spki', format: 'pem' }));
    return { secret, trust: { ed25519Key: [shared] } };
  };
  const keys = Object.fromEntries(names.map((name) => [name, make(name)]));
  const secrets = (chosen, isGpg) =>
    chosen.flatMap((name) => (name.startsWith('gpg') === isGpg ? keys[name].secret : []));
  return {
    keys,
    home: home.home,
    signing: (...chosen) => ({
      gpgHomedir: home.home,
      gpgSign: secrets(chosen, true),
      ed25519Sign: secrets(chosen, false),
    }),
    pullsWith: async (name, dest, ref) =>
      pull(await newRepository(), (await serve(dest)).url, [ref], { ...keys[name].trust, verifySummary: true }),
  };
}

const snapshot = (dest) => run('find', dest, '-type', 'f', '-printf', '%P %i %T@\n');

test.for([
  [['gpg1', 'ed1'], ['gpg1'], /an ed25519 key.*Add that key with `ed25519Sign`, or else pass `allowLockout`/],
  [['gpg1', 'ed1'], ['ed1'], /a GPG key.*Add that key with `gpgSign`, or else pass `allowLockout`/],
  [['gpg1'], ['gpg2'], /a GPG key that would not sign the next/],
  [['ed1'], ['ed2'], /an ed25519 key that would not sign the next/],
])('going from %j to %j is refused until it is asked for', async ([before, after, message], context) => {
  needs(context, 'gpg');
  const [{ repository, dest, commit, release }, ring] = [await publisher(), keyring(...new Set([...before, ...after]))];
  await release('os', { n: '1' }, ring.signing(...before));
  await commit('os', { n: '2' });
  const files = snapshot(dest);
  for (const names of [['os'], []])
    await expect(publish(repository, dest, names, ring.signing(...after))).rejects.toThrow(message);
  expect(snapshot(dest)).toBe(files);

  const { options, warnings } = listening({ ...ring.signing(...after), allowLockout: true });
  await publish(repository, dest, ['os'], options);
  expect(warnings).toContainEqual(expect.stringMatching(/would be locked out/));
  await ring.pullsWith(after[0], dest, 'os');
  await publish(null, dest, [], ring.signing(...after));
});

test.for(['gpg', 'ed'])('a %s key retires once another has signed beside it', async (kind, context) => {
  needs(context, 'gpg');
  const [old, next] = [`${kind}1`, `${kind}2`];
  const [{ dest, release }, ring] = [await publisher(), keyring(old, next)];
  await release('os', { n: '1' }, ring.signing(old));
  await publish(null, dest, [], ring.signing(old, next));
  for (const name of [old, next]) await ring.pullsWith(name, dest, 'os');
  expect((await publish(null, dest, [], ring.signing(next, old))).written.files).toBe(0);

  const { options, warnings } = listening(ring.signing(next));
  await publish(null, dest, [], options);
  expect(warnings).toEqual([expect.stringMatching(/^1 \w+ key that signed the summary .* will not sign the next$/)]);
  await ring.pullsWith(next, dest, 'os');
  await expect(ring.pullsWith(old, dest, 'os')).rejects.toThrow(/summary/);
});

test('a signature that came early, from a publish that was killed, is not taken for another key', async (context) => {
  needs(context, 'gpg');
  const [{ dest, release }, ring] = [await publisher(), keyring('ed1')];
  await release('os', { n: '1' }, ring.signing('ed1'));
  const summary = readFileSync(join(dest, 'summary'));
  await release('os', { n: '2' }, ring.signing('ed1'));
  writeFileSync(join(dest, 'summary'), summary);
  await publish(null, dest, [], ring.signing('ed1'));
  await ring.pullsWith('ed1', dest, 'os');
});

test('an spki signature, which cfstore cannot make, is not dropped unasked', async () => {
  const { dest, release } = await publisher();
  await release('os', { n: '1' });
  writeFileSync(join(dest, 'summary.sig'), signatureFile({ spki: [Buffer.alloc(70)] }));
  const secret = join(scratch(), 'key');
  writeFileSync(secret, generateKeyPairSync('ed25519').privateKey.export({ type: 'pkcs8', format: 'pem' }));
  const refusal = await cfstore(null, 'publish', dest, '--ed25519-sign', secret);
  expect(refusal).toMatchObject({ status: 2, stderr: expect.stringMatching(/an spki key.*--allow-lockout/) });
  expect((await cfstore(null, 'publish', dest, '--ed25519-sign', secret, '--allow-lockout')).status).toBe(0);
});

test("where only commits are signed, a ref's next commit must be too", async (context) => {
  needs(context, 'gpg', 'ostree');
  const [{ repository, commit }, ring, peer] = [await publisher(), keyring('gpg1', 'gpg2'), ostreeRepository()];
  const signedBy = (name) => [`--gpg-sign=${ring.keys[name].secret}`, `--gpg-homedir=${ring.home}`];
  peer.commit('os', writeTree({ n: '1' }), ...signedBy('gpg1'));
  await commit('os', { n: '2' });
  await expect(publish(repository, peer.path, ['os'])).rejects.toThrow(
    /last commit of "os" is signed, and there is no key/,
  );
  await expect(publish(repository, peer.path, ['os'], ring.signing('gpg2'))).rejects.toThrow(/`allowLockout`/);

  // A mirror passes on whatever keys upstream uses.
  const upstream = ostreeRepository();
  const id = upstream.commit('os', writeTree({ n: '3' }), ...signedBy('gpg2'));
  await pull(repository, upstream.path, ['os'], ring.keys.gpg2.trust);
  await publish(repository, peer.path, [`${id}=os`]);
  const { commit: unsigned } = await commit('os', { n: '4' });
  await publish(repository, peer.path, ['os'], { sign: false });
  expect(peer.ostree('rev-parse', 'os')).toBe(unsigned);
});

test("a ref that was bound to the destination's collection stays bound", async () => {
  const { repository, dest, commit, release } = await publisher();
  await release('first', {});
  appendFileSync(join(dest, 'config'), 'collection-id=org.a.B\n');
  const { options, warnings } = listening();
  await release('new', {}, options);
  expect(warnings).toEqual([expect.stringMatching(/"new" is not bound to the collection "org.a.B"/)]);
  await commit('os', { n: '1' }, { collectionId: 'org.a.B' });
  await publish(repository, dest, ['os']);
  await expect(release('os', { n: '2' })).rejects.toThrow(/`collectionId` org.a.B, or else pass `allowLockout`/);
  await publish(repository, dest, ['os'], { allowLockout: true });
});

test("a change of keys covers Flatpak's index, and so does going without", async (context) => {
  needs(context, 'gpg', 'flatpak');
  const [{ flatpak, exportRuntime }, ring, dest] = [flatpakUser(), keyring('gpg1', 'gpg2', 'ed1'), scratch()];
  const flags = [`--gpg-sign=${ring.keys.gpg1.secret}`, `--gpg-homedir=${ring.home}`];
  const ref = await exportRuntime(dest, 'org.test.Platform', { a: 'a' }, { flags });
  await flatpak('build-update-repo', ...flags, dest);
  // As "ostree summary -u" leaves it.
  rmSync(join(dest, 'summary.sig'));
  await expect(publish(null, dest)).rejects.toThrow(/summary.idx of .* is signed/);

  await publish(null, dest, [], ring.signing('gpg1', 'gpg2', 'ed1'));
  const { url } = await serve(dest);
  for (const name of ['gpg1', 'gpg2']) {
    await flatpak('remote-add', '--user', `--gpg-import=${ring.keys[name].trust.gpgKey[0]}`, name, url);
    expect(await flatpak('remote-ls', '--user', '--arch=x86_64', name)).toContain('org.test.Platform');
  }
  for (const name of ['gpg2', 'ed1']) await ring.pullsWith(name, dest, ref);

  await publish(null, dest, [], { sign: false });
  await expect(ring.pullsWith('gpg2', dest, ref)).rejects.toMatchObject({ code: 'UNSIGNED' });
});

test("a ref's alias is not moved to a commit that clients would refuse under the alias's name", async () => {
  const { repository, dest, commit } = await publisher();
  await commit('os', { n: '1' }, { bindRef: ['stable', 'lts'] });
  await publish(repository, dest, ['os']);
  // No client can pull "broken" today.
  for (const [alias, ref] of Object.entries({ stable: 'os', lts: 'stable', broken: 'os' }))
    symlinkSync(ref, join(dest, 'refs/heads', alias));
  const before = snapshot(dest);
  await commit('os', { n: '2' }, { bindRef: ['stable'] });
  await expect(publish(repository, dest, ['os'])).rejects.toThrow(/its alias "lts".*`bindRef` lts/);
  expect(snapshot(dest)).toBe(before);

  await commit('os', { n: '3' }, { bindRef: ['stable', 'lts'] });
  await publish(repository, dest, ['os']);
  await commit('os', { n: '4' });
  const { options, warnings } = listening({ allowLockout: true, withdraw: ['lts'] });
  await publish(repository, dest, ['os'], options);
  expect(warnings).toEqual([expect.stringMatching(/its alias "stable"/)]);
});

test.for([
  ['publish', 'DEST', 'os'],
  ['delta', 'generate', '--to=os', '-o', 'DEST'],
])('%s ends on a signal while gpg waits, as for a passphrase', async (args) => {
  const [{ repository, dest, commit }, bin] = [await publisher(), scratch()];
  await commit('os', { n: '1' });
  // It waits until it, or its parent, is ended.
  writeFileSync(join(bin, 'gpg'), '#!/bin/sh\nkill -TERM $PPID\nexec tail --pid=$PPID -f /dev/null\n', { mode: 0o755 });
  const { child, done } = startCfstore(repository, [...args.map((arg) => arg.replace('DEST', dest)), '--gpg-sign=a'], {
    env: { ...process.env, PATH: `${bin}:${process.env.PATH}` },
  });
  onTestFinished(() => void child.kill('SIGKILL'));
  expect(await done).toMatchObject({ status: 143, stderr: expect.stringContaining('stopped by SIGTERM') });
});
