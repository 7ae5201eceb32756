/* Folders and files of keys in which not everything is usable, and what `remote show` says of each key. */
import { generateKeyPairSync, sign } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, expect, test, vi } from 'vitest';
import { addRemote, importRemoteKeys, pull, showRemote } from '../../src/index.js';
import { Forge } from '../support/forge.js';
import { signatureFile } from '../support/gpg.js';
import { BORN, DAY, HandmadeKey, keyLifetime, packet, spoilt } from '../support/openpgp.js';
import { writeTree } from '../support/ostree.js';
import { cfstore } from '../support/run.js';
import { newRepository } from '../support/scratch.js';
import { listening } from '../support/serve.js';
import { SIGNED_REF, unpackSigned } from '../support/signed.js';

const [key, other, third] = Array.from({ length: 3 }, () => new HandmadeKey());
const versionThreeKey = packet(6, Buffer.from([3, 0, 0, 0, 0]));
const armoured = (bytes) =>
  `-----BEGIN PGP PUBLIC KEY BLOCK-----\n\n${bytes.toString('base64')}\n-----END PGP PUBLIC KEY BLOCK-----\n`;
const fileOf = (content) => join(writeTree({ file: content }), 'file');

afterEach(() => vi.unstubAllEnvs());

/** A remote with these lines of configuration, and one commit that `key` has signed. */
async function remoteWith(lines, signatures = (data) => ({ gpg: [key.sign(data)] })) {
  const [forge, repository] = [new Forge(), await newRepository()];
  const commit = forge.commit('os', {});
  const metadata = signatureFile(signatures(readFileSync(forge.pathOf(commit, 'commit'))));
  forge.write(`objects/${commit.slice(0, 2)}/${commit.slice(2)}.commitmeta`, metadata);
  await addRemote(repository, 'r', fileOf(`[remote "r"]\nurl=${forge.path}\n${lines}\n`));
  const { options, warnings } = listening({ verify: undefined });
  return { repository, options, warnings, attempt: () => pull(repository, 'r', ['os'], options) };
}

test.each(['gpgkeypath', 'the system'])('each unusable file in the folder of %s is named once', async (kind) => {
  const unusable = {
    'secring.gpg': packet(5, key.body),
    'empty.gpg': '',
    'page.gpg': '<html>Not found</html>',
    'cut.gpg': other.certificate().subarray(0, -9),
    'old.gpg': versionThreeKey,
    'stray.gpg': third.revocation(),
    'mixed.gpg': Buffer.concat([versionThreeKey, key.certificate()]),
  };
  const folder = writeTree({ ...unusable, README: 'Our keys', 'trustdb.gpg': '\x01gpg' });
  if (kind === 'the system') vi.stubEnv('OSTREE_GPG_HOME', folder);
  const { warnings, attempt } = await remoteWith(kind === 'gpgkeypath' ? `gpgkeypath=${folder}` : '');
  expect((await attempt()).targets[0].signers.length).toBe(1);
  expect(warnings.map((warning) => /\w+\.gpg/.exec(warning)[0]).sort()).toEqual(Object.keys(unusable).sort());
});

test('a warning is not repeated for the summary', async () => {
  const [signed, repository] = [unpackSigned(), await newRepository()];
  writeTree({ 'empty.asc': '', 'old.gpg': versionThreeKey }, join(signed, 'keys'));
  const config = `[remote "r"]\nurl=${signed}/repo\ngpg-verify-summary=true\ngpgkeypath=${signed}/keys\n`;
  await addRemote(repository, 'r', fileOf(config));
  const { options, warnings } = listening({ verify: undefined });
  await pull(repository, 'r', [SIGNED_REF], options);
  expect(warnings).toEqual([expect.stringMatching(/empty.asc/), expect.stringMatching(/old.gpg/)]);
});

