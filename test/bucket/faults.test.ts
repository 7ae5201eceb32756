/* Stores that refuse, stumble or cheat, and jobs that die or stall. */
import { verify } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { deferred } from '../../src/concurrency.js';
import * as gv from '../../src/formats/gvariant/codecs.js';
import { signaturesIn } from '../../src/formats/ostree/signatures.js';
import { parseSummary } from '../../src/formats/ostree/summary.js';
import { publish } from '../../src/index.js';
import { ageFiles } from '../support/ageing.js';
import { certify } from '../support/certificates.js';
import { ed25519Key } from '../support/ed25519.js';
import { needs } from '../support/needs.js';
import { noise } from '../support/random.js';
import { run, startCfstore } from '../support/run.js';
import { CREDENTIALS, s3Error, s3Variables } from '../support/s3.js';
import { scratch } from '../support/scratch.js';
import { listening, serveWithNginx, setEnv } from '../support/serve.js';
import { bucketSite, fleetKey, ostreeClient } from './site.js';

const isLock = ({ key }) => key.endsWith('/lock');

/** The command, with a relay of its own. */
async function startJob(site, repository, args, intercept) {
  const relay = await site.newRelay();
  const job = startCfstore(repository, args, { env: { ...process.env, ...s3Variables(relay.url) } });
  onTestFinished(() => void job.child.kill('SIGKILL'));
  relay.intercept = (request, pass) => intercept(request, pass, job);
  return job;
}

/** Runs the command until its first change of a ref's file, which takes effect only if `lands`. */
async function killAtRef(site, repository, args, { lands }) {
  const { done } = await startJob(site, repository, args, async ({ method, key }, pass, { child }) => {
    if (!['PUT', 'DELETE'].includes(method) || !key.includes('/refs/heads/')) return undefined;
    if (lands) await pass();
    child.kill('SIGKILL');
    return null;
  });
  expect((await done).signal).toBe('SIGKILL');
  ageFiles(site.files, 1);
}

test.for([
  [
    'a wrong secret',
    { AWS_SECRET_ACCESS_KEY: 'not-the-secret' },
    'fleet',
    /SignatureDoesNotMatch.*Check \$AWS_SECRET_ACCESS_KEY/,
  ],
  ['a wrong key', { AWS_ACCESS_KEY_ID: 'other' }, 'fleet', /Check \$AWS_ACCESS_KEY_ID/],
  ['a wrong region', { AWS_REGION: 'eu-west-1' }, 'fleet', /\$AWS_REGION/],
  ['a bucket that is not there', {}, 'absent', /NoSuchBucket.*Check its name/],
])('%s is named at once, and no secret is', async ([, variables, bucket, message], context) => {
  const { relay, job } = await bucketSite(context);
  const { repository } = await job('os', { n: '1' });
  const env = { ...process.env, ...variables };
  const { status, stdout, stderr } = await startCfstore(
    repository,
    ['-v', '--json', 'publish', `s3://${bucket}/repo`, 'os'],
    { env },
  ).done;
  expect([status, relay.log.length]).toEqual([1, 1]);
  expect(stderr).toMatch(message);
  expect(stdout + stderr).not.toContain(env.AWS_SECRET_ACCESS_KEY);
});

test('a refusal that echoes the credentials, or has escapes, is not passed on as it is', async (context) => {
  const { relay, release } = await bucketSite(context);
  setEnv({ AWS_SESSION_TOKEN: 'a-session-token' });
  relay.intercept = ({ headers }) =>
    s3Error(400, 'ExpiredToken', `${headers['x-amz-security-token']} ${CREDENTIALS.secretAccessKey} \u009b2J`);
  await expect(release('os', { n: '1' })).rejects.toThrow(/400 \(ExpiredToken: … … \\u009b2J\)\. Get new credentials/);
});

