/* One of several processes that share a repository. It races on the ref `shared`, and has a model of its own two. */
import assert from 'node:assert/strict';
import { hash } from 'node:crypto';
import { existsSync } from 'node:fs';
import * as cfstore from '../../dist/index.js';

const [path, source, id, seed, ...commits] = process.argv.slice(2);
const repository = cfstore.openRepository(path);
let throws = 0;
const pick = (list) => list[hash('sha256', `${seed} ${id} ${throws++}`, 'buffer').readUInt32LE() % list.length];
const options = { allowDowngrade: true, onEvent: ({ type, message }) => assert.notEqual(type, 'warning', message) };
/** For each own ref: its commit, and the one it had before, which any gc must keep. */
const model = new Map();
const move = (name, commit) => {
  const known = model.get(name);
  if (known?.commit !== commit) model.set(name, { commit, earlier: known?.commit });
};
const unlessGone = (promise) => promise.catch((error) => assert.equal(error.code, 'NOT_FOUND', error.message));

const steps = {
  async pull(name) {
    const commit = pick(commits);
    await cfstore.pull(repository, source, [`os@${commit}`], { ...options, as: name });
    move(name, commit);
  },
  pullShared: () => cfstore.pull(repository, source, [`os@${pick(commits)}`], { ...options, as: 'shared' }),
  async tag(name) {
    const ref = await unlessGone(cfstore.tag(repository, 'shared', name, options));
    if (ref) move(name, ref.commit);
  },
  async rollback(name) {
    const earlier = model.get(name)?.earlier;
    if (!earlier) return;
    assert.equal((await cfstore.rollback(repository, name, options)).commit, earlier);
    model.set(name, { commit: earlier });
  },
  rollbackShared: () => unlessGone(cfstore.rollback(repository, 'shared', options)),
  async untag(name) {
    if (model.delete(name)) await cfstore.untag(repository, name, options);
  },
  gc: () => cfstore.gc(repository, options),
  compact: () => cfstore.compactCache(repository, options),
};

const used = new Set();
for (let round = 0; round < 60; round++) {
  const step = pick([...Object.keys(steps), 'pull', 'pull', 'pullShared', 'gc']);
  used.add(step);
  await steps[step](pick([`${id}-a`, `${id}-b`]));
  for (const [name, { commit }] of model) {
    const image = await cfstore.getImage(repository, name);
    assert.equal(image.commit, commit);
    for (const line of cfstore.dumpImage(image.bytes)) {
      const payload = line.split(' ')[8];
      assert.ok(payload === '-' || existsSync(`${path}/objects/${payload}`), `${name} lacks ${payload} after ${step}`);
    }
  }
}
console.log(JSON.stringify({ used: [...used], refs: [...model].map(([name, { commit }]) => ({ name, commit })) }));
