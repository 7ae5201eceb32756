/* A repository in a real bucket, jobs that start with nothing, and real clients. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { parseSummary } from '../../src/formats/ostree/summary.js';
import { commitDirectory, publish } from '../../src/index.js';
import { gpgHome } from '../support/gpg.js';
import { needs } from '../support/needs.js';
import { ostreeRepository, writeTree } from '../support/ostree.js';
import { S3_SERVER } from '../support/peers.js';
import { run, start } from '../support/run.js';
import { s3Variables, startS3, startS3Relay } from '../support/s3.js';
import { newRepository, scratch } from '../support/scratch.js';
import { setEnv } from '../support/serve.js';

/** This process, and those that it starts, reach the bucket through `relay`. Clients read `url`. */
export async function bucketSite(context, prefix = 'repo') {
  needs(context, S3_SERVER, 'ostree');
  const data = scratch();
  const server = await startS3(data);
  onTestFinished(server.close);
  const newRelay = async () => {
    const relay = await startS3Relay(server.url);
    onTestFinished(relay.close);
    return relay;
  };
  const [relay, dest, files] = [await newRelay(), `s3://fleet/${prefix}`, join(data, 'fleet', prefix)];
  // A job that is killed leaves its scratch folder behind.
  setEnv({ ...s3Variables(relay.url), TMPDIR: scratch() });

  let timestamp = 1000;
  /** A commit that is a second later than the last, by default in a new store. */
  const job = async (ref, tree, options, store) => {
    const repository = store ?? (await newRepository());
    const directory = typeof tree === 'string' ? tree : writeTree(tree);
    return {
      repository,
      ...(await commitDirectory(repository, directory, { ref, timestamp: timestamp++, ...options })),
    };
  };
  const release = async (ref, tree, options, commitOptions) => {
    const made = await job(ref, tree, commitOptions);
    relay.log.length = 0;
    return { ...made, published: await publish(made.repository, dest, [ref], options) };
  };
  const listed = () =>
    Object.fromEntries(
      parseSummary(readFileSync(join(files, 'summary'))).refs.map(({ name, head }) => [name, head.commit]),
    );
  /** Real `ostree` on a copy, which like any download of a bucket lacks the empty folders. */
  const fsckCopy = () => {
    const copy = join(scratch(), 'copy');
    run('cp', '-r', files, copy);
    run('mkdir', '-p', ...['tmp', 'state', 'refs/mirrors', 'refs/remotes'].map((folder) => join(copy, folder)));
    run('ostree', `--repo=${copy}`, 'fsck');
    return copy;
  };
  return {
    server,
    relay,
    newRelay,
    dest,
    files,
    url: `${server.url}/fleet/${encodeURIComponent(prefix)}`,
    job,
    release,
    listed,
    fsckCopy,
  };
}

/** Real `ostree` with a remote. `pull` gives the commit that it then has. */
export function ostreeClient(url, ...flags) {
  const { path, ostree } = ostreeRepository('bare-user');
  ostree('remote', 'add', ...(flags.length > 0 ? flags : ['--no-gpg-verify']), 'origin', url);
  const pull = async (ref, ...more) => {
    const { status, stderr } = await start('ostree', [`--repo=${path}`, 'pull', ...more, 'origin', ref]).done;
    expect(status, stderr).toBe(0);
    return readFileSync(join(path, 'refs/remotes/origin', ref), 'utf8').trim();
  };
  return { ostree, pull };
}

/** A GPG key as a job gets it, and the flags with which `ostree` demands its signature on commits and on the summary. */
export function fleetKey(context) {
  needs(context, 'gpg');
  const home = gpgHome();
  const key = home.generate('fleet');
  const [shared, secret] = [home.exportTo([key]), home.gpg(['--armor', '--export-secret-keys', key]).toString()];
  return { shared, secret, flags: [`--gpg-import=${shared}`, '--set=gpg-verify-summary=true'] };
}
