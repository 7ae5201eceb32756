/* The corpus, pulled into a store and published again with a signature, and committed from a tarball. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { setUpCorpus } from '../../bench/setup.js';
import { commitTarball, publish, pull } from '../../src/index.js';
import { END, tarDirectory } from '../publish/tar-writer.js';
import { gpgHome } from '../support/gpg.js';
import { MAIN, run } from '../support/run.js';
import { newRepository, scratch } from '../support/scratch.js';
import { serveWithNginx } from '../support/serve.js';

const bench = setUpCorpus();

test('ostree pulls it with GPG checks on, and bags take few requests', { timeout: 3_600_000 }, async () => {
  const [repository, dest, home] = [await newRepository(), scratch(), gpgHome()];
  const key = home.generate('fleet');
  const [signing, publicKey] = [{ gpgSign: [key], gpgHomedir: home.home }, home.exportTo([key])];
  const nginx = await serveWithNginx(dest);
  const peers = ['--disable-static-deltas', '--require-static-deltas'].map((flag) => {
    const path = join(scratch(), 'peer');
    const ostree = (...args) => run(bench.ostree, `--repo=${path}`, ...args);
    ostree('init', '--mode=bare');
    ostree('remote', 'add', `--set=gpgkeypath=${publicKey}`, '--set=gpg-verify-summary=true', 'origin', nginx.url);
    return { ostree, flag };
  });
  const [bagged, loose] = [await newRepository(), await newRepository()];

  const compare = async (label, ref, limit, clients = [bagged, loose]) => {
    const traffic = [];
    for (const [client, bags] of [
      [clients[0], true],
      [clients[1], false],
    ]) {
      nginx.takeLog();
      const [{ image }] = (await pull(client, nginx.url, [ref], { gpgKey: [publicKey], deltas: false, bags })).targets;
      const log = nginx.takeLog();
      traffic.push({ image, requests: log.length, bytes: log.reduce((sum, entry) => sum + entry.bytes, 0) });
    }
    const [withBags, without] = traffic;
    console.log(
      `${label}: ${withBags.requests} requests and ${withBags.bytes} bytes; singly ${without.requests} and ${without.bytes}`,
    );
    expect(withBags.image).toBe(without.image);
    expect(withBags.requests).toBeLessThanOrEqual(limit);
    expect(withBags.bytes).toBeLessThanOrEqual(1.1 * without.bytes);
  };
  const release = async (target, deltas) => {
    const [{ ref, commit }] = (await pull(repository, bench.corpus, [target])).targets;
    await publish(repository, dest, [ref], { ...signing, deltas });
    for (const { ostree, flag } of ref === 'os/base' ? peers : peers.slice(0, 1)) {
      ostree('pull', flag, 'origin', ref);
      expect(ostree('rev-parse', `origin:${ref}`)).toBe(commit);
    }
  };

  await release(`os/base@${bench.commits.v1}`, ['scratch']);
  await compare('cold, v1', 'os/base', 200);
  await release('os/base');
  await compare('v1 to v2', 'os/base', 100);
  await compare('cold, v2', 'os/base', 200, [await newRepository(), await newRepository()]);
  await release('os/devel');
  await compare('os/devel after os/base', 'os/devel', 200);
  for (const { ostree } of peers) ostree('fsck');
});

test("a tarball of os/base commits to ostree's id, in under 200 MiB", { timeout: 600_000 }, async () => {
  const [tarball, peer, peak] = ['base.tar', 'peer', 'peak'].map((name) => join(scratch(), name));
  run(bench.ostree, `--repo=${bench.corpus}`, 'export', `--output=${tarball}`, 'os/base');
  run(bench.ostree, `--repo=${peer}`, 'init', '--mode=bare');
  const flags = ['--branch=os', '--timestamp=@1', '--fsync=false', `--tree=tar=${tarball}`];
  const id = run('env', 'LC_ALL=C.UTF-8', bench.ostree, `--repo=${peer}`, 'commit', ...flags);
  run('zstd', '-q', tarball);
  for (const path of [tarball, `${tarball}.zst`]) {
    const commit = [MAIN, `--repo=${(await newRepository()).path}`, 'commit', path, '--ref=os', '--timestamp=@1'];
    expect(run('/usr/bin/time', '-f', '%M', '-o', peak, process.execPath, ...commit)).toBe(id);
    expect(Number(readFileSync(peak, 'utf8')) / 1024).toBeLessThan(200);
  }
});

test('a tarball that gives one name for ever stops at the limit of entries', { timeout: 1_800_000 }, async () => {
  const thousand = Buffer.concat(Array(1000).fill(tarDirectory('d')));
  async function* entries() {
    for (let count = 0; count <= 10_000; count++) yield thousand;
    yield Buffer.concat([thousand, END]);
  }
  await expect(commitTarball(await newRepository(), entries(), { ref: 'os' })).rejects.toThrow(/10,000,000 entries/);
});
