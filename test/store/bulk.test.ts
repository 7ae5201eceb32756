/* The parts of gc and the cache that are there for large stores. */
import { mkdirSync, readdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { findPresent } from '../../src/native/presence.js';
import { removeMany } from '../../src/native/remover.js';
import { countHit } from '../../src/store/cache/search-order.js';
import { dice, noise } from '../support/random.js';
import { scratch } from '../support/scratch.js';

test.each([
  ['sha256', 32, 5],
  ['sha256', 32, 300],
  ['sha512', 64, 300],
])(
  'objects are found alike by listing and one by one (%s, %i bytes, %i in a folder)',
  async (algorithm, size, count) => {
    const [root, roll] = [scratch(), dice(count)];
    mkdirSync(join(root, 'ab'));
    // Some differ only at the very end, one is asked for twice, and the last has no folder.
    const digests = Array.from({ length: count }, (_, index) =>
      index % 2 ? `ab${noise(index, size - 1).toString('hex')}` : `ab${index.toString(16).padStart(2 * size - 2, '0')}`,
    );
    const states = digests.map((digest, index) => {
      const path = join(root, 'ab', digest.slice(2));
      const state =
        index === 0 ? 'whole' : ['whole', 'whole', 'short', 'absent', 'folder', 'symlink', 'upper'][roll(7)];
      if (state === 'folder') mkdirSync(path);
      else if (state === 'symlink') symlinkSync(digests[0].slice(2), path);
      else if (state === 'upper') writeFileSync(join(root, 'ab', `${digest.slice(2, -1)}G`), 'data');
      else if (state !== 'absent') writeFileSync(path, state === 'whole' ? 'data' : 'd');
      return state;
    });
    digests.push(digests[0], 'cd'.repeat(size));
    states.push('whole', 'absent');
    const expected = { root, algorithm, sealed: false, digests: Buffer.from(digests.join(''), 'hex') };
    const find = async (sizes) => [...(await findPresent({ ...expected, sizes }))];
    expect(await find(new Float64Array(states.length).fill(4))).toEqual(
      states.map((state) => Number(state === 'whole')),
    );
    expect(await find(null)).toEqual(states.map((state) => Number(state === 'whole' || state === 'short')));
  },
);

test.each([0, 1, 1000])('removing %i files at once reports just the failures', async (count) => {
  const folder = scratch();
  const paths = Array.from({ length: count }, (_, index) => join(folder, String(index)));
  for (const path of paths) writeFileSync(path, '');
  const [absent, directory] = [join(folder, 'absent'), join(folder, 'directory')];
  mkdirSync(directory);
  expect(await removeMany([absent, ...paths, directory])).toMatchObject([
    { code: 'ENOENT', path: absent },
    { code: 'EISDIR', path: directory },
  ]);
  expect(readdirSync(folder)).toEqual(['directory']);
  expect(await removeMany([])).toEqual([]);
});

test('maps are searched in order of their hits, and until then from the newest', () => {
  const [a, b, c] = [...'abc'].map((name) => ({ name, hits: 0 }));
  const maps = [a, b, c];
  const after = (map) => {
    countHit(maps, map);
    return maps.map(({ name }) => name).join('');
  };
  expect([a, c, c, b, b, b].map(after)).toEqual(['abc', 'acb', 'cab', 'cab', 'cba', 'bca']);
});
