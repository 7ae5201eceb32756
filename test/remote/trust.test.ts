import { generateKeyPairSync, sign } from 'node:crypto';
import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { deltaDirectory } from '../../src/formats/delta/names.js';
import * as gv from '../../src/formats/gvariant/codecs.js';
import { ostreeObjectPath } from '../../src/formats/ostree/names.js';
import { summaryCodec } from '../../src/formats/ostree/summary.js';
import {
  addRemote,
  applyDelta,
  importRemoteKeys,
  listRefs,
  planPull,
  pull,
  showCommit,
  showRemote,
} from '../../src/index.js';
import { commitStreamDigest } from '../../src/store/commits.js';
import { Forge } from '../support/forge.js';
import { partBody, writeDelta } from '../support/forge-delta.js';
import { gpgHome, signatureFile } from '../support/gpg.js';
import { gpgVerdicts } from '../support/gpg-verdicts.js';
import { objectFile, rot } from '../support/inspect.js';
import { needs } from '../support/needs.js';
import { ostreeRepository, writeTree } from '../support/ostree.js';
import { cfstore, start } from '../support/run.js';
import { newRepository, scratch } from '../support/scratch.js';
import { listening, requested, serve } from '../support/serve.js';
import { SIGNED_REF, SIGNED_VERSIONS, unpackSigned } from '../support/signed.js';

const CONTENT = /filez|dirtree|dirmeta|^delta/;
const [v1, v2] = SIGNED_VERSIONS;

afterEach(() => vi.unstubAllEnvs());

/** A refusal moves no ref and fetches no content. Returns the error. */
async function refusal(repository, server, attempt) {
  const before = await listRefs(repository);
  requested(server);
  const error = await attempt().then(
    () => expect.unreachable('it was accepted'),
    (failure) => failure,
  );
  expect(requested(server, CONTENT)).toEqual([]);
  expect(await listRefs(repository)).toEqual(before);
  return error;
}

function plainKey(type = 'ed25519', options = {}) {
  const { publicKey, privateKey } = generateKeyPairSync(type, options);
  const path = join(scratch(), 'key');
  writeFileSync(path, publicKey.export({ format: 'pem', type: 'spki' }));
  return { path, sign: (data) => sign(type === 'ed25519' ? null : 'sha256', data, privateKey) };
}

async function forged(fields) {
  const [forge, repository] = [new Forge(), await newRepository()];
  const commit = forge.commit('os', { a: 'a' }, fields);
  const server = await serve(forge.path);
  const data = readFileSync(forge.pathOf(commit, 'commit'));
  const publish = (signatures) => writeFileSync(forge.pathOf(commit, 'commitmeta'), signatureFile(signatures));
  const attempt = (options, ref = 'os') => pull(repository, server.url, [ref], options);
  return {
    forge,
    repository,
    server,
    commit,
    data,
    publish,
    attempt,
    refuse: (...args) => refusal(repository, server, () => attempt(...args)),
  };
}

