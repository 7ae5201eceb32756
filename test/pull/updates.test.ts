/* An update starts from the table of the commit before it, and must end where a cold pull does. */
import { readFileSync, rmSync, truncateSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { encodeSplitstream } from '../../src/formats/repository/splitstream.js';
import { cacheLookup, cacheStats, computeVerityDigest, fsck, listRefs, pull } from '../../src/index.js';
import { commitStreamDigest, loadCommit, readCommitStream } from '../../src/store/commits.js';
import { Forge, someFiles } from '../support/forge.js';
import { objectFile } from '../support/inspect.js';
import { objectsOf, plainCommitStream, plainObjectMap } from '../support/plain-commit.js';
import { RandomTree } from '../support/random-commits.js';
import { newRepository } from '../support/scratch.js';
import { requested, serve } from '../support/serve.js';

const SEED = process.env.SEED ?? 'updates';

/** The digests that cover all of a stored commit's bytes. */
function digestsOf(repository, commit) {
  const { namedRefs } = readCommitStream(repository, commit);
  return { stream: commitStreamDigest(repository, commit), ...Object.fromEntries(namedRefs) };
}

test.each([
  ['sha256', 0],
  ['sha256', 1],
  ['sha256', 2],
  ['sha512', 3],
])(
  'random edits give the same stream, map and image by update as by a cold pull (%s, %i)',
  async (algorithm, round) => {
    const [tree, forge, updated] = [
      new RandomTree(`${SEED} ${round}`),
      new Forge(),
      await newRepository({ algorithm }),
    ];
    let [commit, reused] = [null, 0];
    for (let version = 1n; version <= 8n; version++, tree.edit()) {
      commit = tree.commitTo(forge, 'os', { parent: commit, timestamp: version });
      const cold = await newRepository({ algorithm });
      const [[byUpdate], [byColdPull]] = [
        (await pull(updated, forge.path, ['os'])).targets,
        (await pull(cold, forge.path, ['os'])).targets,
      ];
      expect(digestsOf(updated, commit)).toEqual(digestsOf(cold, commit));
      expect(byUpdate.fetched.files + byUpdate.reused.files).toBe(byColdPull.fetched.files);
      reused += byUpdate.reused.files;

      const stored = loadCommit(updated, commit);
      const objects = objectsOf(stored);
      const files = new Map(
        [...stored.contents().files].map((row) => [stored.table.idOf(row), stored.table.objectOf(row)]),
      );
      const { namedRefs } = readCommitStream(updated, commit);
      const bytesOf = (digest) => readFileSync(objectFile(updated, digest));
      const plainStream = encodeSplitstream({ ...plainCommitStream(commit, objects), namedRefs }, algorithm);
      expect(bytesOf(commitStreamDigest(updated, commit)).equals(plainStream)).toBe(true);
      const plainMap = plainObjectMap(files, algorithm === 'sha256' ? 32 : 64);
      expect(bytesOf(namedRefs.get('ostree.object-map')).equals(plainMap)).toBe(true);
      for (const id of [...objects.keys()].filter((id) => id !== commit && id < '2'))
        expect(await cacheLookup(updated, id)).not.toBeNull();
    }
    expect(reused).toBeGreaterThan(0);
    expect((await fsck(updated)).problems).toEqual([]);
  },
);

describe('a small update', () => {
  const files = someFiles('f', 40);

  async function beforeUpdate() {
    const [forge, repository] = [new Forge(), await newRepository()];
    const server = await serve(forge.path);
    const update = async () => (await pull(repository, server.url, ['os'], { verify: false })).targets[0];
    forge.commit('os', { usr: files, etc: { version: '1' } });
    await update();
    forge.commit('os', { usr: files, etc: { version: '2' } }, { timestamp: 2n });
    requested(server);
    return { repository, server, update };
  }

  test('asks for what changed, and adds only that to the cache', async () => {
    const { repository, server, update } = await beforeUpdate();
    expect(await update()).toMatchObject({ fetched: { files: 1 }, reused: { files: 40 } });
    expect(requested(server, /\.(dirtree|dirmeta|filez)$/).length).toBe(3);
    expect((await cacheStats(repository)).maps.map(({ kind, entries }) => [kind, entries])).toEqual([
      ['files', 1],
      ['files', 41],
      ['directories', 2],
      ['directories', 4],
    ]);
  });

  test.each([
    ['gone', (path) => rmSync(path)],
    ['cut short', (path) => truncateSync(path, 9)],
  ])('fetches a file again that is %s, though its directory has not changed', async (_, harm) => {
    const { repository, update } = await beforeUpdate();
    harm(objectFile(repository, computeVerityDigest(files.f7)));
    expect(await update()).toMatchObject({ fetched: { files: 2 }, reused: { files: 39 } });
    expect((await fsck(repository)).problems).toEqual([]);
  });

  test('does without an earlier commit whose stream is gone', async () => {
    const { repository, update } = await beforeUpdate();
    const [{ commit }] = await listRefs(repository);
    rmSync(objectFile(repository, commitStreamDigest(repository, commit)));
    expect(await update()).toMatchObject({ fetched: { files: 1 }, reused: { files: 40 } });
  });
});

test.each(['dirtree', 'dirmeta', 'commit'])('a stored %s is never taken for a file', async (type) => {
  const [forge, repository] = [new Forge(), await newRepository()];
  const dirtree = forge.tree({ a: 'a' });
  const commit = forge.commit('os', dirtree);
  await pull(repository, forge.path, ['os']);
  const id = { dirtree, dirmeta: forge.meta, commit }[type];
  forge.commit('os', forge.dirtree([['impostor', id]]), { timestamp: 2n });
  await expect(pull(repository, forge.path, ['os'])).rejects.toThrow(/cannot fetch \/(impostor)? /);
});
