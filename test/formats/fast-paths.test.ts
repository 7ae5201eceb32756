/* Each tuned routine against a plain one that does the same. */
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { CfstoreError } from '../../src/errors.js';
import { parseDump } from '../../src/formats/erofs/dump.js';
import { Output } from '../../src/formats/erofs/output.js';
import { readImage } from '../../src/formats/erofs/reader.js';
import { createNode } from '../../src/formats/erofs/tree.js';
import { writeImage } from '../../src/formats/erofs/writer.js';
import { gunzip } from '../../src/formats/gzip.js';
import { BloomFilter } from '../../src/formats/repository/bloom-filter.js';
import {
  encodeCommitTable,
  parseCommitTable,
  parseTableWithoutFiles,
} from '../../src/formats/repository/commit-table.js';
import { encodeObjectMap, mergeObjectMaps, ObjectMap } from '../../src/formats/repository/object-map.js';
import { RANKS, sortByRank, sortKey } from '../../src/formats/repository/rank-sort.js';
import { inlineBody, inlineContent } from '../../src/formats/repository/splitstream.js';
import { damagedCopies } from '../support/damage.js';
import { noise } from '../support/random.js';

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

  test('writes text and hex as Buffer does', () => {
    const bytes = Buffer.from(Array.from({ length: 256 }, (_, byte) => byte));
    const output = new Output(768);
    output.text(0, bytes.toString('latin1'));
    output.hex(256, bytes.toString('hex'));
    output.hex(512, bytes.toString('hex').toUpperCase());
    expect(output.bytes).toEqual(Buffer.concat([bytes, bytes, bytes]));
  });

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

test('a table without its files is the whole table less those, and is refused alike', () => {
  const objects = new Map(
    Array.from({ length: 12 }, (_, index) => [
      hex(index),
      { data: noise(index, index), digest: index > 8 ? hex(-index) : null },
    ]),
  );
  const files = new Map([...objects].slice(5));
  const stream = { ...encodeCommitTable({ commit: hex(0), objects }), namedRefs: new Map() };
  const table = inlineContent(stream);
  const check = (bytes) => {
    const changed = { ...stream, ...inlineBody(bytes) };
    const expected = outcome(() => {
      const { commit, objects: all } = parseCommitTable(changed);
      const kept = [...all].filter(([id, { digest }]) => id === commit || !(digest || files.has(id)));
      return [commit, kept.map(([id, { data }]) => [id, data])];
    });
    const actual = outcome(() => {
      const { commit, objects: kept } = parseTableWithoutFiles(changed, mapOf(files));
      return [commit, [...kept].map(([id, { data }]) => [id, data])];
    });
    expect(actual).toEqual(expected);
  };
  check(table);
  fc.assert(fc.property(damagedCopies(table, fc.integer({ min: 1020, max: table.length - 1 })), check), {
    numRuns: 300,
  });
});