describe("libostree's signed fixture", () => {
  test.each([
    ['gpgKey', 'gpg.pub', true],
    ['gpgKey', 'gpg.asc', true],
    ['ed25519Key', 'ed25519.pub', true],
    ['spkiKey', 'spki.pem', false],
  ])('verifies under %s %s, with its parent', async (option, file, verifySummary) => {
    const [signed, repository] = [unpackSigned(), await newRepository()];
    const options = {
      [option]: [join(signed, 'keys', file)],
      verifySummary,
      collectionId: 'org.example.Fixture',
      depth: 1,
    };
    const [target] = (await pull(repository, (await serve(join(signed, 'repo'))).url, [SIGNED_REF], options)).targets;
    const signers = [{ engine: option.replace('Key', '') }];
    expect(target).toMatchObject({ image: v2.store, signers, parents: [{ image: v1.store, signers }] });
  });

  test('show prints who signed', async () => {
    const [signed, repository] = [unpackSigned(), await newRepository()];
    await pull(repository, join(signed, 'repo'), [SIGNED_REF]);
    expect((await cfstore(repository, 'show', SIGNED_REF)).stdout).toMatch(
      /signed by +not checked \(it has signatures for gpg, ed25519, spki\)/,
    );
    await pull(repository, join(signed, 'repo'), [SIGNED_REF], { gpgKey: [join(signed, 'keys/gpg.pub')] });
    expect((await cfstore(repository, 'show', SIGNED_REF)).stdout).toMatch(
      /signed by +Fixture signing key <fixture@example.org>, gpg key 297473DD\w{32}/,
    );
  });

  test('apply-delta takes the same keys, for the commit and for a signed superblock', async () => {
    const [signed, repository] = [unpackSigned(), await newRepository()];
    const apply = (name, options) => applyDelta(repository, join(signed, 'offline', name), { as: 'os', ...options });
    const ed25519Key = [join(signed, 'keys/ed25519.pub')];
    await expect(apply('scratch-to-1.delta', { ed25519Key: [plainKey().path] })).rejects.toMatchObject({
      code: 'UNKNOWN_KEY',
    });
    expect(await listRefs(repository)).toEqual([]);
    await apply('scratch-to-1.delta', { gpgKey: [join(signed, 'keys/gpg.asc')] });

    const path = join(signed, 'offline/1-to-2.signed.delta');
    const inPart = readFileSync(path).indexOf('7zXZ') + 100;
    rot(path, inPart);
    await expect(apply('1-to-2.signed.delta', { ed25519Key })).rejects.toThrow(
      /its superblock has an ed25519 signature that no trusted key made/,
    );
    rot(path, inPart);
    expect((await apply('1-to-2.signed.delta', { ed25519Key })).targets[0].signers).toMatchObject([
      { engine: 'ed25519' },
    ]);
  });

  test("apply-delta onto a remote's ref is held to that remote's keys", async () => {
    const [signed, repository] = [unpackSigned(), await newRepository()];
    await addRemote(repository, 'fleet', join(signed, 'repo'), { spkiKey: [join(signed, 'keys/spki.pem')] });
    await pull(repository, 'fleet', [`${SIGNED_REF}@${v1.commit}`]);
    await importRemoteKeys(repository, 'fleet', { revokedKey: [join(signed, 'keys/spki.pem')] });
    const applying = applyDelta(repository, join(signed, 'offline/1-to-2.big-endian.delta'), {
      as: `fleet:${SIGNED_REF}`,
    });
    await expect(applying).rejects.toMatchObject({ code: 'REVOKED_KEY' });
  });
});

describe("the system's keys, for a signed delta that no remote or option has keys for", () => {
  const stranger = () => readFileSync(plainKey().path);
  test.each([
    ['none', () => ({}), null],
    ['its key trusted', (key) => ({ 'trusted.ed25519': key }), null],
    ['another key trusted', () => ({ 'trusted.ed25519': stranger() }), 'UNKNOWN_KEY'],
    ['another key revoked', () => ({ 'revoked.ed25519': stranger() }), null],
    ['its key revoked', (key) => ({ 'revoked.ed25519.d/old': key }), 'REVOKED_KEY'],
    ['its key on both lists', (key) => ({ 'trusted.ed25519': key, 'revoked.ed25519': key }), 'REVOKED_KEY'],
    ['a revoked list that is damaged', () => ({ 'revoked.ed25519.d/old': 'not a key' }), 'MALFORMED'],
  ])('%s', async (_, lists, code) => {
    const [signed, repository] = [unpackSigned(), await newRepository()];
    const apply = (name, options) => applyDelta(repository, join(signed, 'offline', name), { as: 'os', ...options });
    vi.stubEnv('CFSTORE_OSTREE_DIRS', writeTree(lists(readFileSync(join(signed, 'keys/ed25519.pub')))));
    await apply('scratch-to-1.delta');
    if (code) await expect(apply('1-to-2.signed.delta')).rejects.toMatchObject({ code });
    if (code === 'REVOKED_KEY') {
      const gpgKey = [join(signed, 'keys/gpg.pub')];
      await expect(apply('1-to-2.signed.delta', { gpgKey })).rejects.toMatchObject({ code });
    }
    expect(await listRefs(repository)).toEqual([{ name: 'os', commit: v1.commit }]);
    await apply('1-to-2.signed.delta', code ? { verify: false } : {});
    expect(await listRefs(repository)).toEqual([{ name: 'os', commit: v2.commit }]);
  });
});

