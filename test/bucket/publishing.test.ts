/* What a publish puts into a real bucket, and what that costs. */
import { readdirSync, readFileSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { deltaDirectory } from '../../src/formats/delta/names.js';
import { computeVerityDigest, promote, publish, pull } from '../../src/index.js';
import { ageFiles } from '../support/ageing.js';
import { ed25519Key } from '../support/ed25519.js';
import { someFiles } from '../support/forge.js';
import { objectFile } from '../support/inspect.js';
import { documentedScript } from '../support/manual.js';
import { needs } from '../support/needs.js';
import { writeTree } from '../support/ostree.js';
import { edited, publisher } from '../support/publisher.js';
import { noise } from '../support/random.js';
import { cfstore, cfstoreScript, run } from '../support/run.js';
import { newRepository } from '../support/scratch.js';
import { setEnv } from '../support/serve.js';
import { bucketSite, fleetKey, ostreeClient } from './site.js';

const library = noise('library', 100_000);
const spread = (count) =>
  Object.fromEntries(Array.from({ length: count }, (_, n) => [`d${n % 50}/f${n}`, `file ${n}`]));
const version = (n, count = 5) => ({ 'lib/a': edited(library, n), ...spread(count) });
const keysOf = ({ log }, method, pattern) => log.filter((one) => one.method === method && pattern.test(one.key));
const snapshot = (files) => run('find', files, '-type', 'f', '-printf', '%P %i %T@\n');

test('jobs with nothing but their tree release to a bucket, and clients update by its deltas and bags', async (context) => {
  const [{ server, url, release, fsckCopy }, key] = [await bucketSite(context, "a b+c&d'é"), fleetKey(context)];
  const options = { gpgSecretKey: [key.secret], continueHistory: true };
  const [stock, store] = [ostreeClient(url, ...key.flags), await newRepository()];
  const trust = { gpgKey: [key.shared], verifySummary: true };
  const first = await release('os', version(0, 200), options);
  expect(await stock.pull('os')).toBe(first.commit);
  expect((await pull(store, url, ['os'], trust)).targets[0]).toMatchObject({
    image: first.image,
    plan: { route: 'bags' },
  });

  const second = await release('os', version(1, 200), options);
  const [{ commit, source }] = second.published.refs;
  expect(source).toBe(second.commit);
  expect(await stock.pull('os')).toBe(commit);
  expect(stock.ostree('rev-parse', 'origin:os^')).toBe(first.commit);
  expect((await pull(store, url, ['os'], { ...trust, requireDeltas: true })).targets[0].image).toBe(second.image);
  fsckCopy();

  const headersOf = async (path) => {
    const { headers } = await server.ask(`/${encodeURIComponent(`a b+c&d'é/${path}`).replaceAll('%2F', '/')}`, {
      method: 'HEAD',
    });
    return `${headers.get('content-type')}, ${headers.get('cache-control')}`;
  };
  const [object, delta] = [
    `objects/${commit.slice(0, 2)}/${commit.slice(2)}`,
    deltaDirectory({ from: first.commit, to: commit }),
  ];
  for (const path of [`${object}.commit`, `${delta}/0`])
    expect(await headersOf(path)).toBe('application/octet-stream, max-age=31536000, immutable');
  for (const path of [`${object}.commitmeta`, `${delta}/superblock`, 'summary', 'summary.sig'])
    expect(await headersOf(path)).toBe('application/octet-stream, no-cache');
  for (const path of ['config', 'refs/heads/os'])
    expect(await headersOf(path)).toBe('text/plain; charset=utf-8, no-cache');
});

