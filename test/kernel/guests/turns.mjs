/* cfsctl and cfstore take seeded turns at one repository. It throws at the first thing that is wrong, and prints the turns. */
import { deepEqual, equal, ok } from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { promisify } from 'node:util';
import * as cfstore from '../../../dist/index.js';
import { newDirectory } from './common.mjs';

/** `trees` has what `describe` prints for each commit of `source`. */
const { cfsctl, init, source, trees, describe, seed, rounds } = JSON.parse(readFileSync(process.argv[2], 'utf8'));
const run = async (program, ...args) => (await promisify(execFile)(program, args)).stdout.trim();
const path = newDirectory();
const theirs = (...args) => run(cfsctl, '--repo', path, ...args);
await theirs('init', ...init);
const repository = cfstore.openRepository(path);

const server = createServer(({ url }, response) =>
  existsSync(source + url) ? response.end(readFileSync(source + url)) : response.writeHead(404).end(),
);
await once(server.listen(0, '127.0.0.1'), 'listening');
const url = `http://127.0.0.1:${server.address().port}`;

const turns = [];
let throws = 0;
const pick = (items) =>
  items[createHash('sha256').update(`${seed} ${throws++}`).digest().readUInt32LE() % items.length];
const refs = new Map();
/** The image that cfsctl last named for a commit that has had a ref ever since. */
const theirImages = new Map();
const point = newDirectory();
const held = { point: newDirectory(), commit: null };

async function release() {
  if (held.commit) await run('umount', held.point);
  held.commit = null;
}

const ACTIONS = {
  async pull(isOurs, name, commit = pick(Object.keys(trees))) {
    if (isOurs) await cfstore.pull(repository, url, [commit], { verify: false, as: name, allowDowngrade: true });
    else {
      await theirs('ostree', 'pull', url, commit);
      await theirs('ostree', 'tag', commit, name);
      theirImages.set(commit, await theirs('ostree', 'compute-id', name));
    }
    refs.set(name, commit);
  },
  async tag(isOurs, name, commit = pick([...refs.values()])) {
    await (isOurs ? cfstore.tag(repository, commit, name) : theirs('ostree', 'tag', commit, name));
    refs.set(name, commit);
  },
  async untag(isOurs, _, name = pick([...refs.keys()])) {
    await (isOurs ? cfstore.untag(repository, name) : theirs('ostree', 'untag', name));
    refs.delete(name);
  },
  /** A mount of ours stays through the turns that follow. cfsctl's gc does not spare its own. */
  async mount(isOurs, _, name = pick([...refs.keys()])) {
    if (!isOurs) {
      await theirs('ostree', 'mount', '--fuse', 'no', name, point);
      return run('umount', point);
    }
    await release();
    held.commit = (await cfstore.mount(repository, name, held.point)).commit;
  },
  gc: (isOurs) => (isOurs ? cfstore.gc(repository, { keep: pick([0, 1]) }) : theirs('gc')),
};

async function check() {
  await theirs('fsck');
  deepEqual((await cfstore.fsck(repository)).problems, []);
  deepEqual(new Map((await cfstore.listRefs(repository)).map(({ name, commit }) => [name, commit])), refs);
  for (const [name, commit] of refs) {
    await cfstore.mount(repository, name, point);
    const seen = await run('bash', '-c', describe, point).finally(() => cfstore.unmount(point));
    equal(seen, trees[commit], name);
  }
  if (held.commit) equal(await run('bash', '-c', describe, held.point), trees[held.commit]);
  for (const [commit, image] of theirImages) {
    if ([...refs.values()].includes(commit)) ok(existsSync(`${path}/images/${image}`), `cfsctl's image of ${commit}`);
    else theirImages.delete(commit);
  }
}

try {
  // Every run starts with an image that cfsctl got wrong, and then both collect.
  const opening = [
    ['pull', false],
    ['gc', true],
    ['gc', false],
    ['pull', true],
  ];
  for (let round = 0; round < rounds; round++) {
    const [action, isOurs] = opening[round] ?? [
      refs.size === 0 ? 'pull' : pick(['pull', 'gc', ...Object.keys(ACTIONS)]),
      pick([true, false]),
    ];
    turns.push(`${isOurs ? 'cfstore' : 'cfsctl'} ${action}`);
    await ACTIONS[action](isOurs, pick(['a', 'b', 'os/c']));
    await check();
  }
} finally {
  console.log(JSON.stringify({ sealed: repository.sealed, turns }));
  await release();
  server.close().closeAllConnections();
}