describe('commits signed by real gpg get the verdicts of libostree', () => {
  const cases = {
    'a good key': ({ generate, sign: by }, data) => {
      const key = generate('good', { algorithm: 'rsa2048' });
      return { trusted: [key], signatures: [by(key, data)] };
    },
    'an old kind of key and hash': ({ generate, sign: by }, data) => {
      const keys = [generate('dsa', { algorithm: 'dsa2048' }), generate('short', { algorithm: 'rsa1024' })];
      return {
        trusted: keys,
        signatures: [by(keys[0], data), by(keys[1], data, '--digest-algo', 'SHA1')],
        signers: keys,
      };
    },
    'every curve': ({ generate, sign: by }, data) => {
      const curves = ['nistp256', 'nistp384', 'nistp521', 'brainpoolP256r1', 'brainpoolP384r1', 'brainpoolP512r1'];
      const keys = [...curves, 'secp256k1'].map((algorithm) => generate(algorithm, { algorithm }));
      return { trusted: keys, signatures: keys.map((key) => by(key, data, '--digest-algo', 'SHA512')), signers: keys };
    },
    'an ECDSA signature of other data': ({ generate, sign: by }) => {
      const key = generate('curve', { algorithm: 'brainpoolP256r1' });
      return { trusted: [key], signatures: [by(key, 'other')], code: 'BAD_SIGNATURE', message: /tampered with/ };
    },
    'a signing subkey': ({ generate, addSubkey, sign: by }, data) => {
      const key = generate('parent', { usage: 'cert' });
      return { trusted: [key], signatures: [by(addSubkey(key), data)] };
    },
    'an unknown, an expired and a good key together': ({ generate, sign: by }, data) => {
      const keys = [generate('unknown'), generate('expired', { expires: '10d' }), generate('good')];
      return { trusted: keys.slice(1), signatures: keys.map((key) => by(key, data)) };
    },
    'a key that expired and was renewed': ({ generate, sign: by, gpg }, data) => {
      const key = generate('renewed', { expires: '10d' });
      const signatures = [by(key, data)];
      gpg(['--quick-set-expire', key, 'never']);
      return { trusted: [key], signatures };
    },
    'no signature': ({ generate }) => ({
      trusted: [generate('good')],
      signatures: [],
      code: 'UNSIGNED',
      message: /is not signed/,
    }),
    'an unknown key': ({ generate, sign: by }, data) => {
      const key = generate('unknown');
      return {
        trusted: [generate('good')],
        signatures: [by(key, data)],
        code: 'UNKNOWN_KEY',
        message: `unknown GPG key ${key.slice(-16)}`,
      };
    },
    'an expired key': ({ generate, sign: by }, data) => {
      const key = generate('expired', { expires: '10d' });
      return {
        trusted: [key],
        signatures: [by(key, data)],
        code: 'EXPIRED_KEY',
        message: /which expired on 2020-01-11/,
      };
    },
    'an expired subkey': ({ generate, addSubkey, sign: by }, data) => {
      const key = generate('parent');
      return {
        trusted: [key],
        signatures: [by(addSubkey(key, '10d'), data)],
        code: 'EXPIRED_KEY',
        message: /which expired on 2020-01-11/,
      };
    },
    'a subkey of an expired key': ({ generate, addSubkey, sign: by }, data) => {
      const key = generate('parent', { expires: '10d' });
      return {
        trusted: [key],
        signatures: [by(addSubkey(key), data)],
        code: 'EXPIRED_KEY',
        message: /which expired on 2020-01-11/,
      };
    },
    'an expired signature': ({ generate, sign: by }, data) => {
      const key = generate('good');
      return {
        trusted: [key],
        signatures: [by(key, data, '--default-sig-expire', '5d')],
        code: 'EXPIRED_KEY',
        message: /that expired on 2020-01-07/,
      };
    },
    'a revoked key': ({ generate, sign: by, revoke }, data) => {
      const key = generate('revoked');
      const signatures = [by(key, data)];
      revoke(key);
      return { trusted: [key], signatures, code: 'REVOKED_KEY', message: /which was revoked on 2021-03-03/ };
    },
    'a revoked subkey': ({ generate, addSubkey, sign: by, revoke }, data) => {
      const key = generate('parent');
      const signatures = [by(addSubkey(key), data)];
      revoke(key, { subkey: true });
      return { trusted: [key], signatures, code: 'REVOKED_KEY', message: /which was revoked on 2021-03-03/ };
    },
    'a signature of other data': ({ generate, sign: by }) => {
      const key = generate('good');
      return { trusted: [key], signatures: [by(key, 'other')], code: 'BAD_SIGNATURE', message: /has a bad signature/ };
    },
    nonsense: ({ generate }) => ({
      trusted: [generate('good')],
      signatures: [Buffer.from('nonsense')],
      code: 'BAD_SIGNATURE',
      message: /cannot be read. Try again/,
    }),
  };

  test.for(Object.keys(cases))('%s', async (name, context) => {
    needs(context, 'gpg', 'ostree');
    const [home, { server, data, publish, attempt, refuse }] = [gpgHome(), await forged()];
    const { trusted, signatures, code, message, signers = trusted.slice(-1) } = cases[name](home, data);
    if (signatures.length > 0) publish({ gpg: signatures });
    const gpgKey = [home.exportTo(trusted)];

    const peer = ostreeRepository();
    peer.ostree('remote', 'add', `--set=gpgkeypath=${gpgKey[0]}`, 'origin', server.url);
    const { status, stderr } = await start('ostree', [`--repo=${peer.path}`, 'pull', 'origin', 'os']).done;
    expect(status === 0, stderr).toBe(code === undefined);
    if (code) expect(await refuse({ gpgKey })).toMatchObject({ code, message: expect.stringMatching(message) });
    else expect((await attempt({ gpgKey })).targets[0].signers).toMatchObject(signers.map((key) => ({ key })));
  });
});

