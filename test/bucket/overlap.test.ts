/* Four jobs work on one bucket at once, and some are killed, while three kinds of client pull. Set SEED and ROUNDS for more. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { parseCommit } from '../../src/formats/ostree/commit.js';
import { ostreeObjectPath } from '../../src/formats/ostree/names.js';
import { fsck, pull } from '../../src/index.js';
import { flatpakUser } from '../publish/flatpak.js';
import { ageFiles } from '../support/ageing.js';
import { needs } from '../support/needs.js';
import { edited } from '../support/publisher.js';
import { dice, noise } from '../support/random.js';
import { run, startCfstore } from '../support/run.js';
import { s3Variables } from '../support/s3.js';
import { newRepository, scratch } from '../support/scratch.js';
import { bucketSite, fleetKey, ostreeClient } from './site.js';

const SEED = process.env.SEED ?? '1';
const ROUNDS = Number(process.env.ROUNDS ?? 3);
const JOBS = 4;
/** Each job of each round does these, in an order of its own. */
const KINDS = ['publish', 'promote', 'withdraw', 'prune'];
/** About as many as a job sends once it has the lock. */
const REQUESTS = 90;
/** What a job may end with on a busy machine, where it can stall past its short lease. */
const OVERTAKEN = /another (writer|publish)|too slowly to keep its lock/;

const files = (n) => ({ library: edited(noise('library', 60_000), n), [`new-${n}`]: noise(n, 300) });

