/* Keys as a CI job has them: in variables, on standard input, encrypted, and behind an outside signer. */
import { sign } from 'node:crypto';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { publish, pull } from '../../src/index.js';
import { ed25519Key } from '../support/ed25519.js';
import { gpgHome } from '../support/gpg.js';
import { needs } from '../support/needs.js';
import { ostreeRepository, writeTree } from '../support/ostree.js';
import { publisher } from '../support/publisher.js';
import { run, startCfstore } from '../support/run.js';
import { newRepository } from '../support/scratch.js';

const PASSPHRASE = 'correct horse ';
const key = ed25519Key();
const encrypted = key.privateKey.export({
  type: 'pkcs8',
  format: 'pem',
  cipher: 'aes-256-cbc',
  passphrase: PASSPHRASE,
});

async function job() {
  const { repository, dest, commit } = await publisher();
  const made = await commit('os', { n: '1' });
  return {
    repository,
    dest,
    publishWith: (flags, variables, input) =>
      startCfstore(repository, ['-v', '--json', 'publish', dest, 'os', ...flags], {
        env: { ...process.env, ...variables },
        input,
      }).done,
    async expectTrusted(trust) {
      const { targets } = await pull(await newRepository(), dest, ['os'], { ...trust, verifySummary: true });
      expect(targets[0].commit).toBe(made.commit);
    },
  };
}

test.for([
  ['a variable', ['--ed25519-sign=env:KEY'], { KEY: key.secret }],
  ['standard input', ['--ed25519-sign=-'], {}, key.secret],
  ['an encrypted variable', ['--ed25519-sign=env:KEY', '--passphrase=-'], { KEY: encrypted }, `${PASSPHRASE}\r\n`],
  ['encrypted standard input', ['--ed25519-sign=-', '--passphrase=env:WORDS'], { WORDS: PASSPHRASE }, encrypted],
])('an ed25519 key signs from %s', async ([, flags, variables, input]) => {
  const { publishWith, expectTrusted } = await job();
  expect(await publishWith(flags, variables, input)).toMatchObject({ status: 0 });
  await expectTrusted({ ed25519Key: [key.shared] });
});

const body = key.secret.split('\n')[1];
const seed = Buffer.from(key.privateKey.export({ format: 'jwk' }).d, 'base64url');
const pair = Buffer.concat([seed, Buffer.from(key.privateKey.export({ format: 'jwk' }).x, 'base64url')]);

test.for([
  ['a variable that is not set', ['--ed25519-sign=env:RELEASE_KEY'], {}, /\$RELEASE_KEY is empty or not set/],
  ['a variable that the shell expanded', [`--ed25519-sign=env:${body}`], {}, /without a "\$"/],
  [
    'a key that is cut short',
    ['--ed25519-sign=env:KEY'],
    { KEY: key.secret.slice(0, 80) },
    /not an ed25519 secret key/,
  ],
  ['a quoted seed for a name', [`--ed25519-sign="${seed.toString('base64')}"`], {}, /not an ed25519 secret key/],
  ['a seed in hex for a name', [`--ed25519-sign=${seed.toString('hex')}`], {}, /not an ed25519 secret key/],
  ['no passphrase', ['--ed25519-sign=env:KEY'], { KEY: encrypted }, /it is encrypted.*--passphrase/],
  ['a wrong passphrase', ['--ed25519-sign=env:KEY', '--passphrase=env:KEY'], { KEY: encrypted }, /does not decrypt/],
  ['the passphrase for its file', [`--passphrase=${PASSPHRASE}`], {}, /names no file/],
  ['empty standard input', ['--ed25519-sign=-'], {}, /standard input is empty/],
  ['standard input twice', ['--ed25519-sign=-', '--passphrase=-'], {}, /only one secret/],
  ["a key for a GPG key's name", [`--gpg-sign=${key.secret}`], {}, /--gpg-secret-key/],
  ["libostree's form of a key for a GPG key's name", [`--gpg-sign=${pair.toString('base64')}`], {}, /--gpg-secret-key/],
  ["a key without its armour for a GPG key's name", [`--gpg-sign=${body}`], {}, /--gpg-secret-key/],
  ["a key for GPG's folder", ['--gpg-sign=fleet', `--gpg-homedir=${body}`], {}, /takes a folder, and not the key/],
  ["a variable for a GPG key's name", ['--gpg-sign=env:KEY'], { KEY: key.secret }, /--gpg-secret-key/],
  ['another kind of key for GPG', ['--gpg-secret-key=env:KEY'], { KEY: key.secret }, /gpg --export-secret-keys/],
  ['a signer with no public key', ['--ed25519-signer=true'], {}, /needs one --ed25519-signer-key/],
])('%s is refused before any work, and no secret is shown', async ([, flags, variables, message]) => {
  const { publishWith, dest } = await job();
  const { status, stdout, stderr } = await publishWith(flags, variables);
  expect([status === 0, existsSync(dest)]).toEqual([false, false]);
  expect(stderr).toMatch(message);
  for (const secret of [body.slice(24, 44), seed.toString('base64', 3, 18), seed.toString('hex'), PASSPHRASE])
    expect(stdout + stderr).not.toContain(secret);
});