test.for(['a newer copy', 'a revocation certificate'])(
  'importing %s revokes a GPG key, even for a stored commit',
  async (news, context) => {
    needs(context, 'gpg');
    const [home, { repository, server, data, publish }] = [gpgHome(), await forged()];
    const key = home.generate('fleet');
    publish({ gpg: [home.sign(key, data)] });
    const original = home.exportTo([key], '--armor');
    await addRemote(repository, 'fleet', server.url, { gpgKey: [original] });
    await pull(repository, 'fleet', ['os']);
    expect((await showRemote(repository, 'fleet')).keys).toMatchObject([{ key, revoked: false }]);

    const certificate = join(home.home, 'openpgp-revocs.d', `${key}.rev`);
    await expect(importRemoteKeys(repository, 'fleet', { gpgKey: [certificate] })).rejects.toThrow(
      /colon that disables/,
    );
    writeFileSync(certificate, readFileSync(certificate, 'utf8').replace(':-----BEGIN', '-----BEGIN'));
    home.revoke(key);
    await importRemoteKeys(repository, 'fleet', {
      gpgKey: [news === 'a newer copy' ? home.exportTo([key]) : certificate, original],
    });
    expect((await refusal(repository, server, () => pull(repository, 'fleet'))).code).toBe('REVOKED_KEY');
    expect((await showRemote(repository, 'fleet')).keys).toMatchObject([{ key, revoked: true }]);
  },
);

test('a signature in text mode, which would cover other bytes too, is refused without blame', async (context) => {
  needs(context, 'gpg', 'ostree');
  const [home, { data, ours, theirs }] = [gpgHome(), await gpgVerdicts()];
  const key = home.generate('text');
  const [signature, files] = [home.sign(key, data, '--textmode'), [home.gpg(['--export', key])]];
  expect((await theirs(signature, files)).isGood).toBe(true);
  expect(await ours(signature, files)).toMatchObject({
    code: 'UNSUPPORTED',
    message: expect.stringMatching(/not a signature of binary data. Have its publisher/),
  });
});