test('slow-downs, errors and lost answers are waited out, and each kind of request meets one', async (context) => {
  const { relay, dest, url, release, listed, fsckCopy } = await bucketSite(context);
  await release('old', { n: '0' });
  const faults = [
    () => s3Error(503, 'SlowDown'),
    () => s3Error(500, 'InternalError'),
    () => s3Error(400, 'RequestTimeout'),
    () => s3Error(409, 'ConditionalRequestConflict'),
    () => null,
  ];
  const met = new Set();
  relay.intercept = ({ method, key, query }, pass) => {
    const kind = `${method} ${key.replace(/^repo\/(objects|bags|bag-lists|extensions\/cfstore\/\w+).*/, '$1')}${query.has('prefix')}`;
    if (met.size === met.add(kind).size) return undefined;
    if (method === 'POST') return s3Error(200, 'InternalError');
    // A write that has taken effect, and whose answer is lost, then meets its own condition.
    return method === 'PUT' || method === 'DELETE' ? pass().then(() => null) : faults[met.size % faults.length]();
  };
  const { options, notices } = listening({ withdraw: ['old'], prune: true, grace: 0 });
  const { commit } = await release('os', { n: '1' }, options);
  expect(notices).toContainEqual(expect.stringMatching(/; retrying$/));
  expect([...met]).toEqual(
    expect.arrayContaining(['PUT repo/summaryfalse', 'DELETE repo/refs/heads/oldfalse', 'POST false', 'GET true']),
  );
  expect([listed(), await ostreeClient(url).pull('os')]).toEqual([{ os: commit }, commit]);
  fsckCopy();
  relay.intercept = null;
  await publish(null, dest, [], { lockTimeout: 0 });
});

test('a summary that cannot be fetched is not taken for a damaged one', async (context) => {
  const { relay, files, release } = await bucketSite(context);
  await release('os', { n: '1' }, { metadata: [['kept', 'yes']] });
  const before = readFileSync(join(files, 'summary'));
  relay.intercept = ({ method, key }) =>
    method === 'GET' && key === 'repo/summary' ? s3Error(403, 'AccessDenied') : undefined;
  await expect(release('os', { n: '2' })).rejects.toMatchObject({ code: 'PERMISSION' });
  expect(readFileSync(join(files, 'summary'))).toEqual(before);
});

test('a listing that never ends, and a failed part, stop the publish and leave no upload behind', async (context) => {
  const { server, relay, release } = await bucketSite(context);
  relay.intercept = ({ query }) => (query.get('partNumber') === '2' ? s3Error(403, 'AccessDenied') : undefined);
  await expect(release('os', { large: noise('large', 17 * 2 ** 20) })).rejects.toMatchObject({ code: 'PERMISSION' });
  expect(await (await server.ask('?uploads')).text()).toMatch(/^(?!.*<Upload>).*<ListMultipartUploadsResult/s);
  const page =
    '<ListBucketResult><IsTruncated>true</IsTruncated><NextContinuationToken>a</NextContinuationToken></ListBucketResult>';
  relay.intercept = ({ query }) => (query.has('prefix') ? { status: 200, body: Buffer.from(page) } : undefined);
  await expect(release('os', { n: '1' })).rejects.toThrow(/listing goes in a circle/);
});

test.for(['if-none-match', 'if-match'])(
  'a store that ignores %s is found out before anything is published',
  async (header, context) => {
    const { server, relay, files, release } = await bucketSite(context);
    relay.intercept = async ({ method, key, headers, body }) => {
      if (method !== 'PUT' || !headers[header]) return undefined;
      const answer = await server.ask(`/${key}`, { method, body });
      return { status: answer.status, headers: { etag: answer.headers.get('etag') } };
    };
    await expect(release('os', { n: '1' })).rejects.toMatchObject({
      code: 'UNSUPPORTED',
      message: expect.stringContaining(`ignores the condition ${header},`),
    });
    expect(run('find', files, '-type', 'f', '-printf', '%P')).toBe('extensions/cfstore/lock');
  },
);

