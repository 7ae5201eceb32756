/* A published commit behind a server, and a machine that mounts it on demand. */
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { ifPossible } from '../../src/errors.js';
import { indexPath, packIndex, unpackIndex } from '../../src/formats/on-demand-index.js';
import { addRemote, listFiles, mount, status } from '../../src/index.js';
import { ed25519Key } from '../support/ed25519.js';
import { mountPoint } from '../support/mounts.js';
import { needs } from '../support/needs.js';
import { writeTree } from '../support/ostree.js';
import { publisher } from '../support/publisher.js';
import { noise } from '../support/random.js';
import { start, until } from '../support/run.js';
import { newRepository } from '../support/scratch.js';
import { listening, serve } from '../support/serve.js';

export const SOURCE = 'origin:os';

export function needsOnDemand(context, ...more) {
  needs(context, 'root', 'mount', 'findmnt', ...more);
}

/** `f/0` and so on, each with content of its own. */
export function numberedFiles(count, size = 3000, seed = 'file') {
  return Object.fromEntries(
    Array.from({ length: count }, (_, index) => [`f/${index}`, noise(`${seed} ${index}`, size + index)]),
  );
}

/** `os`, signed and served. */
export async function site(files, options = {}) {
  const [home, key] = [await publisher(), ed25519Key()];
  const release = (next, more = {}) => home.release('os', next, { ed25519Sign: [key.secret], ...options, ...more });
  const { commit, image } = await release(files);
  const idOf = async (path) => [...(await listFiles(home.repository, 'os', { path })).entries][0].checksum;
  /** Where a file of the latest commit is served. */
  const objectOf = async (path) => (await idOf(path)).replace(/^(..)(.*)/, 'objects/$1/$2.filez');
  return { ...home, key, release, commit, image, objectOf, server: await serve(home.dest) };
}

/** The processes that serve a mount. */
export function serversOf(target) {
  const isServer = (pid) =>
    ifPossible(() => readFileSync(`/proc/${pid}/cmdline`, 'utf8'))?.endsWith(`serve-on-demand\0${target}\0`);
  return readdirSync('/proc')
    .filter((pid) => /^\d+$/.test(pid) && isServer(pid))
    .map(Number);
}

export async function killServers(target, signal = 'SIGKILL') {
  const pids = serversOf(target);
  for (const pid of pids) ifPossible(() => process.kill(pid, signal));
  // Its command line goes before its descriptors do, and those go with its last thread.
  const hasEnded = (pid) => (ifPossible(() => readdirSync(`/proc/${pid}/task`)) ?? []).length <= 1;
  await until(() => pids.every(hasEnded));
}

/** Files are read by other processes, since this one is the web server that they wait for. */
export async function machine({ server, key }, { repository = null, trust = { ed25519Key: [key.base64] } } = {}) {
  repository ??= await newRepository();
  await addRemote(repository, 'origin', server.url, trust);
  const target = mountPoint();
  onTestFinished(() => killServers(target));
  const { options, warnings, notices } = listening();
  const startReading = (path) => start('base64', ['-w0', join(target, path)], { env: { LC_ALL: 'C' } });
  return {
    repository,
    target,
    warnings,
    notices,
    startReading,
    mount: (more = {}, source = SOURCE) =>
      mount(repository, source, target, { onDemand: true, onEvent: options.onEvent, ...more }),
    /** The content, or else the error's text. */
    async read(path) {
      const { status, stdout, stderr } = await startReading(path).done;
      return status === 0 ? Buffer.from(stdout, 'base64') : stderr.trim().split(': ').at(-1);
    },
    pending: async () => (await status(repository)).onDemand[0],
    serverEnded: () => until(() => serversOf(target).length === 0),
  };
}

/** Serves an index with other bytes in its content. It is not signed again. */
export function editIndex({ dest, commit }, edit) {
  const content = Buffer.from(unpackIndex(readFileSync(join(dest, indexPath(commit)))));
  edit(content);
  writeTree({ [indexPath(commit)]: packIndex(content) }, dest);
}

/** Drops every request that `matches`, as a network that is down. */
export function cutOff(server, matches = () => true) {
  server.intercept = (path, request) => matches(path) && Boolean(request.socket.destroy());
}