test('a small update reads only the old files that it patches, and asks about no file that both trees have', async (context) => {
  const { relay, release, url } = await bucketSite(context);
  await release('os', version(0, 1500));
  // So many objects are looked for by listing, and not one by one.
  expect(keysOf(relay, 'HEAD', /filez$/)).toEqual([]);
  const { published, image } = await release('os', version(1, 1500));
  expect(published).toMatchObject({ refs: [{ newObjects: 4 }], deltas: [{ published: true }] });
  expect(new Set(keysOf(relay, 'GET', /filez$/).map(({ key }) => key)).size).toBe(1);
  expect(relay.log.length).toBeLessThan(100);

  // Another ref with the same files shares their bags.
  const other = await release('other', version(2, 1500));
  expect(other.published).toMatchObject({ refs: [{ newObjects: 4 }], newBags: 2 });
  expect(keysOf(relay, 'GET', /filez$/)).toEqual([]);
  const { targets } = await pull(await newRepository(), url, ['os', 'other'], { verify: false, deltas: false });
  expect(targets.map((target) => target.image)).toEqual([image, other.image]);
});

test("a delta's old files come from the job's store, and from the bucket if that has lost them", async (context) => {
  const [{ relay, dest, url, job, release }, client] = [await bucketSite(context), await newRepository()];
  const { repository } = await release('os', version(0));
  await pull(client, url, ['os'], { verify: false });
  for (const n of [1, 2, 3]) {
    const { image } = await job('os', version(n), { parent: null }, repository);
    if (n === 3) rmSync(objectFile(repository, computeVerityDigest(version(2)['lib/a'])));
    relay.log.length = 0;
    await publish(repository, dest, ['os'], { continueHistory: true });
    expect(new Set(keysOf(relay, 'GET', /filez$/).map(({ key }) => key)).size).toBe(n === 3 ? 1 : 0);
    expect((await pull(client, url, ['os'], { verify: false, requireDeltas: true })).targets[0].image).toBe(image);
  }
});

test('among more refs than a page of a listing holds, one more costs few requests, and so does a withdrawal', {
  timeout: 600_000,
}, async (context) => {
  const [{ server, relay, dest, job, release, listed, files }, key] = [await bucketSite(context), fleetKey(context)];
  const signing = { gpgSecretKey: [key.secret] };
  const { repository, commit } = await job('many', { a: 'a' }, { bindings: false });
  await publish(
    repository,
    dest,
    Array.from({ length: 1100 }, (_, n) => `${commit}=many/${n}`),
    signing,
  );
  const added = await release('one/more', { b: 'b' }, signing);
  expect(relay.log.length).toBeLessThan(100);
  expect(relay.log.filter(({ query }) => query.has('continuation-token'))).toEqual([]);
  relay.log.length = 0;
  await publish(null, dest, [], { ...signing, withdraw: ['many/7'] });
  expect(relay.log.length).toBeLessThan(100);
  expect(Object.keys(listed())).toHaveLength(1100);

  // What another program has done is noticed in a ref that is named, after a summary of its own, and with no names.
  const move = (ref) => server.ask(`/repo/refs/heads/${ref}`, { method: 'PUT', body: `${added.commit}\n` });
  await move('many/8');
  expect((await promote(dest, 'many/8', 'promoted', signing)).refs[0].source).toBe(added.commit);
  run('mkdir', join(files, 'tmp'), join(files, 'refs/remotes'));
  const theirs = run('ostree', `--repo=${files}`, 'commit', '-b', 'theirs', writeTree({ c: 'c' }));
  run('ostree', `--repo=${files}`, 'summary', '--update');
  await release('one/more', { b: 'c' }, signing);
  expect(listed()).toMatchObject({ 'many/8': added.commit, theirs });
  await move('many/999');
  await publish(null, dest, [], signing);
  expect(listed()).toMatchObject({ 'many/999': added.commit, theirs });
});