test(`no release is lost, and clients pull all along (seed ${SEED})`, {
  timeout: 300_000 * ROUNDS,
}, async (context) => {
  needs(context, 'flatpak');
  const [site, key, builder, user] = [await bucketSite(context), fleetKey(context), flatpakUser(), flatpakUser()];
  const { dest, url } = site;
  const architecture = run('flatpak', '--default-arch');
  const products = ['os', `runtime/org.test.Platform/${architecture}`];
  const seen = { kills: 0, succeeded: new Set(), prunedCommits: 0 };
  /** Commits that must be in the history of their refs, refs that must be there, and refs that must not. */
  const [released, present, absent] = [[], new Map(), new Set()];

  let serial = 0;
  /** A new store with the next version of a product, and with a ref that nobody else writes. */
  const build = async (product) => {
    const [n, extra] = [++serial, `extra/${serial}`];
    const { repository } = await site.job(extra, { n: `${n}` });
    const upstream = join(scratch(), 'upstream');
    if (product === 'os') await site.job('os/testing', files(n), {}, repository);
    else
      await pull(repository, upstream, [
        await builder.exportRuntime(upstream, 'org.test.Platform', files(n), { architecture, branch: 'testing' }),
      ]);
    return { repository, extra };
  };

  /** Its result, or null if it did not succeed. It is killed as its request number `fatal` is sent, or answered. */
  const runJob = async (repository, args, { fatal = -1, isAnswered = false } = {}) => {
    const relay = await site.newRelay();
    const env = { ...process.env, ...s3Variables(relay.url), KEY: key.secret };
    const all = ['--json', ...args, '--gpg-secret-key=env:KEY', '--lease-time=3'];
    const { child, done } = startCfstore(repository, all, { env });
    onTestFinished(() => void child.kill('SIGKILL'));
    const passing = [];
    let requests = 0;
    relay.intercept = async ({ method, key: path }, pass) => {
      const isFatal = !(method === 'GET' && path.endsWith('/lock')) && requests++ === fatal;
      if (!isFatal || isAnswered) passing.push(pass());
      const answer = (!isFatal || isAnswered) && (await passing.at(-1));
      if (isFatal) child.kill('SIGKILL');
      return isFatal ? null : answer;
    };
    const { status, signal, stdout, stderr } = await done;
    await Promise.all(passing);
    relay.close();
    if (signal === 'SIGKILL') seen.kills++;
    else if (status !== 0) expect(stderr, args.join(' ')).toMatch(OVERTAKEN);
    return status === 0 ? JSON.parse(stdout) : null;
  };

  const actions = {
    async publish(product, death) {
      const { repository, extra } = await build(product);
      const result = await runJob(
        repository,
        ['publish', dest, `${product}/testing`, extra, '--continue-history'],
        death,
      );
      for (const { name, commit } of result?.refs ?? [])
        name === extra ? present.set(name, commit) : released.push([name, commit]);
      return result;
    },
    async promote(product, death) {
      const result = await runJob(null, ['promote', dest, `${product}/testing`, `${product}/stable`], death);
      if (result) released.push([`${product}/stable`, result.refs[0].commit]);
      return result;
    },
    async withdraw(_, death) {
      // The newest stay, so that there are some to check.
      const [ref] = present.size > 1 ? present.keys() : [];
      if (!ref) return null;
      present.delete(ref);
      const result = await runJob(null, ['publish', dest, '--withdraw', ref], death);
      if (result) absent.add(ref);
      return result;
    },
    async prune(_, death) {
      const result = await runJob(null, ['publish', dest, '--prune', '--keep=0'], death);
      seen.prunedCommits += result?.pruned.commits.length ?? 0;
      return result;
    },
  };
  const insist = async (kind, product) => {
    while (!(await actions[kind](product)));
  };
  for (const product of products) for (const kind of ['publish', 'promote']) await insist(kind, product);

  // libostree fetches the summary and its signature one after the other, so only its commits are checked here.
  const [stock, store, runtime] = [
    ostreeClient(url, `--gpg-import=${key.shared}`),
    await newRepository(),
    `${products[1]}/stable`,
  ];
  await user.flatpak('remote-add', '--user', `--gpg-import=${key.shared}`, 'origin', url);
  const clients = [
    async () => ({ 'os/testing': await stock.pull('os/testing'), 'os/stable': await stock.pull('os/stable') }),
    async () => {
      await user.flatpak('install', '--user', '--noninteractive', '--no-deps', '--or-update', 'origin', runtime);
      return { [runtime]: (await user.flatpak('info', '--user', '--show-commit', runtime)).trim() };
    },
    async () => {
      const { targets } = await pull(store, url, ['os/testing', 'os/stable'], {
        gpgKey: [key.shared],
        verifySummary: true,
      });
      return { 'os/testing': targets[0].commit, 'os/stable': targets[1].commit };
    },
  ];

  const checkReleases = () => {
    const listed = site.listed();
    expect(listed).toMatchObject(Object.fromEntries(present));
    expect([...absent].filter((ref) => ref in listed)).toEqual([]);
    for (const [ref, commit] of released.splice(0)) {
      let id = listed[ref];
      while (id && id !== commit)
        id = parseCommit(readFileSync(join(site.files, ostreeObjectPath(id, 'commit')))).parent;
      expect(id, `the history of ${ref}`).toBe(commit);
    }
    site.fsckCopy();
  };

  for (let round = 0; round < ROUNDS; round++) {
    checkReleases();
    // A day passes, so that this round's prunes have something to remove.
    ageFiles(site.files, 25);
    let isBusy = true;
    const work = async (_, job) => {
      const roll = dice(`overlap ${SEED} ${round} ${job}`);
      for (const left = [...KINDS]; left.length > 0; ) {
        const [kind] = left.splice(roll(left.length), 1);
        const death = roll(3) === 0 ? { fatal: roll(REQUESTS), isAnswered: roll(2) === 0 } : {};
        if (await actions[kind](products[roll(2)], death)) seen.succeeded.add(kind);
      }
    };
    const working = Promise.all(Array.from({ length: JOBS }, work)).finally(() => {
      isBusy = false;
    });
    const follow = async (client) => {
      for (; isBusy; await sleep(700)) await client();
    };
    await Promise.all([working, ...clients.map(follow)]);
  }

  checkReleases();
  await insist('prune');
  checkReleases();
  for (const client of clients) expect(site.listed()).toMatchObject(await client());
  stock.ostree('fsck');
  expect((await fsck(store)).problems).toEqual([]);
  expect([...seen.succeeded].sort()).toEqual([...KINDS].sort());
  expect(Math.min(seen.kills, seen.prunedCommits)).toBeGreaterThan(0);
});
