/* Each tuned routine against a plain one that does the same. */
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { CfstoreError } from '../../src/errors.js';
import { IdSet, ValueSet } from '../../src/formats/byte-sets.js';
import { byName, viewOf } from '../../src/formats/bytes.js';
import { parseDump } from '../../src/formats/erofs/dump.js';
import { readImage } from '../../src/formats/erofs/reader.js';
import { createNode } from '../../src/formats/erofs/tree.js';
import { writeImage } from '../../src/formats/erofs/writer.js';
import { decode, encode } from '../../src/formats/gvariant/codecs.js';
import { gunzip } from '../../src/formats/gzip.js';
import { checkNames } from '../../src/formats/inode.js';
import { dirtreeCodec } from '../../src/formats/ostree/directory.js';
import { encodeWhole, Output } from '../../src/formats/output.js';
import { BloomFilter } from '../../src/formats/repository/bloom-filter.js';
import { ObjectMap } from '../../src/formats/repository/object-map.js';
import { encodeObjectMap, mergeObjectMaps } from '../../src/formats/repository/object-map-writer.js';
import { RANKS, sortByRank, sortKey } from '../../src/formats/repository/rank-sort.js';
import { damagedCopies } from '../support/damage.js';
import { readDirtree } from '../support/inspect.js';
import { dice, noise } from '../support/random.js';

const ROOT = '/ 0 40755 2 0 0 0 0.0 - - -\n';
const hex = (seed, size = 32) => noise(seed, size).toString('hex');
const mapOf = (objects) => new ObjectMap(encodeObjectMap(objects, 'sha256'), 'sha256');

function outcome(attempt) {
  try {
    return attempt();
  } catch (error) {
    if (!(error instanceof CfstoreError)) throw error;
    return error.message;
  }
}

describe('dumps', () => {
  const parse = (text) => outcome(() => parseDump(Buffer.from(text, 'latin1')));
  const mostly = (usual, ...rare) =>
    fc.oneof({ weight: 25, arbitrary: fc.constantFrom(...usual) }, { weight: 1, arbitrary: fc.constantFrom(...rare) });
  const fields = fc.tuple(
    mostly(['0', '5', '999999999999999'], '9007199254740993', '-1'),
    mostly(['100644', '120777', '40755'], '100648', '644'),
    mostly(['1 0 0 0 0.0', '2 3 4 5 6.7'], '1 4294967296 0 0 0.0', '1 0 0 0 9223372036854775808.0'),
    mostly(['ab/c', '\xff', 'x'.repeat(4095)], '-', 'x'.repeat(4096)),
    fc.constant('-'),
    mostly(['-', hex(1), hex(1, 64)], 'ab', hex(1).toUpperCase()),
  );

  test('a simple line gives the node or the error that it would with doubled spaces', () => {
    const property = fc.property(fc.array(fields, { maxLength: 12 }), (lines) => {
      const text = ROOT + lines.map((line, index) => `/f${index} ${line.join(' ')}\n`).join('');
      expect(parse(text)).toEqual(parse(text.replaceAll(' ', '  ')));
    });
    fc.assert(property, { numRuns: 400 });
  });

  test('a name is refused exactly when it is listed twice, in any order', () => {
    const property = fc.property(fc.array(fc.constantFrom(...'abcdefgh'), { maxLength: 6 }), (names) => {
      const result = parse(ROOT + names.map((name) => `/${name} 0 100644 1 0 0 0 0.0 - - -\n`).join(''));
      const twice = names.findIndex((name, index) => names.indexOf(name) < index);
      if (twice < 0) expect(result.entries.map(({ name }) => name)).toEqual(names);
      else expect(result).toBe(`line ${twice + 2}: "/${names[twice]}" is listed twice`);
    });
    fc.assert(property);
  });

  test.each(['\n', '\r'])('no line is lost or miscounted in a long dump (%j)', (newline) => {
    const lines = Array.from({ length: 4000 }, (_, index) => `/${index} 9 100644 1 0 0 0 0.0 ${'p'.repeat(400)} - -`);
    const text = [ROOT.trim(), ...lines].join(newline);
    expect(parse(text).entries.length).toBe(4000);
    expect(parse(`${text}${newline}/bad`)).toMatch(/^line 4002: /);
    expect(parse(`${text}${newline}/${'x'.repeat(10 * 2 ** 20)}`)).toMatch(/^line 4002: it is larger than/);
  });
});