describe('ed25519 and spki', () => {
  test.each([
    ['ed25519', 'ed25519', {}],
    ['spki', 'ed25519', {}],
    ['spki', 'rsa', { modulusLength: 2048 }],
  ])('%s with an %s key tells unsigned, unknown and revoked apart', async (engine, type, options) => {
    const [{ data, publish, attempt, refuse }, key, other] = [
      await forged(),
      plainKey(type, options),
      plainKey(type, options),
    ];
    const trust = { [`${engine}Key`]: [key.path] };
    publish({ gpg: [Buffer.from('x')] });
    expect((await refuse(trust)).message).toMatch(`has no ${engine} signature, only gpg`);
    publish({ [engine]: [other.sign(data)] });
    expect((await refuse(trust)).code).toBe('UNKNOWN_KEY');
    publish({ [engine]: [other.sign(data), key.sign(data)] });
    expect((await refuse({ ...trust, revokedKey: [key.path] })).code).toBe('REVOKED_KEY');
    await attempt({ ...trust, revokedKey: [other.path] });
  });

  test("the system's trusted and revoked keys count, and both GPG and these must pass when both are on", async () => {
    const [{ repository, server, data, publish }, key] = [await forged(), plainKey()];
    publish({ ed25519: [key.sign(data)] });
    const system = writeTree({
      'trusted.ed25519.d/fleet': readFileSync(key.path),
      'a.conf': `[remote "a"]\nurl=${server.url}\nsign-verify=true\n`,
    });
    vi.stubEnv('CFSTORE_OSTREE_DIRS', system);
    await addRemote(repository, 'both', join(system, 'a.conf'));
    expect((await refusal(repository, server, () => pull(repository, 'both', ['os']))).message).toMatch(
      /has no gpg signature/,
    );
    writeFileSync(join(system, 'a.conf'), 'gpg-verify=false\n', { flag: 'a' });
    await addRemote(repository, 'one', join(system, 'a.conf'));
    await pull(repository, 'one', ['os']);
    writeTree({ 'revoked.ed25519': readFileSync(key.path) }, system);
    expect((await refusal(repository, server, () => pull(repository, 'one'))).code).toBe('REVOKED_KEY');
  });

  test("remote show marks the keys that the remote's list or the system's revokes", async () => {
    const { repository, server } = await forged();
    const [good, ours, theirs] = [plainKey(), plainKey(), plainKey('rsa', { modulusLength: 2048 })];
    vi.stubEnv('CFSTORE_OSTREE_DIRS', writeTree({ 'revoked.spki': readFileSync(theirs.path) }));
    await addRemote(repository, 'fleet', server.url, { ed25519Key: [good.path, ours.path], spkiKey: [theirs.path] });
    const { keys } = await importRemoteKeys(repository, 'fleet', { revokedKey: [ours.path] });
    expect(keys.map(({ revoked }) => revoked)).toEqual([false, true, true]);

    const { stdout } = await cfstore(repository, 'remote', 'show', 'fleet');
    expect(stdout.match(/\S+(?= \(revoked\))/g)).toEqual([keys[1].key, keys[2].key]);
  });
});

test('a later signature and a rotated key work for a stored commit, and the stored signature outlives the served one', async () => {
  const [{ forge, repository, commit, data, publish, attempt, refuse }, old, next] = [
    await forged(),
    plainKey(),
    plainKey(),
  ];
  await attempt({ verify: false });
  expect((await refuse({ ed25519Key: [old.path] })).code).toBe('UNSIGNED');
  publish({ ed25519: [old.sign(data)] });
  await attempt({ ed25519Key: [old.path] });
  expect((await refuse({ ed25519Key: [next.path] })).code).toBe('UNKNOWN_KEY');
  publish({ ed25519: [next.sign(data)] });
  const [{ signers }] = (await attempt({ ed25519Key: [next.path] })).targets;
  rmSync(forge.pathOf(commit, 'commitmeta'));
  await attempt({ ed25519Key: [next.path] });
  expect(await showCommit(repository, 'os')).toMatchObject({ signers, signatures: ['ed25519'] });
});

test("a delta made before its commit was signed is used, with the server's signature", async (context) => {
  needs(context, 'ostree');
  const [source, key] = [ostreeRepository(), plainKey()];
  const commit = source.commit('os', writeTree({ a: 'a', b: 'b' }));
  source.ostree('static-delta', 'generate', '--empty', `--to=${commit}`);
  const path = (type) => join(source.path, ostreeObjectPath(commit, type));
  writeFileSync(path('commitmeta'), signatureFile({ ed25519: [key.sign(readFileSync(path('commit')))] }));
  const { targets } = await pull(await newRepository(), (await serve(source.path)).url, ['os'], {
    ed25519Key: [key.path],
  });
  expect(targets).toMatchObject([{ plan: { route: 'delta' }, signers: { length: 1 } }]);
});

