import fc from 'fast-check';
import { expect, test } from 'vitest';
import { encodeBag, encodeBagList, parseBagIndex, parseBagList, usedBits } from '../../src/formats/bags.js';
import {
  encodeDeltaFilter,
  encodeRouteIndex,
  pairKey,
  parseRouteIndex,
  routeIndexCodec,
} from '../../src/formats/delta/routes.js';
import { decode, encode } from '../../src/formats/gvariant/codecs.js';
import { BloomFilter } from '../../src/formats/repository/bloom-filter.js';
import { mergeRanges } from '../../src/pull/routes/bags/ranges.js';
import { cheapestChains } from '../../src/pull/routes/delta/pricing.js';
import { expectTypedErrors } from '../support/damage.js';
import { noise } from '../support/random.js';

const id = (seed) => noise(seed, 32).toString('hex');
const ids = fc.nat().map(id);

test('with 9,000 pairs the delta filter is at most 13 kB, with at most 1% false positives, also among listed commits', () => {
  const heads = Array.from({ length: 300 }, (_, ref) => id(`head ${ref}`));
  const starts = heads.map((_, ref) => [null, ...Array.from({ length: 29 }, (_unused, n) => id(`start ${ref} ${n}`))]);
  const pairs = heads.flatMap((head, ref) => starts[ref].map((start) => [start, head]));
  const bytes = encodeDeltaFilter(pairs);
  const filter = new BloomFilter(bytes);
  const share = (list) => list.filter(([start, head]) => filter.mayContain(pairKey(start, head))).length / list.length;
  expect([pairs.length, share(pairs)]).toEqual([9000, 1]);
  expect(bytes.length).toBeLessThanOrEqual(13_000);

  const unconnected = heads.flatMap((head, ref) =>
    starts
      .filter((_, other) => other !== ref && other % 25 === 0)
      .flatMap((list) => list.slice(1).map((start) => [start, head])),
  );
  expect(unconnected.length).toBeGreaterThan(100_000);
  expect(share(unconnected)).toBeLessThanOrEqual(0.01);
  expect(share(Array.from({ length: 100_000 }, (_, n) => [id(`stranger ${n}`), heads[n % 300]]))).toBeLessThanOrEqual(
    0.01,
  );
  expect(share(heads.flatMap((a) => heads.map((b) => [a, b])))).toBeLessThanOrEqual(0.01);
});

test('route indexes round-trip, skip an unknown algorithm, and give typed errors when damaged', () => {
  const deltas = fc.array(fc.record({ from: fc.option(ids), to: ids, size: fc.maxSafeNat(), digest: ids }));
  fc.assert(fc.property(deltas, (list) => void expect(parseRouteIndex(encodeRouteIndex(list))).toEqual(list)));

  const bytes = encodeRouteIndex([null, id(1)].map((from) => ({ from, to: id(2), size: 3, digest: id(4) })));
  const raw = decode(routeIndexCodec, bytes);
  expect(raw.deltas[0]).toMatchObject({ from: '0'.repeat(64), algorithm: 'ostree-static-delta' });
  raw.deltas[0].algorithm = 'something-new';
  expect(parseRouteIndex(encode(routeIndexCodec, raw))).toMatchObject([{ from: id(1) }]);
  expectTypedErrors(bytes, parseRouteIndex);
});

test('the cheapest chain is found from each start, cycles and all', () => {
  const edges = [
    ['a', 'b', 1],
    ['b', 'c', 1],
    ['a', 'c', 9],
    ['c', 'a', 1],
    [null, 'a', 1],
    [null, 'c', 20],
    ['x', 'y', 1],
  ];
  const chains = cheapestChains(
    edges.map(([from, to, size]) => ({ from, to, size: size * 10 ** 6 })),
    'c',
  );
  expect([...chains].map(([start, chain]) => `${start}: ${chain.map(({ to }) => to).join('')}`)).toEqual([
    'b: c',
    'a: bc',
    'null: abc',
  ]);
});

test('bags and their lists round-trip, and give typed errors when damaged', () => {
  const objects = fc.array(
    fc.record({
      id: ids,
      bytes: fc.uint8Array({ minLength: 1 }).map((bytes) => Buffer.from(bytes)),
      contentSize: fc.nat(),
    }),
  );
  const property = fc.property(objects, (list) => {
    const bag = encodeBag(list);
    const entries = parseBagIndex(bag, bag.length);
    expect(
      entries.map(({ offset, length, ...rest }) => ({ ...rest, bytes: bag.subarray(offset, offset + length) })),
    ).toEqual(list);
    const listed = [
      {
        id: id(1),
        kind: 'files',
        size: bag.length,
        count: list.length,
        used: usedBits(list.map(({ contentSize }) => contentSize % 2 > 0)),
      },
    ];
    expect(parseBagList(encodeBagList(listed))).toEqual(listed);
  });
  fc.assert(property);

  const bag = encodeBag([1, 2].map((n) => ({ id: id(n), bytes: Buffer.from('abc'), contentSize: 7 })));
  expect(bag.toString('hex', 0, 60)).toBe(
    `${Buffer.from('OSTREBAG').toString('hex')}0000000100000002${id(1)}000000680000000300000007`,
  );
  expectTypedErrors(bag, (bytes) => parseBagIndex(bytes, bag.length));
  expectTypedErrors(
    encodeBagList([{ id: id(1), kind: 'directories', size: 999, count: 9, used: Buffer.from([1, 1]) }]),
    parseBagList,
  );
});

test('merged ranges hold every wanted entry once, and waste little', () => {
  const property = fc.property(
    fc.array(fc.tuple(fc.integer({ min: 1, max: 50_000 }), fc.boolean()), { maxLength: 200, size: 'max' }),
    (items) => {
      let offset = 0;
      const wanted = items.flatMap(([length, isWanted]) => {
        offset += length;
        return isWanted ? { offset: offset - length, length } : [];
      });
      const ranges = mergeRanges(new Map([['bag', wanted]]));
      expect(ranges.flatMap(({ entries }) => entries)).toEqual(wanted);
      for (const { start, end, entries } of ranges)
        expect([start, end]).toEqual([entries[0].offset, entries.at(-1).offset + entries.at(-1).length]);
      const bytes = wanted.reduce((sum, { length }) => sum + length, 0);
      expect(ranges.reduce((sum, { start, end }) => sum + end - start, 0)).toBeLessThanOrEqual(
        1.07 * bytes + 600 * (wanted.length - ranges.length),
      );
    },
  );
  fc.assert(property);
});