test('over TLS, the authority in $AWS_CA_BUNDLE is needed and is enough', async (context) => {
  needs(context, 'nginx', 'openssl');
  const [{ server, release }, keys] = [await bucketSite(context), certify(scratch(), 'server')];
  const directives = `location / { proxy_pass ${server.url}; proxy_set_header Host $http_host; }`;
  setEnv({ AWS_ENDPOINT_URL_S3: (await serveWithNginx(scratch(), { tls: 'http1', keys, directives })).url });
  await expect(release('os', { n: '1' })).rejects.toThrow(/TLS with .* failed.*\$AWS_CA_BUNDLE/);
  setEnv({ AWS_CA_BUNDLE: keys.cert });
  expect((await release('os', { n: '1' })).published.summaryChanged).toBe(true);
});

test('killed after any write, it leaves what libostree can verify, and the next job finishes', {
  timeout: 600_000,
}, async (context) => {
  const [site, key] = [await bucketSite(context), fleetKey(context)];
  const { dest, url, files, job, release, listed, fsckCopy } = site;
  const plain = ed25519Key();
  const signing = { gpgSecretKey: [key.secret], ed25519Sign: [plain.secret] };
  setEnv({ KEY: key.secret, PLAIN_KEY: plain.secret });
  const lib = noise('lib', 20_000);
  await release('gone', { n: 'gone' }, signing);
  const first = await release('os', { lib }, signing);
  const [second, other] = [await job('os', { lib: Buffer.concat([lib, lib]) }), await job('other', { n: 'other' })];
  const saved = join(scratch(), 'saved');
  run('cp', '-a', files, saved);
  const args = [
    'publish',
    dest,
    'os',
    '--withdraw=gone',
    '--prune',
    '--keep=0',
    '--grace=0',
    '--ed25519-sign=env:PLAIN_KEY',
    '--gpg-secret-key=env:KEY',
  ];

  // Writes that differ only in which object they name count as one.
  const isStep = (request) =>
    !['GET', 'HEAD'].includes(request.method) && !isLock(request) && !/(dirtree|filez|bag)$/.test(request.key);
  let step = 1;
  for (let isFinished = false; !isFinished; step++) {
    let [writes, lastKey] = [0, ''];
    const passing = [];
    const killed = await startJob(site, second.repository, args, async (request, pass, { child }) => {
      if (writes >= step) return null;
      const isLast = isStep(request) && ++writes === step;
      passing.push(pass());
      const answer = await passing.at(-1);
      if (!isLast) return answer;
      lastKey = request.key;
      child.kill('SIGKILL');
      return null;
    });
    const { status, signal, stderr } = await killed.done;
    await Promise.all(passing);
    isFinished = status === 0;
    expect(signal ?? status, stderr).toBe(isFinished ? 0 : 'SIGKILL');
    // With GPG no order of writes keeps the summary and its signature in step. With ed25519 one does.
    const [summary, beside] = ['summary', 'summary.sig'].map((path) => readFileSync(join(files, path)));
    const signatures = signaturesIn(gv.decode(gv.dictionary, beside), 'ed25519');
    expect(signatures.filter((signature) => verify(null, summary, plain.shared, signature))).toHaveLength(1);
    const client = ostreeClient(url, ...(lastKey.endsWith('/summary') ? key.flags.slice(0, 1) : key.flags));
    expect([first.commit, second.commit]).toContain(await client.pull('os'));

    ageFiles(files, 1);
    await publish(other.repository, dest, ['other'], signing);
    for (const one of [client, ostreeClient(url, ...key.flags)]) expect(await one.pull('os')).toBe(listed().os);
    fsckCopy();
    await publish(second.repository, dest, ['os'], { ...signing, withdraw: listed().gone ? ['gone'] : [] });
    expect(listed()).toEqual({ os: second.commit, other: other.commit });
    run('sh', '-c', 'rm -r "$1" && cp -a "$0" "$1"', saved, files);
  }
  expect(step).toBeGreaterThan(15);
});