test('a delta whose name has a plus is written, found, served and pruned', async (context) => {
  const { dest, url, job, release, files } = await bucketSite(context);
  let made = await job('os', version(0));
  for (let n = 0; !deltaDirectory({ from: null, to: made.commit }).includes('+'); n++)
    made = await job('os', version(0), { subject: `${n}` });
  await publish(made.repository, dest, ['os'], { deltas: ['none'] });
  expect((await cfstore(null, 'delta', 'generate', '--dest', dest, '--to', 'os')).stdout).toMatch(
    /^delta from scratch/,
  );
  const directory = join(files, deltaDirectory({ from: null, to: made.commit }));
  expect(readdirSync(directory)).toEqual(['0', 'superblock']);
  expect(await publish(null, dest, [], { prune: true, deltas: ['scratch'] })).toMatchObject({
    deltas: [],
    pruned: { files: 0 },
  });
  const { targets } = await pull(await newRepository(), url, ['os'], { verify: false, requireDeltas: true });
  expect(targets[0].image).toBe(made.image);
  await release('os', version(1), { prune: true, keep: 0, grace: 0, deltas: ['none'] });
  expect(run('find', files, '-path', '*/deltas/*', '-type', 'f')).toBe('');
});

test('a large file goes up in parts, though the answer that completes it is lost', async (context) => {
  const { relay, url, release } = await bucketSite(context);
  let isLost = false;
  relay.intercept = async ({ method, query }, pass) => {
    if (method !== 'POST' || !query.has('uploadId') || isLost) return undefined;
    isLost = Boolean(await pass());
    return null;
  };
  const { commit } = await release('os', { large: noise('large', 17 * 2 ** 20) });
  expect(relay.log.filter(({ query }) => query.has('partNumber'))).toHaveLength(2);
  expect([isLost, await ostreeClient(url).pull('os')]).toEqual([true, commit]);
});

test('a promotion needs no store, moves no content, and brings the deltas and bags along', async (context) => {
  const [{ relay, dest, url, release, fsckCopy }, testing, stable] = [
    await bucketSite(context),
    fleetKey(context),
    fleetKey(context),
  ];
  const [stock, store] = [ostreeClient(url, ...stable.flags), await newRepository()];
  const both = { gpgSecretKey: [testing.secret, stable.secret] };
  let previous = null;
  for (const n of [0, 1]) {
    const { image, published } = await release('os/testing', version(n, 200), {
      gpgSecretKey: [testing.secret],
      continueHistory: true,
    });
    relay.log.length = 0;
    const { refs, reusedDeltas } = await promote(dest, 'os/testing', 'os/stable', {
      ...both,
      gpgKey: [testing.shared],
    });
    expect(refs).toMatchObject([{ name: 'os/stable', previous, source: published.refs[0].commit, newObjects: 1 }]);
    expect(relay.log.filter(({ key }) => /\.(filez|dirtree|bag)$/.test(key))).toEqual([]);
    expect(
      relay.log.filter(({ key, sent, received }) => /\/deltas\/.*\/\d+$/.test(key) && (sent > 0 || received > 1000)),
    ).toEqual([]);
    expect(reusedDeltas).toEqual(previous ? [{ from: previous, to: refs[0].commit }] : []);

    expect(await stock.pull('os/stable', ...(previous ? ['--require-static-deltas'] : []))).toBe(refs[0].commit);
    const { targets } = await pull(store, url, ['os/stable'], {
      gpgKey: [stable.shared],
      requireDeltas: previous !== null,
    });
    expect(targets[0]).toMatchObject({ image, plan: { route: previous ? 'delta' : 'bags' } });
    previous = refs[0].commit;
  }
  run('ostree', `--repo=${fsckCopy()}`, 'fsck', '--verify-bindings');
});

