/* The parts of gc and the cache that are there for large stores. */
import { mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { removeMany } from '../../src/native/remover.js';
import { countHit } from '../../src/store/cache/search-order.js';
import { DigestSet } from '../../src/store/gc/digest-set.js';
import { dice, noise } from '../support/random.js';
import { scratch } from '../support/scratch.js';

test.each([
  ['sha256', 32],
  ['sha512', 64],
])('a DigestSet answers as a Set does, while it grows (%s)', (algorithm, size) => {
  const [ours, plain, roll] = [new DigestSet(algorithm), new Set(), dice(algorithm)];
  // Half are made up, and differ only at the very end.
  const digest = (seed) => (seed % 2 ? noise(seed, size).toString('hex') : seed.toString(16).padStart(2 * size, '0'));
  for (let step = 0; step < 6000; step++) {
    const [added, asked] = [digest(roll(8000)), digest(roll(8000))];
    ours.add(added);
    plain.add(added);
    expect(ours.has(asked)).toBe(plain.has(asked));
  }
  expect([...plain].every((member) => ours.has(member))).toBe(true);
});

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
