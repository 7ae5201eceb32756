import { existsSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { computeVerityDigest, fsck, listDeltas, publish, pull, showDelta, tag } from '../../src/index.js';
import { ageFiles } from '../support/ageing.js';
import { buildCrashLibrary, runUntilCrash } from '../support/crashing.js';
import { someFiles } from '../support/forge.js';
import { gpgHome } from '../support/gpg.js';
import { objectFile, rot } from '../support/inspect.js';
import { needs } from '../support/needs.js';
import { ostreeRepository, variedTree, writeTree } from '../support/ostree.js';
import { edited, publisher } from '../support/publisher.js';
import { noise } from '../support/random.js';
import { cfstore, run, start, until } from '../support/run.js';
import { directoryIn, newRepository, scratch } from '../support/scratch.js';
import { listening, serve, serveWithNginx } from '../support/serve.js';
import { SIGNED_REF, SIGNED_VERSIONS, unpackSigned } from '../support/signed.js';

const base = noise('base', 100_000);
const version = (n) => ({ lib: edited(base, n), ...someFiles('same', 5) });
const names = async (dest, commits) =>
  (await listDeltas(null, dest)).map(({ from, to }) => `${commits.indexOf(from)}>${commits.indexOf(to)}`).sort();

function signer() {
  const home = gpgHome();
  const key = home.generate('fleet');
  return { home, key, signing: { gpgSign: [key], gpgHomedir: home.home }, publicKey: home.exportTo([key]) };
}

test('real ostree pulls it with GPG checks on, by objects and by deltas, and passes fsck', async (context) => {
  needs(context, 'root', 'ostree', 'gpg', 'nginx', 'setfattr');
  const [{ repository, dest, commit }, { signing, publicKey }] = [await publisher(), signer()];
  const tree = writeTree(
    { lib: base, huge: Buffer.alloc(34 * 2 ** 20, 'a pattern') },
    variedTree({ privileged: true }),
  );
  await commit('os/base', tree);
  await publish(repository, dest, ['os/base'], { ...signing, deltas: ['scratch'] });
  const nginx = await serveWithNginx(dest);
  const peers = ['--disable-static-deltas', '--require-static-deltas'].map((flag) => ({
    flag,
    ...ostreeRepository('bare'),
  }));
  for (const { ostree, flag } of peers) {
    ostree('remote', 'add', `--gpg-import=${publicKey}`, '--set=gpg-verify-summary=true', 'origin', nginx.url);
    ostree('pull', flag, 'origin', 'os/base');
  }
  expect((await showDelta(null, dest, (await listDeltas(null, dest))[0].to)).fallbacks.length).toBe(1);

  const second = await commit(
    'os/base',
    writeTree({ lib: edited(base, 1), 'bin/tool': edited(noise('tool', 9000), 1) }, tree),
  );
  await publish(repository, dest, ['os/base'], signing);
  for (const { ostree, flag } of peers) {
    ostree('pull', flag, 'origin', 'os/base');
    expect(ostree('rev-parse', 'os/base')).toBe(second.commit);
    ostree('fsck');
  }
  run('ostree', `--repo=${dest}`, 'fsck');
});

test('real flatpak installs an app that was pulled and published again', async (context) => {
  needs(context, 'flatpak', 'gpg', 'nginx');
  const [upstream, dest, repository, { key, home, signing, publicKey }] = [
    scratch(),
    scratch(),
    await newRepository(),
    signer(),
  ];
  const architecture = run('flatpak', '--default-arch');
  const ref = `app/org.example.Hello/${architecture}/stable`;
  const build = writeTree({
    metadata: `[Application]\nname=org.example.Hello\nruntime=org.example.Platform/${architecture}/1\n`,
    'files/hello': 'hi',
  });
  directoryIn(build, 'export');
  run(
    'flatpak',
    'build-export',
    '--disable-fsync',
    `--gpg-sign=${key}`,
    `--gpg-homedir=${home.home}`,
    upstream,
    build,
    'stable',
  );
  await pull(repository, upstream, [ref], { gpgKey: [publicKey] });
  await publish(repository, dest, [ref], { ...signing, deltas: ['scratch'] });

  const [{ url }, user] = [await serveWithNginx(dest), scratch()];
  const env = {
    ...process.env,
    HOME: user,
    XDG_CACHE_HOME: join(user, 'cache'),
    FLATPAK_USER_DIR: join(user, 'flatpak'),
    FLATPAK_SYSTEM_DIR: join(user, 'system'),
  };
  for (const args of [
    ['remote-add', '--user', `--gpg-import=${publicKey}`, 'mirror', url],
    ['install', '--user', '--no-deps', '--noninteractive', 'mirror', ref],
  ]) {
    const { status, stderr } = await start('flatpak', args, { env }).done;
    expect(status, stderr).toBe(0);
  }
  expect(readFileSync(join(user, 'flatpak', ref, 'active/files/hello'), 'utf8')).toBe('hi');
});

test('a mirror keeps the upstream signatures, and adds its own once', async (context) => {
  needs(context, 'gpg');
  const [signed, repository, dest, { signing, publicKey }] = [
    unpackSigned(),
    await newRepository(),
    scratch(),
    signer(),
  ];
  await pull(repository, join(signed, 'repo'), [SIGNED_REF]);
  await publish(repository, dest, [SIGNED_REF], signing);
  expect(await publish(repository, dest, [SIGNED_REF], signing)).toMatchObject({
    written: { files: 0 },
    summaryChanged: false,
  });
  const { url } = await serve(dest);
  for (const trust of [
    { spkiKey: [join(signed, 'keys/spki.pem')] },
    { gpgKey: [join(signed, 'keys/gpg.pub')] },
    { gpgKey: [publicKey], verifySummary: true },
  ]) {
    expect((await pull(await newRepository(), url, [SIGNED_REF], trust)).targets[0].image).toBe(
      SIGNED_VERSIONS[1].store,
    );
  }
  await expect(publish(null, dest)).rejects.toThrow(/is signed, and there is no key.*`sign: false`/);
  await publish(null, dest, [], { sign: false });
  expect(existsSync(join(dest, 'summary.sig'))).toBe(false);
});

test('a key that signs later reaches the deltas too, where libostree looks for it', async (context) => {
  needs(context, 'gpg', 'ostree', 'nginx');
  const [{ dest, release }, { signing, publicKey }, peer] = [
    await publisher(),
    signer(),
    ostreeRepository('bare-user'),
  ];
  await release('os', version(0), { deltas: ['scratch'] });
  await publish(null, dest, [], signing);
  peer.ostree('remote', 'add', `--gpg-import=${publicKey}`, 'origin', (await serveWithNginx(dest)).url);
  expect(peer.ostree('pull', '--require-static-deltas', 'origin', 'os')).toMatch(/1 delta parts/);
});

test('a signature that "ostree gpg-sign" adds reaches the deltas with the next publish', async (context) => {
  needs(context, 'gpg', 'ostree');
  const [{ dest, release }, { home, key, publicKey }] = [await publisher(), signer()];
  const { commit } = await release('os', version(0), { deltas: ['scratch'] });
  // With nothing left to do for the head, only the signature is new.
  await publish(null, dest);
  run('ostree', `--repo=${dest}`, 'gpg-sign', `--gpg-homedir=${home.home}`, commit, key);
  await publish(null, dest);
  const { ostree } = ostreeRepository('bare-user');
  ostree('remote', 'add', `--gpg-import=${publicKey}`, 'origin', `file://${dest}`);
  expect(ostree('pull', '--require-static-deltas', 'origin', 'os')).toMatch(/1 delta parts/);
});

test('it writes only what is new', async () => {
  const { dest, release } = await publisher();
  await release('os', version(0));
  const inodes = () =>
    new Map(
      run('find', dest, '-type', 'f', '-printf', '%P %i\n')
        .split('\n')
        .map((line) => line.split(' ')),
    );
  const before = inodes();
  expect((await release('os', version(1))).published.refs).toMatchObject([{ newObjects: 3 }]);
  const after = inodes();
  expect([...before.keys()].filter((path) => before.get(path) !== after.get(path)).sort()).toEqual([
    'extensions/cfstore/catalog',
    'extensions/cfstore/versions/os',
    'refs/heads/os',
    'summary',
  ]);
});

test.each([
  [undefined, ['0>1', '1>2', '2>3']],
  [
    ['latest:2', 'scratch'],
    ['-1>3', '0>1', '1>2', '1>3', '2>3'],
  ],
  [['none'], ['0>1', '1>2']],
])('--deltas %j', async (deltas, expected) => {
  const { repository, dest, commit } = await publisher();
  const commits = [];
  for (const n of [0, 1, 2, 3]) {
    // With no parent, only the publisher's notes know the order.
    commits.push((await commit('os', version(n), { parent: null })).commit);
    await publish(repository, dest, ['os'], { deltas: n === 3 ? deltas : undefined });
  }
  expect(await names(dest, commits)).toEqual(expected);
});

test('a delta that saves too little is dropped, and not compiled again unless it is asked for', async () => {
  const { dest, release } = await publisher();
  const first = await release('os', { a: noise(1, 900_000) });
  expect((await release('os', { a: noise(2, 900_000) })).published.deltas).toMatchObject([{ published: false }]);
  expect([(await publish(null, dest)).deltas, await listDeltas(null, dest)]).toEqual([[], []]);
  expect(
    (await cfstore(null, 'delta', 'generate', '--dest', dest, '--from', first.commit, '--to', 'os')).stdout,
  ).toMatch(/^delta from \w+… to \w+…: 90\d kB/);
  expect((await listDeltas(null, (await serve(dest)).url)).length).toBe(1);
});

test('with no names it adds deltas and bags to a repository that libostree made', async (context) => {
  needs(context, 'ostree');
  const source = ostreeRepository();
  const commits = [0, 1].map((n) => source.commit('os', writeTree(version(n))));
  source.ostree('static-delta', 'generate', '--empty', `--to=${commits[0]}`);
  source.ostree('summary', '--update', '--add-metadata', 'xa.title="Ours"');
  expect(await publish(null, source.path)).toMatchObject({
    deltas: [{ from: commits[0], published: true }],
    newBags: 4,
  });
  expect(source.ostree('summary', '--view')).toMatch(/xa.title: 'Ours'/);
  const [{ plan }] = (
    await pull(await newRepository(), (await serve(source.path)).url, ['os'], { verify: false, requireDeltas: true })
  ).targets;
  expect(plan.deltas.map(({ to }) => to)).toEqual(commits);
  source.ostree('fsck');
});

test('--prune removes what the kept versions do not need, and repacks mostly dead bags under new names', async (context) => {
  needs(context, 'ostree');
  const { dest, release } = await publisher();
  const tree = (n) => ({ kept: noise('kept', 5000), lib: edited(base, n), ...someFiles(`only${n}-`, 20, 2000) });
  const releases = [];
  for (const n of [0, 1, 2, 3]) releases.push(await release('os', tree(n)));
  const commits = releases.map(({ commit }) => commit);
  const bagBytes = () =>
    Number(
      run('du', '-sb', '--apparent-size', ...run('find', join(dest, 'bags'), '-type', 'f').split('\n'), '-c')
        .split('\n')
        .at(-1)
        .split('\t')[0],
    );
  const before = bagBytes();
  ageFiles(dest, 25);

  expect(await publish(null, dest, [], { prune: true })).toMatchObject({
    newBags: 2,
    pruned: { files: expect.any(Number) },
  });
  expect(bagBytes()).toBeLessThan(0.55 * before);
  expect(await names(dest, commits)).toEqual(['1>2', '2>3']);
  expect(run('ostree', `--repo=${dest}`, 'prune', '--no-prune', '--refs-only')).toMatch(/No unreachable objects/);
  run('ostree', `--repo=${dest}`, 'fsck');
  expect(run('find', dest, '-name', '*.commit').split('\n').length).toBe(2);
  const { url } = await serve(dest);
  for (const { commit, image } of releases.slice(2)) {
    const { options, warnings } = listening({ deltas: false });
    expect((await pull(await newRepository(), url, [commit], options)).targets[0]).toMatchObject({
      image,
      plan: { route: 'bags', objects: expect.toBeOneOf([0, 1]) },
    });
    expect(warnings).toEqual([]);
  }
  expect(await publish(null, dest, [], { prune: true })).toMatchObject({ written: { files: 0 }, pruned: { files: 0 } });
});

test('what clients would refuse, or could not get whole, is not published', async () => {
  const { repository, dest, commit, release } = await publisher();
  const { commit: first } = await release('os', version(0));
  await tag(repository, 'os', 'stable');
  await expect(publish(repository, dest, ['stable'])).rejects.toThrow(/bound to "os".*Publish it as stable=os/);
  await commit('os/next', version(1));
  await expect(publish(repository, dest, ['os/next'])).rejects.toThrow(/"os" and "os\/next" cannot both/);
  await expect(publish(repository, writeTree({ a: 'a' }), ['os'])).rejects.toThrow(/is not empty/);
  await expect(publish(repository, dest, ['os'], { deltas: ['all'] })).rejects.toMatchObject({ code: 'USAGE' });
  await commit('os', version(2));
  rot(objectFile(repository, computeVerityDigest(version(2).lib)));
  await expect(publish(repository, dest, ['os'])).rejects.toThrow(
    /cannot publish \/lib: .*does not match its checksum/,
  );
  expect((await pull(await newRepository(), dest, ['os'])).targets[0].commit).toBe(first);
});

test('killed at any step, it leaves one whole version, and the next run finishes', {
  timeout: 600_000,
}, async (context) => {
  needs(context, 'cc');
  const [{ repository, dest, commit, release }, library] = [await publisher(), buildCrashLibrary()];
  const images = [(await release('os', version(0))).image, (await commit('os', version(1))).image];
  const copy = join(scratch(), 'dest');
  const { url } = await serve(copy);
  const served = async () => {
    const { options, warnings } = listening();
    const { image } = (await pull(await newRepository(), url, ['os'], options)).targets[0];
    expect(warnings).toEqual([]);
    return image;
  };
  // Every third step: neighbouring ones differ only in which file they name.
  for (let [step, finished] = [1, false]; !finished; step += 3) {
    run('cp', '-a', dest, copy);
    finished = await runUntilCrash(
      library,
      repository.path,
      ['publish', copy, 'os', '--prune', '--keep=0', '--grace=0'],
      {
        CRASH_AT: step,
      },
    );
    expect(images).toContain(await served());
    await publish(repository, copy, ['os']);
    expect(await served()).toBe(images[1]);
    rmSync(copy, { recursive: true });
  }
});

test('twenty clients pull through a caching nginx during publishes, and all end with a whole version', {
  timeout: 600_000,
}, async (context) => {
  needs(context, 'gpg', 'nginx');
  const [{ repository, dest, commit }, { signing, publicKey }] = [await publisher(), signer()];
  const versions = [];
  for (const n of [0, 1, 2, 3]) versions.push(await commit('os', { ...version(n), ...someFiles(`v${n}-`, 30) }));
  const publishVersion = (n) =>
    cfstore(
      repository,
      'publish',
      dest,
      `${versions[n].commit}=os`,
      `--gpg-sign=${signing.gpgSign[0]}`,
      `--gpg-homedir=${signing.gpgHomedir}`,
    );
  await publishVersion(0);

  // The signature outlives the summary in the cache, so clients do meet the two out of step.
  const upstream = `proxy_pass ${(await serveWithNginx(dest)).url}; proxy_cache all;`;
  const cache = await serveWithNginx(dest, {
    http: `proxy_cache_path ${scratch()} keys_zone=all:1m use_temp_path=off;`,
    directives: `location / { ${upstream} proxy_cache_valid 200 1h; } location = /summary { ${upstream} proxy_cache_valid 200 1s; }`,
  });
  const seen = new Set();
  const follow = async () => {
    const client = await newRepository();
    for (let commit = null; commit !== versions[3].commit; await sleep(300)) {
      const { options, warnings } = listening({
        verify: true,
        gpgKey: [publicKey],
        verifySummary: true,
        allowDowngrade: true,
      });
      const [target] = (await pull(client, cache.url, ['os'], options)).targets;
      expect(warnings).toEqual([]);
      expect(target.image).toBe(versions.find((one) => one.commit === target.commit).image);
      seen.add(target.commit);
      commit = target.commit;
    }
    expect((await fsck(client)).problems).toEqual([]);
  };
  const publishing = async () => {
    for (const n of [1, 2, 3]) {
      await until(() => seen.has(versions[n - 1].commit));
      expect((await publishVersion(n)).status).toBe(0);
    }
  };
  await Promise.all([publishing(), ...Array.from({ length: 20 }, follow)]);
  expect(seen.size).toBe(4);
});