test('an alias survives an upload, moves with its ref in the bucket, and is a symlink again after a download', async (context) => {
  const [{ server, dest, url, release, listed, fsckCopy }, local] = [await bucketSite(context), await publisher()];
  const bindRef = ['lts', 'latest', 'new'];
  await local.commit('os', version(0), { bindRef, timestamp: 1 });
  await publish(local.repository, local.dest, ['os']);
  for (const alias of ['lts', 'latest']) symlinkSync('os', join(local.dest, 'refs/heads', alias));
  await publish(null, local.dest);
  // Some tools upload what a symlink leads to, and some leave it out.
  for (const path of [...run('find', local.dest, '-type', 'f', '-printf', '%P\n').split('\n'), 'refs/heads/lts'])
    await server.ask(`/repo/${path}`, { method: 'PUT', body: readFileSync(join(local.dest, path)) });

  const { commit, published } = await release('os', version(1), { alias: [['new', 'lts']] }, { bindRef });
  expect(published.aliases.map(({ name }) => name).sort()).toEqual(['latest', 'lts', 'new']);
  expect(listed()).toEqual({ os: commit, lts: commit, latest: commit, new: commit });
  expect(await ostreeClient(url).pull('new')).toBe(commit);
  await expect(release('os', version(2))).rejects.toThrow(/not bound to its alias/);
  await expect(publish(null, dest, [], { withdraw: ['os'] })).rejects.toThrow(/is an alias of "os"/);

  const copy = fsckCopy();
  await publish(null, copy);
  expect(run('ostree', `--repo=${copy}`, 'refs', '-A').split('\n').sort()).toEqual([
    'latest -> os',
    'lts -> os',
    'new -> lts',
  ]);
});

test('a slower job does not undo a faster one unasked', async (context) => {
  const { dest, job, release, listed } = await bucketSite(context);
  const first = await release('os', { n: '1' });
  const older = await job('os', { n: '2' }, { parent: first.commit });
  const faster = await release('os', { n: '3' }, {}, { parent: first.commit });
  const sibling = await job('os', { n: '4' }, { parent: first.commit });
  await expect(publish(older.repository, dest, ['os'])).rejects.toThrow(/goes back in time.*`continueHistory`/);
  await expect(publish(sibling.repository, dest, ['os'])).rejects.toThrow(/has moved on to .* would lose that release/);
  expect(listed().os).toBe(faster.commit);
  const { refs } = await publish(older.repository, dest, ['os'], { continueHistory: true });
  expect(refs).toMatchObject([{ previous: faster.commit, source: older.commit }]);
});

test('a dry run only reads, and says what the run then does', async (context) => {
  const { relay, dest, files, job, release, fsckCopy } = await bucketSite(context);
  for (const n of [0, 1, 2]) await release('os', version(n));
  ageFiles(files, 25);
  const [{ repository }, before] = [await job('os', version(3)), snapshot(files)];
  relay.log.length = 0;
  const planned = await publish(repository, dest, ['os'], { prune: true, dryRun: true });
  expect([...new Set(relay.log.map(({ method }) => method))].sort()).toEqual(['GET', 'HEAD']);
  expect(snapshot(files)).toBe(before);
  expect(planned.pruned.commits).toHaveLength(2);
  expect(await publish(repository, dest, ['os'], { prune: true })).toEqual({ ...planned, dryRun: false });
  expect(run('find', fsckCopy(), '-name', '*.commit').split('\n')).toHaveLength(2);
});

test('naming a commit again brings back an object that the bucket has lost, and a mirror reads no tree', async (context) => {
  const { relay, dest, files, release, fsckCopy } = await bucketSite(context);
  const { repository } = await release('os', someFiles('f', 5));
  await publish(repository, dest, [], { all: true });
  relay.log.length = 0;
  await publish(repository, dest, [], { all: true });
  expect(relay.log.filter(({ key }) => /\.(filez|dirtree|dirmeta|bag)$/.test(key))).toEqual([]);
  rmSync(run('find', files, '-name', '*.filez').split('\n')[0]);
  expect((await publish(repository, dest, ['os'])).refs[0].newObjects).toBe(1);
  fsckCopy();
});