test('a libostree client that pulls between any two writes is not left with the old summary', async (context) => {
  const [{ relay, url, release }, key] = [await bucketSite(context), fleetKey(context)];
  const [signing, clients] = [{ gpgSecretKey: [key.secret] }, []];
  await release('os', { n: '1' }, signing);
  relay.intercept = async ({ method, key: path }, pass) => {
    if (method !== 'PUT' || !/summary(\.sig)?$/.test(path)) return undefined;
    const [answer, client] = [await pass(), ostreeClient(url, key.flags[0])];
    clients.push(client);
    await client.pull('os');
    return answer;
  };
  const { commit } = await release('os', { n: '2' }, signing);
  expect(await Promise.all(clients.map((client) => client.pull('os')))).toEqual([commit, commit]);
  const order = relay.log.flatMap(({ method, key: path }) =>
    method === 'PUT' && /^repo\/summary/.test(path) ? path : [],
  );
  expect(order).toEqual(['repo/summary', 'repo/summary.sig']);
});

test("a living job keeps its lock past its term, and a dead job's runs out", async (context) => {
  const site = await bucketSite(context);
  const [slow, next, held] = [await site.job('slow', { n: '1' }), await site.job('next', { n: '2' }), deferred()];
  const { child } = await startJob(
    site,
    slow.repository,
    ['publish', site.dest, 'slow', '--lease-time=4'],
    ({ method, key }) => {
      if (method !== 'PUT' || !key.endsWith('.commit')) return undefined;
      held.resolve();
      return new Promise(() => {});
    },
  );
  await held.promise;
  await expect(publish(next.repository, site.dest, ['next'], { lockTimeout: 5 })).rejects.toMatchObject({
    code: 'LOCKED',
  });
  child.kill('SIGKILL');
  await publish(next.repository, site.dest, ['next']);
  expect(site.listed()).toEqual({ next: next.commit });
});

test('a job that is told to stop gives the lock back', async (context) => {
  const site = await bucketSite(context);
  const { repository } = await site.job('os', { n: '1' });
  const { done } = await startJob(
    site,
    repository,
    ['publish', site.dest, 'os', '--lease-time=1h'],
    ({ key }, _, { child }) => {
      if (!key.endsWith('.commit')) return undefined;
      child.kill('SIGTERM');
      return new Promise(() => {});
    },
  );
  expect((await done).status).toBe(143);
  await publish(repository, site.dest, ['os'], { lockTimeout: 0 });
});

test.for([
  ['an object', /\.commit$/, 0],
  ['its ref', /refs\/heads\/os$/, 1],
  ['the signature', /summary\.sig$/, 1],
  ['the summary', /summary$/, 1],
])(
  'a job that stalls while it writes %s, and wakes after another has released, undoes nothing',
  async ([, pattern, status], context) => {
    const [site, key] = [await bucketSite(context), fleetKey(context)];
    const options = { gpgSecretKey: [key.secret], continueHistory: true };
    setEnv({ KEY: key.secret });
    await site.release('os', { n: '0' }, options);
    const [stalled, woken, { repository }] = [deferred(), deferred(), await site.job('os', { n: '1' })];
    const args = ['publish', site.dest, 'os', '--continue-history', '--lease-time=2', '--gpg-secret-key=env:KEY'];
    let hasStalled = false;
    const { child, done } = await startJob(site, repository, args, async ({ method, key: path }, _, job) => {
      if (hasStalled || method !== 'PUT' || !pattern.test(path)) return;
      hasStalled = job.child.kill('SIGSTOP');
      stalled.resolve();
      await woken.promise;
    });
    await stalled.promise;
    const [{ commit }] = (await site.release('os', { n: '2' }, options)).published.refs;
    woken.resolve();
    child.kill('SIGCONT');
    expect(await done).toMatchObject({
      status,
      stderr: expect.stringMatching(status ? /another (writer|publish)/ : /starting over/),
    });

    const client = ostreeClient(site.url, ...key.flags);
    const head = await client.pull('os', '--depth=1');
    expect(status ? head : client.ostree('rev-parse', 'origin:os^')).toBe(commit);
    expect(readFileSync(join(site.files, 'refs/heads/os'), 'utf8')).toBe(`${head}\n`);
  },
);