describe('gzip', () => {
  const content = noise('gzip', 100_000);
  const packed = gzipSync(content);

  test('stops at the limit, whatever size the trailer claims', () => {
    expect(gunzip(packed, content.length).equals(content)).toBe(true);
    expect(() => gunzip(packed, content.length - 1)).toThrow(/larger than the limit/);
    expect(() => gunzip(Buffer.concat([packed, gzipSync('')]), content.length - 1)).toThrow(/larger than the limit/);
  });

  test.each([
    ['nothing', Buffer.alloc(0)],
    ['a missing trailer', packed.subarray(0, -8)],
    ['zeros after a member', Buffer.concat([packed, Buffer.alloc(9)])],
    ['a second member with a damaged magic', Buffer.concat([packed, Buffer.from([0]), packed.subarray(1)])],
  ])('refuses %s', (_, bytes) => {
    expect(() => gunzip(bytes, 2 ** 20)).toThrow(CfstoreError);
  });
});

describe('the image writer', () => {
  const node = (mode, more) => ({ ...createNode({ uid: 0, gid: 0, mode, xattrs: [] }), ...more });
  const rootOf = (...files) =>
    node(0o40755, { entries: files.map((file, index) => ({ name: `f${index}`, node: file, hardlink: false })) });

  test('keeps every xattr when more are shared than an inode can list', () => {
    const xattrs = Array.from({ length: 150 }, (_, index) => ({ name: `user.${index + 100}`, value: 'v' }));
    const file = () => node(0o100644, { xattrs, size: 9, payload: 'ab/c', digest: hex(2, 64) });
    const [, first] = readImage(writeImage(rootOf(file(), file()), 1));
    expect(first.node).toMatchObject({ payload: 'ab/c', digest: hex(2, 64) });
    expect(new Set(first.node.xattrs)).toEqual(new Set(xattrs));
  });

  test.each([{ uid: -1 }, { gid: 2 ** 32 }, { nlink: 2 ** 32 }, { size: -1 }, { seconds: 2n ** 63n }])(
    'refuses a number that its field cannot hold (%#)',
    (field) => expect(() => writeImage(rootOf(node(0o100644, field)), 1)).toThrow(CfstoreError),
  );
});

test('sorting by rank is sorting, with the first of equals kept', () => {
  const item = fc.tuple(fc.constantFrom(0, 1, 77, RANKS - 1), fc.nat(3));
  const property = fc.property(fc.array(item, { maxLength: 30 }), (items) => {
    const compare = (a, b) => items[a][0] - items[b][0] || items[a][1] - items[b][1];
    const firsts = [...items.keys()].filter((a) => items.findIndex((_, b) => compare(a, b) === 0) === a);
    const keys = Float64Array.from(items, ([rank], index) => sortKey(rank, index));
    expect([...sortByRank(keys, compare)]).toEqual(firsts.sort(compare));
  });
  fc.assert(property);
});

test.each([
  ['uniform', (index) => `07${hex(index, 31)}`],
  ['crowded at one end', (index) => `07ffff${hex(index, 29)}`],
  ['alike in their first bytes', (index) => `07800000${hex(index, 28)}`],
])('a full bucket of ids that are %s is searched and merged like a Map', (_, idOf) => {
  const items = Array.from({ length: 3000 }, (_, index) => [
    idOf(index),
    { data: noise(index, index % 300), digest: null },
  ]);
  const map = mapOf(new Map(items.slice(0, 2000)));
  const found = items.map(([id]) => map.find(Buffer.from(`0000${id}`, 'hex'), 2));
  expect(found.map((entry) => entry >= 0 && map.idOf(entry))).toEqual(items.map(([id], index) => index < 2000 && id));
  const merged = mergeObjectMaps([map, mapOf(new Map(items.slice(1000)))], 'sha256');
  expect(merged.equals(mapOf(new Map(items)).bytes)).toBe(true);
});

test("a filter's bits are each word of an id modulo their number", () => {
  const [ids, filter] = [noise('ids', 40 * 500), BloomFilter.create(1001)];
  filter.addEach(ids, 8, 500, 40);
  const expected = Buffer.alloc(filter.bits / 8);
  for (let at = 8; at < ids.length; at += 40) {
    for (let probe = 0; probe < filter.probes; probe++) {
      const bit = ids.readUInt32LE(at + 4 * probe) % filter.bits;
      expected[bit >> 3] |= 1 << (bit % 8);
    }
  }
  expect(filter.bytes.subarray(32)).toEqual(expected);
  expect(filter.count).toBe(500);
});