test.for([
  ['ed25519', '--export-secret-keys'],
  ['rsa2048', '--export-secret-keys'],
  ['ed25519', '--export-secret-subkeys'],
])('an encrypted %s key from gpg %s signs without gpg, and ostree takes it', async ([algorithm, how], context) => {
  needs(context, 'gpg', 'ostree');
  const [{ publishWith, expectTrusted, dest }, home] = [await job(), gpgHome()];
  const gpg = (...args) => home.gpg(['--passphrase', PASSPHRASE, ...args], { time: '20200101' }).toString();
  // gpg's own count of rounds makes each use of the passphrase take a second.
  writeFileSync(join(home.home, 'gpg-agent.conf'), 's2k-count 65536\n');
  gpg('--quick-generate-key', 'fleet@example.org', algorithm, 'sign', 'never');
  const [, id] = /^fpr:+(\w+)/m.exec(gpg('--with-colons', '--list-keys'));
  if (how.endsWith('subkeys')) gpg('--quick-add-key', id, algorithm, 'sign', 'never');
  const variables = { KEY: gpg('--armor', how, id), WORDS: PASSPHRASE, PATH: '/nonexistent' };

  expect((await publishWith(['--gpg-secret-key=env:KEY'], variables)).stderr).toMatch(/it is encrypted/);
  expect(await publishWith(['--gpg-secret-key=env:KEY', '--passphrase=env:WORDS'], variables)).toMatchObject({
    status: 0,
  });
  const shared = home.exportTo([id]);
  await expectTrusted({ gpgKey: [shared] });
  const { ostree } = ostreeRepository();
  ostree('remote', 'add', `--gpg-import=${shared}`, '--set=gpg-verify-summary=true', 'origin', `file://${dest}`);
  ostree('pull', 'origin', 'os');

  // The same key in gpg's own keyring is known for the same, and its passphrase is no argument of gpg's.
  const bin = writeTree({});
  const wrapper = `#!/bin/sh\necho "$@" >>${bin}/arguments\nexec ${run('sh', '-c', 'command -v gpg')} "$@"\n`;
  writeFileSync(join(bin, 'gpg'), wrapper, { mode: 0o755 });
  run('gpgconf', '--homedir', home.home, '--kill', 'all');
  const flags = [`--gpg-sign=${id}`, `--gpg-homedir=${home.home}`, '--passphrase=-'];
  const again = await publishWith(flags, { PATH: `${bin}:${process.env.PATH}` }, PASSPHRASE);
  expect(JSON.parse(again.stdout)).toMatchObject({ summaryChanged: false, written: { files: 0 } });
  expect(readFileSync(join(bin, 'arguments'), 'utf8')).toMatch(/^(?!.*horse).*--detach-sign/s);
});

test.for(['', '| base64', "| od -An -v -tx1 | tr -d ' \\n'"])(
  'openssl signs as an outside signer %s',
  async (filter, context) => {
    needs(context, 'openssl');
    const [{ publishWith, expectTrusted }, keys] = [await job(), writeTree({ secret: key.secret, shared: key.shared })];
    const command = `openssl pkeyutl -sign -rawin -inkey ${keys}/secret -in /dev/stdin ${filter}`;
    const flags = [`--ed25519-signer=${command}`, `--ed25519-signer-key=${keys}/shared`];
    expect(await publishWith(flags)).toMatchObject({ status: 0 });
    await expectTrusted({ ed25519Key: [key.shared] });
  },
);

test('a callback signs, and cannot change what is published', async () => {
  const { repository, dest, expectTrusted } = await job();
  const signAndSpoil = async (data) => [sign(null, data, key.privateKey), data.fill(0)][0];
  await publish(repository, dest, ['os'], { ed25519Signer: [{ publicKey: key.shared, sign: signAndSpoil }] });
  await expectTrusted({ ed25519Key: [key.shared] });
});

test.for([
  ['has another key', { sign: (data) => sign(null, data, ed25519Key().privateKey) }, /does not match the ed25519 key/],
  ['gives something else', { command: 'echo done' }, /did not give an ed25519 signature/],
  ['is a key', { command: pair.toString('base64') }, /command holds a secret key/],
  ['holds a key', { command: `echo '${key.secret}' | sign` }, /command holds a secret key/],
  ['holds a login, and fails', { command: 'false https://job:pin@hsm.example' }, /outside signer failed/],
  ['fails', { command: 'echo the token is locked >&2; exit 3' }, /outside signer failed: the token is locked/],
  ['has no way to sign', {}, /either a sign function or a command/],
])('a signer that %s publishes nothing', async ([, signer, message]) => {
  const { repository, dest } = await job();
  const ed25519Signer = [{ publicKey: key.shared, ...signer }];
  await expect(publish(repository, dest, ['os'], { ed25519Signer })).rejects.toThrow(message);
  expect(['summary', 'refs/heads/os'].filter((path) => existsSync(join(dest, path)))).toEqual([]);
});

test('a signer that goes wrong only at the summary leaves the last release as it was', async () => {
  const { repository, dest, commit, release } = await publisher();
  const first = await release('os', { n: '1' }, { ed25519Sign: [key.secret] });
  await commit('os', { n: '2' });
  const flaky = (data) => (data.includes('ostree.summary.mode') ? Buffer.alloc(64) : sign(null, data, key.privateKey));
  await expect(
    publish(repository, dest, ['os'], { ed25519Signer: [{ publicKey: key.shared, sign: flaky }] }),
  ).rejects.toMatchObject({ code: 'BAD_SIGNATURE' });
  const { targets } = await pull(await newRepository(), dest, ['os'], {
    ed25519Key: [key.shared],
    verifySummary: true,
  });
  expect([targets[0].commit, readFileSync(join(dest, 'refs/heads/os'), 'utf8').trim()]).toEqual([
    first.commit,
    first.commit,
  ]);
});