test('one bad target stops all before any content is fetched, in a dry run too', async () => {
  const [{ forge, repository, server, data, publish }, key] = [await forged(), plainKey()];
  publish({ ed25519: [key.sign(data)] });
  forge.commit('unsigned', { b: 'b' });
  for (const operation of [pull, planPull]) {
    const error = await refusal(repository, server, () =>
      operation(repository, server.url, ['os', 'unsigned'], { ed25519Key: [key.path] }),
    );
    expect(error.message).toMatch(/^unsigned: commit \w+… is not signed/);
  }
  expect(existsSync(join(repository.path, 'objects'))).toBe(false);
});

test('bindings are checked with or without signatures, for a stored commit too', async () => {
  const entry = (key, codec, value) => ({ key, value: gv.toVariant(codec, value) });
  const metadata = [
    entry('ostree.ref-binding', gv.array(gv.string), ['os']),
    entry('ostree.collection-binding', gv.string, 'org.a.B'),
  ];
  const { forge, commit, attempt, refuse } = await forged({ metadata });
  const unverified = { verify: false };
  await attempt({ ...unverified, collectionId: 'org.a.B' });
  forge.write('refs/heads/stable', commit);
  forge.commit('unbound', { b: 'b' });
  expect((await refuse(unverified, 'stable')).message).toMatch(/is bound to "os", not to "stable"/);
  expect((await refuse(unverified, `stable@${commit}`)).code).toBe('BINDING');
  expect((await refuse({ ...unverified, collectionId: 'org.c.D' })).message).toMatch(
    /the collection "org.a.B", not to "org.c.D"/,
  );
  expect((await refuse({ ...unverified, collectionId: 'org.a.B' }, 'unbound')).code).toBe('BINDING');
  await attempt({ ...unverified, as: 'stable' }, commit);
});

test("a local repository's commits must be bound to its own collection, unless another is asked for", async (context) => {
  needs(context, 'ostree');
  const [source, repository, tree] = [ostreeRepository(), await newRepository(), writeTree({ a: 'a' })];
  source.commit('unbound', tree);
  source.ostree('config', 'set', 'core.collection-id', 'org.a.Mine');
  source.commit('mine', tree);
  source.commit('other', tree, '--add-metadata-string=ostree.collection-binding=org.a.Other');
  for (const ref of ['unbound', 'other']) {
    expect(() => ostreeRepository().ostree('pull-local', source.path, ref)).toThrow(/collection/);
    await expect(pull(repository, source.path, [ref])).rejects.toMatchObject({ code: 'BINDING' });
  }
  await pull(repository, source.path, ['mine']);
  await pull(repository, source.path, ['other'], { collectionId: 'org.a.Other' });
  expect((await listRefs(repository)).map(({ name }) => name)).toEqual(['mine', 'other']);
});

test('an older commit is refused unless allowed, even when it is stored or the current one is damaged', async () => {
  const { forge, repository, commit: older, attempt, refuse } = await forged({ timestamp: 1000n });
  const unverified = { verify: false };
  await attempt(unverified);
  forge.commit('os', { same: 'time' }, { timestamp: 1000n });
  await attempt(unverified);
  const newer = forge.commit('os', { b: 'b' }, { timestamp: 2000n });
  await attempt(unverified);
  forge.write('refs/heads/os', older);
  expect(await refuse(unverified)).toMatchObject({
    code: 'DOWNGRADE',
    message: expect.stringMatching(/00:16:40 UTC is older than .* 00:33:20 UTC.*`allowDowngrade`/),
  });
  rot(objectFile(repository, commitStreamDigest(repository, newer)));
  expect((await refuse(unverified, `os@${older}`)).code).toBe('DOWNGRADE');
  expect((await attempt({ ...unverified, allowDowngrade: true })).targets[0]).toMatchObject({
    commit: older,
    previous: newer,
  });
});

test('a slow pull cannot undo a newer one that finished meanwhile', async () => {
  const { forge, repository, server, attempt } = await forged({ timestamp: 1000n });
  let newer = null;
  server.intercept = async (path) => {
    if (!path.endsWith('.filez') || newer) return false;
    newer = forge.commit('os', { b: 'b' }, { timestamp: 2000n });
    await pull(repository, forge.path, ['os']);
    return false;
  };
  await expect(attempt({ verify: false })).rejects.toMatchObject({ code: 'DOWNGRADE' });
  expect(await listRefs(repository)).toEqual([{ name: 'os', commit: newer }]);
});