test('an output gives the same bytes in chunks of any size, with zeros where nothing was written', () => {
  const stretch = fc.record({ gap: fc.constantFrom(0, 3, 200_000), size: fc.constantFrom(0, 1, 70_000, 1_300_000) });
  const property = fc.property(fc.array(stretch, { maxLength: 12 }), (stretches) => {
    const parts = stretches.flatMap(({ gap, size }, index) => [Buffer.alloc(gap), Buffer.alloc(size, index + 1)]);
    const expected = Buffer.concat(parts);
    const output = new Output(expected.length);
    let offset = 0;
    function* chunks() {
      yield* output.each(stretches.length, (index) => {
        const { gap, size } = stretches[index];
        const at = output.reserve(offset + gap, size);
        output.bytes.fill(index + 1, at, at + size);
        offset += gap + size;
      });
      yield* output.flush();
    }
    expect(encodeWhole({ size: expected.length, chunks: chunks() }).equals(expected)).toBe(true);
  });
  fc.assert(property, { numRuns: 30 });
});

test.each([32, 64])('an IdSet numbers ids of %i bytes as a Map would, while it grows', (size) => {
  const roll = dice(size);
  // Half are made up, and differ only at the very end.
  const idOf = (seed) => (seed % 2 ? hex(seed, size) : seed.toString(16).padStart(2 * size, '0'));
  const first = [9001, 9002, 9003].map(idOf);
  const unaligned = Buffer.from(`00${first.join('')}`, 'hex').subarray(1);
  const [ours, plain] = [new IdSet(size, unaligned), new Map(first.map((id, index) => [id, index]))];
  for (let step = 0; step < 6000; step++) {
    const [added, asked] = [idOf(roll(9004)), idOf(roll(9004))];
    if (!plain.has(added)) plain.set(added, plain.size);
    expect(step % 2 ? ours.addHex(added) : ours.add(viewOf(Buffer.from(`00${added}`, 'hex')), 1)).toBe(
      plain.get(added),
    );
    expect(ours.findHex(asked)).toBe(plain.get(asked) ?? -1);
  }
  expect(ours.pack(Int32Array.from(plain.values())).toString('hex')).toBe([...plain.keys()].join(''));
  expect([`${first[0]}00`, first[0].slice(2), `${first[0].slice(2)}zz`].some((text) => ours.hasHex(text))).toBe(false);
});

test('a ValueSet tells apart values that differ only in length', () => {
  const value = fc.array(fc.constantFrom('\0', 'a'), { maxLength: 9 }).map((characters) => characters.join(''));
  const property = fc.property(fc.array(value, { maxLength: 200, size: 'max' }), (values) => {
    const [ours, distinct] = [new ValueSet(), [...new Set(values)]];
    expect(values.map((text) => ours.addText(text, 'latin1'))).toEqual(values.map((text) => distinct.indexOf(text)));
    expect(distinct.map((_, member) => ours.textOf(member, 'latin1'))).toEqual(distinct);
  });
  fc.assert(property);
});

describe('the dirtree cursor reads and refuses what the general GVariant codec does', () => {
  const plainly = (bytes) => {
    const { files, directories } = decode(dirtreeCodec, bytes);
    const entries = [...files, ...directories].sort(byName);
    checkNames(entries);
    return entries;
  };
  const verdict = (read, bytes) => {
    const result = outcome(() => read(bytes));
    return typeof result === 'string' ? 'refused' : result;
  };
  const check = (bytes) => {
    expect(verdict(readDirtree, bytes)).toEqual(verdict(plainly, bytes));
  };
  const name = fc.oneof(
    {
      weight: 30,
      arbitrary: fc
        .tuple(fc.constantFrom('', '.', '\xc3\xa9', 'n'.repeat(220)), fc.nat(999))
        .map((parts) => parts.join('')),
    },
    { weight: 1, arbitrary: fc.constantFrom('', '.', '..', 'a/b', '\xff', 'n'.repeat(256), '1') },
  );
  const dirtree = (files, directories) =>
    encode(dirtreeCodec, {
      files: files.map((text) => ({ name: text, file: hex(text) })),
      directories: directories.map((text) => ({ name: text, tree: hex(text), meta: hex(1) })),
    });

  test('in any order', () => {
    fc.assert(
      fc.property(fc.array(name), fc.array(name), (...lists) => check(dirtree(...lists))),
      { numRuns: 300 },
    );
  });

  test('with offsets of each width', () => {
    const names = (count) => Array.from({ length: count }, (_, index) => `f${index}`);
    for (const count of [0, 1, 6, 7, 8, 1600, 1700])
      expect(readDirtree(dirtree(names(count), ['d'])).length).toBe(count + 1);
  });

  test.each([
    [['a', 'b'], ['c']],
    [
      ['a', 'n'.repeat(230)],
      ['b', 'c'],
    ],
  ])('when damaged (%#)', (files, directories) => {
    fc.assert(fc.property(damagedCopies(dirtree(files, directories)), check), { numRuns: 1500 });
  });
});
