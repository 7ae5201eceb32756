import bloomFilters from 'bloom-filters';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { encodeWhole } from '../../src/formats/output.js';
import { BloomFilter } from '../../src/formats/repository/bloom-filter.js';
import { ObjectMap } from '../../src/formats/repository/object-map.js';
import { encodeObjectMap, encodeRowMap, mergeObjectMaps } from '../../src/formats/repository/object-map-writer.js';
import { FILE, ObjectTable } from '../../src/formats/repository/object-table.js';
import { mergeFullTiers } from '../../src/store/cache/tiers.js';
import { expectTypedErrors } from '../support/damage.js';
import { dice, noise } from '../support/random.js';

describe('the object map', () => {
  // Few distinct bytes, so that ids collide and share long prefixes.
  const id = fc
    .tuple(fc.constantFrom(0, 7, 255), fc.integer({ min: 1, max: 31 }), fc.nat(2))
    .map(([first, at, byte]) => {
      const bytes = Buffer.alloc(32, first);
      bytes[at] = byte * 127;
      return bytes.toString('hex');
    });
  const contents = (size) => {
    const digest = fc.option(fc.nat().map((seed) => noise(seed, size).toString('hex')));
    const object = fc.record({ data: fc.uint8Array().map((bytes) => Buffer.from(bytes)), digest });
    return fc.array(fc.tuple(id, object), { maxLength: 60, size: 'max' }).map((items) => new Map(items));
  };

  test('has the documented layout', () => {
    const [key, digest] = ['01'.repeat(32), 'dd'.repeat(32)];
    const bytes = encodeObjectMap(new Map([[key, { data: Buffer.from('abc'), digest }]]), 'sha256');
    const word = (at) => Number(bytes.readBigUInt64LE(at));
    expect([0, 1, 2, 255].map((bucket) => word(8 * bucket))).toEqual([2048, 2056, 2144, 4168]);
    expect([word(2048), word(2056), word(2144)]).toEqual([0, 1, 0]);
    expect(bytes.toString('hex', 2064, 2128)).toBe(key + digest);
    expect([word(2128), word(2136)]).toEqual([4176, 3]);
    expect(bytes.toString('latin1', 4176)).toBe('abc\0\0\0\0\0');
  });

  test.each([
    ['sha256', 32],
    ['sha512', 64],
  ])('finds exactly what was put in (%s)', (algorithm, size) => {
    const property = fc.property(contents(size), fc.array(id), (objects, probes) => {
      const map = new ObjectMap(encodeObjectMap(objects, algorithm), algorithm);
      const table = new ObjectTable(algorithm);
      for (const [id, object] of objects) table.put(id, FILE, object);
      expect(encodeWhole(encodeRowMap(table, table.sort(table.rows()))).equals(map.bytes)).toBe(true);
      expect(map.size).toBe(objects.size);
      for (const key of [...objects.keys(), ...probes]) {
        const entry = map.find(Buffer.from(key, 'hex'));
        expect(entry < 0 ? undefined : map.objectOf(entry)).toEqual(objects.get(key));
      }
    });
    fc.assert(property);
  });

  test('merges to the same bytes as writing the union, with the newest winning', () => {
    const property = fc.property(fc.array(contents(32), { maxLength: 7 }), (parts) => {
      const maps = parts.map((part) => new ObjectMap(encodeObjectMap(part, 'sha256'), 'sha256'));
      const union = new Map(parts.toReversed().flatMap((part) => [...part]));
      expect(mergeObjectMaps(maps, 'sha256').equals(encodeObjectMap(union, 'sha256'))).toBe(true);
    });
    fc.assert(property);
  });

  test('gives typed errors when damaged', () => {
    const objects = fc.sample(contents(32), 20).find((sample) => sample.size > 20);
    expectTypedErrors(encodeObjectMap(objects, 'sha256'), (bytes) => {
      const map = new ObjectMap(bytes, 'sha256');
      for (const key of objects.keys()) map.find(Buffer.from(key, 'hex'));
      map.forEachEntry((entry) => map.objectOf(entry));
      mergeObjectMaps([map, map], 'sha256');
    });
  });
});

describe('the Bloom filter', () => {
  const count = 50_000;
  const members = noise('members', 32 * count);
  const full = () => {
    const filter = BloomFilter.create(count);
    for (let at = 0; at < members.length; at += 32) filter.add(members, at);
    return new BloomFilter(Buffer.from(filter.bytes));
  };
  const share = (filter, ids) => {
    let hits = 0;
    for (let at = 0; at < ids.length; at += 32) hits += Number(filter.mayContain(ids, at));
    return hits / (ids.length / 32);
  };

  test('when full, has every member, under 1% false positives, and knows its own rate', () => {
    const filter = full();
    const measured = share(filter, noise('others', 32 * 400_000));
    expect(share(filter, members)).toBe(1);
    expect(measured).toBeLessThan(0.01);
    expect(filter.falsePositiveRate()).toBeCloseTo(measured, 3);
  });

  test('is sized like the bloom-filters package sizes one for 1%', () => {
    const reference = bloomFilters.BloomFilter.create(count, 0.01);
    expect(full().probes).toBe(reference._nbHashes);
    expect(full().bits / reference.size).toBeGreaterThanOrEqual(1);
    expect(full().bits / reference.size).toBeLessThan(1.05);
  });

  test("takes its bits from the id's own words, and counts an id once", () => {
    const filter = BloomFilter.create(8);
    const id = Buffer.from(new Uint32Array([0, 1, 80 + 9, 2, 3, 4, 160 + 79, 5]).buffer);
    filter.add(id);
    filter.add(id);
    expect(filter.bytes.toString('hex', 32)).toBe('1f020000000000000080');
    expect(filter.count).toBe(1);
  });

  test('gives typed errors when damaged', () => {
    expectTypedErrors(BloomFilter.create(8).bytes, (bytes) => new BloomFilter(bytes).mayContain(members));
  });
});

test('tiers keep the maps few, and rewrite each entry only a few times', () => {
  const roll = dice('tiers');
  let maps = [];
  let [total, rewritten] = [0, 0];
  const merge = (parts) => {
    const size = parts.reduce((sum, part) => sum + part.size, 0);
    rewritten += size;
    return { size };
  };
  for (let pull = 0; pull < 3000; pull++) {
    const size = 1 + roll(10 ** (1 + roll(4)));
    total += size;
    maps = mergeFullTiers([{ size }, ...maps], merge);
    expect(maps.length).toBeLessThanOrEqual(3 * Math.max(1, Math.log2(total) / 2 - 3));
  }
  expect(maps.reduce((sum, { size }) => sum + size, 0)).toBe(total);
  expect(rewritten / total).toBeLessThan(Math.log2(total) / 2);
});

test('a tier that does not fit in memory stays as it is, and smaller ones are still merged', () => {
  const sizeOf = (parts) => parts.reduce((sum, { size }) => sum + size, 0);
  const maps = [10, 10, 10, 10, 9000, 9000, 9000, 9000].map((size) => ({ size }));
  const merged = mergeFullTiers(
    maps,
    (parts) => ({ size: sizeOf(parts) }),
    (parts) => sizeOf(parts) < 20_000,
  );
  expect(merged.map(({ size }) => size)).toEqual([40, 9000, 9000, 9000, 9000]);
});