describe('a signed summary', () => {
  async function fixture() {
    const [signed, repository] = [unpackSigned(), await newRepository()];
    const server = await serve(join(signed, 'repo'));
    await addRemote(repository, 'fx', server.url, { gpgKey: [join(signed, 'keys/gpg.pub')], verifySummary: true });
    return {
      repository,
      server,
      path: (name) => join(signed, 'repo', name),
      attempt: () => pull(repository, 'fx', [SIGNED_REF]),
    };
  }

  test.each([
    ['altered', (path) => rot(path('summary'), 3), 'BAD_SIGNATURE'],
    ['without its signature', (path) => rmSync(path('summary.sig')), 'UNSIGNED'],
    ['removed', (path) => rmSync(path('summary')), 'UNSIGNED'],
  ])('that is %s is refused', async (_, harm, code) => {
    const { repository, server, path, attempt } = await fixture();
    harm(path);
    expect((await refusal(repository, server, attempt)).code).toBe(code);
  });

  test('and its signature from different updates are both fetched again, past caches', async () => {
    const { server, path, attempt } = await fixture();
    const stale = readFileSync(path(ostreeObjectPath(v1.commit, 'commitmeta')));
    const seen = [];
    server.intercept = (name, { headers }, response) => {
      if (name.startsWith('summary')) seen.push(`${name} ${headers['cache-control']}`);
      return name === 'summary.sig' && !headers['cache-control'] && response.end(stale);
    };
    await attempt();
    expect(seen).toEqual(['summary undefined', 'summary.sig undefined', 'summary no-cache', 'summary.sig no-cache']);
  });
});

describe('a summary and a signature that stay out of step', () => {
  /** A client that has the first pair, and a server that has moved on to the second, and then replaced some of it. */
  async function midUpdate(replacements) {
    const [{ forge, repository, server, commit, data, publish }, key] = [await forged(), plainKey()];
    const summaryOf = (id) => {
      const head = { size: 0n, commit: id, metadata: Buffer.alloc(0) };
      const summary = gv.encode(summaryCodec, { refs: [{ name: 'os', head }], metadata: [] });
      return { summary, 'summary.sig': signatureFile({ ed25519: [key.sign(summary)] }) };
    };
    const [first, second] = [summaryOf(commit), summaryOf(forge.commit(null, { b: 'b' }))];
    publish({ ed25519: [key.sign(data)] });
    writeTree(first, forge.path);
    await addRemote(repository, 'r', server.url, { ed25519Key: [key.path], verifySummary: true });
    await pull(repository, 'r', ['os']);
    const served = { ...second, ...replacements(first) };
    server.intercept = (name, _, response) => name in served && response.end(served[name]);
    const { options, warnings } = listening({ verify: undefined });
    return { repository, server, commit, key, warnings, attempt: () => pull(repository, 'r', ['os'], options) };
  }

  test.each(['summary', 'summary.sig'])('with the old %s, leave the last good pair in use', async (name) => {
    const { commit, warnings, attempt } = await midUpdate((first) => ({ [name]: first[name] }));
    expect((await attempt()).targets[0].commit).toBe(commit);
    expect(warnings).toEqual([expect.stringMatching(/summary of r does not match its signature.*going on/)]);
  });

  test('are refused if neither is the old one', async () => {
    const { attempt } = await midUpdate(() => ({ 'summary.sig': signatureFile({ ed25519: [Buffer.alloc(64)] }) }));
    await expect(attempt()).rejects.toThrow(/cannot read the summary/);
  });

  test('are refused once the key of the old pair is revoked', async () => {
    const { repository, key, attempt } = await midUpdate((first) => ({ 'summary.sig': first['summary.sig'] }));
    await importRemoteKeys(repository, 'r', { revokedKey: [key.path] });
    await expect(attempt()).rejects.toThrow(/cannot read the summary/);
  });

  test('are refused if a pull with no checks has cached the new summary', async () => {
    const { repository, attempt } = await midUpdate((first) => ({ 'summary.sig': first['summary.sig'] }));
    await pull(repository, 'r', ['os'], { verify: false });
    await expect(attempt()).rejects.toThrow(/cannot read the summary/);
  });
});