test.for([false, true])('a killed release counts only if its ref was written: %s', async (lands, context) => {
  const site = await bucketSite(context);
  const [first, second] = [await site.release('os', { n: '1' }), await site.release('os', { n: '2' })];
  const third = await site.job('os', { n: '3' });
  await killAtRef(site, third.repository, ['publish', site.dest, 'os', '--metadata=latest=3'], { lands });
  const { pruned } = await publish(null, site.dest, [], { prune: true, keep: 1, grace: 0 });
  expect([site.listed().os, pruned.commits]).toEqual(
    lands ? [third.commit, [first.commit]] : [second.commit, [third.commit]],
  );
  const { metadata } = parseSummary(readFileSync(join(site.files, 'summary')));
  expect(metadata.map(({ key }) => key)).not.toContain('latest');
});

test.for([
  ['publish DEST --alias=stable=b', false, { stable: 'a' }],
  ['publish DEST --alias=stable=b', true, { stable: 'b' }],
  ['publish DEST --alias=new=b', false, { stable: 'a' }],
  ['publish DEST --alias=new=b', true, { stable: 'a', new: 'b' }],
  ['promote DEST b stable', false, { stable: 'a' }],
  ['promote DEST b stable', true, {}],
  ['publish DEST --withdraw=stable', false, { stable: 'a' }],
  ['publish DEST --withdraw=stable --withdraw=a', true, {}],
])('"%s", killed at its ref (written: %s), leaves the aliases %j', async ([line, lands, expected], context) => {
  const [site, unbound] = [await bucketSite(context), { bindings: false }];
  const { repository } = await site.release('a', { n: 'a' }, { alias: [['stable', 'a']] }, unbound);
  await site.release('b', { n: 'b' }, {}, unbound);
  await killAtRef(site, null, line.replace('DEST', site.dest).split(' '), { lands });
  for (const ref of ['a', 'b']) await site.job(ref, { n: `next ${ref}` }, unbound, repository);
  const { aliases } = await publish(repository, site.dest, ['a', 'b']);
  expect(Object.fromEntries(aliases.map(({ name, target }) => [name, target]))).toEqual(expected);
});

test("a stalled job's summary that arrives just before the next job's still has its ed25519 signature", async (context) => {
  const [site, key] = [await bucketSite(context), ed25519Key()];
  const signing = { ed25519Sign: [key.secret] };
  setEnv({ KEY: key.secret });
  await site.release('os', { n: '0' }, signing);
  const [stalled, slow] = [deferred(), await site.job('os', { n: '1' })];
  const isSummary = ({ method, key: path }) => method === 'PUT' && path === 'repo/summary';
  const args = ['publish', site.dest, 'os', '--ed25519-sign=env:KEY'];
  await startJob(site, slow.repository, args, (request, pass, { child }) => {
    if (!isSummary(request)) return undefined;
    child.kill('SIGSTOP');
    stalled.resolve(pass);
    return new Promise(() => {});
  });
  const arrive = await stalled.promise;
  ageFiles(site.files, 1);
  site.relay.intercept = async (request) => void (isSummary(request) && (await arrive()));
  await expect(site.release('other', { n: '2' }, signing)).rejects.toMatchObject({ code: 'LOCKED' });

  expect(site.listed()).toEqual({ os: slow.commit });
  const [summary, beside] = ['summary', 'summary.sig'].map((path) => readFileSync(join(site.files, path)));
  const signatures = signaturesIn(gv.decode(gv.dictionary, beside), 'ed25519');
  expect(signatures.filter((signature) => verify(null, summary, key.shared, signature))).toHaveLength(1);
});