test("a prefix that holds something else is refused and left as it is, and its neighbours' keys do not count", async (context) => {
  const { server, files, release } = await bucketSite(context);
  for (const key of ['repo/index.html', 'repo-2/config']) await server.ask(`/${key}`, { method: 'PUT', body: 'x' });
  await expect(release('os', { n: '1' })).rejects.toThrow(/is not empty, and has no "config"/);
  expect(readdirSync(files)).toEqual(['index.html']);
  await server.ask('/repo/index.html', { method: 'DELETE' });
  expect((await release('os', { n: '1' })).published.summaryChanged).toBe(true);
});

test("the manual's CI job runs as written, on machines in turn, and a second run adds nothing", async (context) => {
  needs(context, 'jq', 'tar');
  const [{ relay, url, fsckCopy }, key, store] = [await bucketSite(context), ed25519Key(), await newRepository()];
  const script = documentedScript('publishing', 'RELEASE_KEY', { 'https://s3.example.org': relay.url });
  expect(script.split('\n').length).toBeLessThanOrEqual(20);
  for (const n of [1, 2, 2]) {
    const machine = writeTree({});
    run('tar', '-C', writeTree(version(n)), '-cf', join(machine, 'rootfs.tar'), '.');
    symlinkSync('/bin/true', join(machine, 'try-on-a-device'));
    setEnv({ RELEASE_KEY: key.secret, VERSION: `1.${n}`, BUILD_TIME: `${1_700_000_000 + n}`, AWS_ENDPOINT_URL_S3: '' });
    expect(await cfstoreScript({}, `cd ${machine}\n${script}`)).toMatchObject({ status: 0 });
    await pull(store, url, ['os/stable'], { ed25519Key: [key.shared], verifySummary: true, requireDeltas: n > 1 });
  }
  expect(run('ostree', `--repo=${fsckCopy()}`, 'log', 'os/stable').match(/(?<=Version: ).*/g)).toEqual(['1.2', '1.1']);
});

test.for([{}, { all: true }])('a publish with %j brings back lost signatures and bags', async (options, context) => {
  const [{ dest, files, release }, signing] = [await bucketSite(context), { ed25519Sign: [ed25519Key().secret] }];
  const { repository, commit } = await release('os', version(0), signing);
  for (const lost of [`objects/${commit.slice(0, 2)}/${commit.slice(2)}.commitmeta`, 'bags', 'bag-lists']) {
    const contents = () =>
      run('find', join(files, lost), '-type', 'f', '-exec', 'sha256sum', '{}', '+').split('\n').sort();
    const before = contents();
    rmSync(join(files, lost), { recursive: true });
    await publish(repository, dest, [], { ...signing, ...options });
    expect(contents(), lost).toEqual(before);
  }
});

test('many refs go up with no warning, and a job that moves none of them leaves their commits alone', async (context) => {
  const [{ relay, dest, files, job }, repository] = [await bucketSite(context), await newRepository()];
  const ids = [];
  for (let n = 0; n < 16; n++)
    ids.push((await job(`many/${n}`, { n: `${n}` }, { bindings: false }, repository)).commit);
  const { status, stderr } = await cfstore(repository, '-q', 'publish', dest, '--all');
  expect([status, stderr]).toEqual([0, '']);

  const ed25519Sign = [ed25519Key().secret];
  const others = ids.slice(2).map((id) => id.slice(2));
  for (const options of [
    { withdraw: ['many/0'] },
    { alias: [['latest', 'many/1']] },
    { metadata: [['channel', 'main']] },
    { extraDeltas: [{ to: 'many/1' }] },
  ]) {
    relay.log.length = 0;
    await publish(null, dest, [], { ...options, ed25519Sign });
    expect(relay.log.filter(({ key }) => others.some((id) => key.includes(id)))).toEqual([]);
  }
  await publish(null, dest, [], { ed25519Sign });
  expect(run('find', files, '-name', '*.commitmeta').split('\n')).toHaveLength(15);
});