describe('a source that checks nothing cannot weaken a ref', () => {
  const name = `fleet:${SIGNED_REF}`;

  async function fleet() {
    const [signed, repository, forge] = [unpackSigned(), await newRepository(), new Forge()];
    const gpgKey = [join(signed, 'keys/gpg.pub')];
    await addRemote(repository, 'fleet', join(signed, 'repo'), { gpgKey });
    const commit = forge.commit(SIGNED_REF, { a: 'a' }, { timestamp: 2n ** 33n });
    writeDelta(forge, commit, Buffer.concat([Buffer.from([0]), partBody('a', ['S', 0, 0, 1, 0])]), [forge.file('a')]);
    const unsigned = join(forge.path, deltaDirectory({ from: null, to: commit }));
    return { signed, repository, forge, gpgKey, commit, unsigned, first: join(signed, 'offline/scratch-to-1.delta') };
  }

  test("one with a remote's prefix is held to its keys and its binding, even when it is new", async () => {
    const { repository, forge, unsigned, first } = await fleet();
    await expect(applyDelta(repository, unsigned, { as: name })).rejects.toMatchObject({ code: 'UNSIGNED' });
    await expect(pull(repository, forge.path, [SIGNED_REF], { as: name })).rejects.toMatchObject({ code: 'UNSIGNED' });
    await addRemote(repository, 'open', forge.path, { verify: false });
    await expect(applyDelta(repository, unsigned, { as: name, remote: 'open' })).rejects.toMatchObject({
      code: 'UNSIGNED',
    });
    await expect(applyDelta(repository, first, { as: 'fleet:other/product' })).rejects.toMatchObject({
      code: 'BINDING',
    });
    expect(await listRefs(repository)).toEqual([]);
    await applyDelta(repository, first, { as: name });
    expect((await pull(repository, 'fleet')).targets).toMatchObject([{ ref: name, commit: v2.commit }]);
  });

  test('one under another name stays with its remote, even after a pull by commit id', async () => {
    const { repository, unsigned } = await fleet();
    await pull(repository, 'fleet', [`${SIGNED_REF}@${v1.commit}`], { as: 'mine' });
    await pull(repository, 'fleet', [v1.commit], { as: 'mine' });
    await expect(applyDelta(repository, unsigned, { as: 'mine' })).rejects.toMatchObject({ code: 'UNSIGNED' });
    expect((await pull(repository, 'fleet')).targets).toMatchObject([{ ref: 'mine', commit: v2.commit }]);
  });

  test('one that was checked with a key needs a key or --no-verify', async () => {
    const { signed, repository, forge, gpgKey, commit, unsigned } = await fleet();
    await pull(repository, join(signed, 'repo'), [SIGNED_REF], { gpgKey });
    await expect(applyDelta(repository, unsigned, { as: SIGNED_REF })).rejects.toThrow(
      /has a signed commit.*`verify: false`/,
    );
    await expect(pull(repository, forge.path, [SIGNED_REF])).rejects.toThrow(/has a signed commit/);
    expect((await pull(repository, forge.path, [SIGNED_REF], { verify: false })).targets[0].commit).toBe(commit);
  });
});

test('a demand for a signed summary holds for a local source, a named commit, and a signature file of nonsense', async () => {
  const [signed, repository] = [unpackSigned(), await newRepository()];
  const [repo, options] = [join(signed, 'repo'), { gpgKey: [join(signed, 'keys/gpg.pub')], verifySummary: true }];
  expect((await planPull(repository, repo, [SIGNED_REF], options)).targets[0].commit).toBe(v2.commit);
  writeFileSync(join(repo, 'summary.sig'), 'nonsense');
  await expect(pull(repository, repo, [SIGNED_REF], options)).rejects.toMatchObject({ code: 'BAD_SIGNATURE' });
  await expect(pull(repository, (await serve(repo)).url, [v1.commit], options)).rejects.toMatchObject({
    code: 'BAD_SIGNATURE',
  });
});

test('an unsigned parent is refused before any content of its child is fetched', async () => {
  const [parent, key] = [new Forge().commit(null, { old: 'old' }), plainKey()];
  const { forge, data, publish, refuse } = await forged({ parent });
  forge.commit(null, { old: 'old' });
  publish({ ed25519: [key.sign(data)] });
  expect((await refuse({ ed25519Key: [key.path], depth: 1 })).code).toBe('UNSIGNED');
});