test('a revocation counts even in a file that is cut short after it', async () => {
  const cut = key.certificate({ direct: [key.revocation()] }).subarray(0, -9);
  const { attempt } = await remoteWith(`gpgkeypath=${writeTree({ 'a.gpg': key.certificate(), 'b.gpg': cut })}`);
  await expect(attempt()).rejects.toMatchObject({ code: 'REVOKED_KEY' });
});

test("an unusable file among the system's ed25519 keys is passed over", async () => {
  const { publicKey, privateKey } = generateKeyPairSync('ed25519');
  const pem = publicKey.export({ format: 'pem', type: 'spki' });
  vi.stubEnv('CFSTORE_OSTREE_DIRS', writeTree({ 'trusted.ed25519.d/a': 'not a key', 'trusted.ed25519.d/b': pem }));
  const signatures = (data) => ({ ed25519: [sign(null, data, privateKey)] });
  const { warnings, attempt } = await remoteWith('gpg-verify=false\nsign-verify=true', signatures);
  expect((await attempt()).targets[0].signers.length).toBe(1);
  expect(warnings).toEqual([expect.stringMatching(/trusted.ed25519.d\/a: line 1 is not a public key/)]);
});

test.each([
  [other.certificate().subarray(0, -9), /cut short or damaged at byte \d+/],
  [versionThreeKey, /version 3 is not supported/],
  [other.revocation(), /revokes key \w{16}, which is not in the keyring/],
  [packet(5, other.body), /private key/],
])('a file that the user names must be usable (%#)', async (bytes, message) => {
  const { repository } = await remoteWith(`gpgkeypath=${fileOf(key.certificate())}`);
  await expect(importRemoteKeys(repository, 'r', { gpgKey: [fileOf(bytes)] })).rejects.toThrow(message);
  await expect(remoteWith(`gpgkeypath=${fileOf(bytes)}`)).rejects.toThrow(message);
  expect((await showRemote(repository, 'r')).keys.length).toBe(1);
});

test('importing a damaged revocation certificate says that it revokes nothing', async () => {
  const { repository, options, warnings } = await remoteWith(`gpgkeypath=${fileOf(key.certificate())}`);
  const add = (bytes) => importRemoteKeys(repository, 'r', { ...options, gpgKey: [fileOf(bytes)] });
  expect((await add(spoilt(key.revocation()))).keys).toMatchObject([{ revoked: false }]);
  expect((await add(key.revocation())).keys).toMatchObject([{ revoked: true }]);
  expect(warnings).toEqual([expect.stringMatching(/revokes nothing/)]);
});

test.each([
  ['a line end after a binary key', Buffer.concat([key.certificate(), Buffer.from('\r\n')])],
  ['text that starts like a packet', `© Example\n${armoured(key.certificate())}`],
])('a key file may have %s', async (_, content) => {
  const { attempt } = await remoteWith(`gpgkeypath=${fileOf(content)}`);
  expect((await attempt()).targets[0].signers.length).toBe(1);
});

test('remote show gives the expiry of each key, and no escape from its name', async () => {
  const keys = [
    key.certificate({ name: '\x1b[2Jforever' }),
    other.certificate({ hashed: [keyLifetime(10)] }),
    third.certificate({ hashed: [keyLifetime(30_000)] }),
  ];
  const { repository } = await remoteWith(`gpgkeypath=${fileOf(Buffer.concat(keys))}`);
  expect((await showRemote(repository, 'r')).keys).toMatchObject([
    { expires: null, expired: false },
    { expires: BORN + 10 * DAY, expired: true },
    { expires: BORN + 30_000 * DAY, expired: false },
  ]);
  const { stdout } = await cfstore(repository, 'remote', 'show', 'r');
  expect(stdout.match(/\(.*\)/g)).toEqual([
    '(expired 2020-01-11 00:00:00 UTC)',
    '(valid until 2102-02-20 00:00:00 UTC)',
  ]);
  expect(stdout).toContain('\\x1b[2Jforever');
});
