import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { bspatch } from '../../src/formats/delta/bspatch.js';
import { deltaDirectory, deltaIndexPath, listedDeltas, parseDeltaDirectory } from '../../src/formats/delta/names.js';
import { interpretPart } from '../../src/formats/delta/part.js';
import { parseSuperblock, superblockCodec } from '../../src/formats/delta/superblock.js';
import { xzDictionarySize, xzUnpackedSize } from '../../src/formats/delta/xz.js';
import * as gv from '../../src/formats/gvariant/codecs.js';
import { expectTypedErrors } from '../support/damage.js';
import { partBody } from '../support/forge-delta.js';
import { needs } from '../support/needs.js';
import { SIGNED_VERSIONS, unpackSigned } from '../support/signed.js';

const [from, to] = SIGNED_VERSIONS.map(({ commit }) => commit);
const buffers = (maxLength) => fc.uint8Array({ maxLength, size: 'max' }).map((bytes) => Buffer.from(bytes));

test('names are those that libostree uses', () => {
  expect(deltaDirectory({ from, to })).toBe(
    'deltas/wx/mO9KgAvMkiEncUp5ZfCswGuZx8fo4OoGK8awyPENI-+zUoMl9Xm02Za44hF8xHL9X_gx2OoYudXQTj7y5XTdU',
  );
  for (const name of [
    { from, to },
    { from: null, to },
  ])
    expect(parseDeltaDirectory(deltaDirectory(name).slice(7).replace('/', ''))).toEqual(name);
  const index = readFileSync(join(unpackSigned(), 'repo', deltaIndexPath(to)));
  expect(listedDeltas(gv.decode(gv.dictionary, index))).toMatchObject([{ from, to }]);
  expectTypedErrors(index, (bytes) => listedDeltas(gv.decode(gv.dictionary, bytes)));
});

test('superblocks are read in either byte order, stated or not, and damage gives typed errors', () => {
  const read = (name) => readFileSync(join(unpackSigned(), 'offline', name));
  for (const [name, bigEndian] of [
    ['1-to-2.big-endian.delta', true],
    ['1-to-2.signed.delta', false],
  ]) {
    const superblock = parseSuperblock(read(name));
    expect(superblock).toMatchObject({ from, to, bigEndian, parts: [{ size: superblock.parts[0].inline.length }] });
    const raw = gv.decode(superblockCodec, superblock.signed?.bytes ?? read(name));
    const unstated = gv.encode(superblockCodec, {
      ...raw,
      metadata: raw.metadata.filter(({ key }) => key !== 'ostree.endianness'),
    });
    expect(parseSuperblock(unstated).parts).toEqual(superblock.parts);
    expectTypedErrors(read(name), parseSuperblock);
  }
});

test.for([
  [['--lzma2=dict=4KiB'], 4096],
  [['--lzma2=dict=24MiB'], 24 * 2 ** 20],
  [['--x86=start=16', '--delta=dist=2', '--lzma2=dict=1MiB'], 2 ** 20],
  [['--threads=2', '--block-size=100000', '--lzma2=dict=3MiB'], 3 * 2 ** 20],
])('the dictionary of xz %j is read from its first block', ([flags, size], context) => {
  needs(context, 'xz');
  const stream = execFileSync('xz', flags, { input: Buffer.alloc(234_567) });
  expect(xzDictionarySize(stream)).toBe(size);
  expect(xzDictionarySize(execFileSync('xz', flags, { input: '' }))).toBe(0);
  expectTypedErrors(stream, xzDictionarySize);
});

test("an xz stream's size is read from its index", (context) => {
  needs(context, 'xz');
  const stream = execFileSync('xz', ['--block-size=100000'], { input: Buffer.alloc(1_234_567) });
  expect(xzUnpackedSize(stream)).toBe(1_234_567);
  expectTypedErrors(stream, xzUnpackedSize);
});

describe('bspatch', () => {
  const word = (value) =>
    Buffer.from(new BigUint64Array([BigInt(Math.abs(value)) | (value < 0 ? 1n << 63n : 0n)]).buffer);
  const encodePatch = (records) =>
    Buffer.concat(
      records.flatMap(({ diff, extra, jump }) => [word(diff.length), word(extra.length), word(jump), diff, extra]),
    );
  const apply = (old, patch, size, window = 7) =>
    Buffer.concat(Array.from(bspatch(old, patch, size, Buffer.alloc(window)), (piece) => Buffer.from(piece)));
  const records = fc.array(
    fc.record({ diff: buffers(40), extra: buffers(20), jump: fc.integer({ min: -150, max: 150 }) }),
  );

  test('equals a byte-by-byte model, with any window and jumps outside the old file', () => {
    const property = fc.property(buffers(100), records, fc.integer({ min: 1, max: 200 }), (old, list, window) => {
      const expected = [];
      let position = 0;
      for (const { diff, extra, jump } of list) {
        expected.push(...diff.map((byte, index) => byte + (old[position + index] ?? 0)), ...extra);
        position += diff.length + jump;
      }
      expect(apply(old, encodePatch(list), expected.length, window)).toEqual(Buffer.from(expected));
    });
    fc.assert(property, { numRuns: 500 });
  });

  test('gives a typed error or exactly the declared size when damaged', () => {
    const patch = encodePatch(
      [-3000, 5, 0].map((jump) => ({ diff: Buffer.alloc(9, 1), extra: Buffer.from('abc'), jump })),
    );
    expect(patch.toString('hex', 16, 24)).toBe('b80b000000000080');
    expectTypedErrors(patch, (bytes) => expect(apply(Buffer.alloc(20), bytes, 36).length).toBe(36), { numRuns: 2000 });
    expect(() => apply(Buffer.alloc(20), patch, 35)).toThrow(/past its file's declared size/);
  });
});

describe('the interpreter', () => {
  const SOURCE = 'ab'.repeat(32);
  const blob = Buffer.concat([Buffer.from(SOURCE, 'hex'), Buffer.from('0123456789')]);
  const files = (count) => Array.from({ length: count }, (_, index) => ({ id: `${index}`, type: 'file' }));
  const interpret = (operations, objects = files(1)) => [
    ...interpretPart(partBody(blob, operations), { objects, contentSize: 100 }),
  ];
  const everyOpcode = [
    'S',
    2,
    32,
    'S',
    1,
    0,
    3,
    33,
    'o',
    0,
    0,
    9,
    'w',
    4,
    34,
    'r',
    0,
    'w',
    5,
    300,
    'R',
    'c',
    'r',
    0,
    'o',
    0,
    0,
    7,
    'B',
    36,
    2,
    'c',
    'R',
  ];
  const objects = [{ id: 'm', type: 'dirmeta' }, ...files(3)];

  test('knows every opcode', () => {
    expect(interpret(everyOpcode, objects)).toMatchObject([
      { kind: 'metadata', id: 'm', bytes: Buffer.from('01') },
      { kind: 'open', id: '0', header: { size: 0, target: '123' } },
      { kind: 'close' },
      { kind: 'open', id: '1', header: { size: 9, mode: 0o100644 } },
      { kind: 'literal', bytes: Buffer.from('2345') },
      { kind: 'copy', source: SOURCE, offset: 300, length: 5 },
      { kind: 'close' },
      { kind: 'open', id: '2' },
      { kind: 'patch', source: SOURCE, patch: Buffer.from('45'), length: 7 },
      { kind: 'close' },
    ]);
  });

  test.each([
    [['Z'], /unknown opcode 0x5a/],
    [['S', 0, 0, 11, 32], /slice of the blob is out of bounds/],
    [['S', 0, 0, 2 ** 52, 2 ** 52], /out of bounds/],
    [['S', 2, 0, 1, 0], /index is out of range/],
    [['S', 0, 1, 1, 0], /index is out of range/],
    [['S', 0, 0], /cut short/],
    [['r', 11], /out of bounds/],
    [['o', 0, 0, 3, 'w', 4, 0], /past a file's declared size/],
    [['o', 0, 0, 3, 'w', 2, 0, 'c'], /not complete/],
    [['o', 0, 0, 3, 'B', 0, 1], /no read source/],
    [['o', 0, 0, 3, 'o'], /inside another/],
    [['w', 1, 0], /no file open/],
    [['S', 0, 0, 1, 0, 'S'], /more objects than it lists/],
    [[], /before it has made all its objects/],
  ])('refuses %j', (operations, message) => {
    expect(() => interpret(operations)).toThrow(message);
  });

  test('never lets a file have another size than it declares, however it is damaged', () => {
    const check = (bytes) => {
      let left = 0;
      for (const step of interpretPart(bytes, { objects, contentSize: 100 })) {
        if (step.kind === 'open') left = step.header.size;
        else if (step.kind === 'close') expect(left).toBe(0);
        else if (step.kind !== 'metadata') left -= step.length ?? step.bytes.length;
        expect(left).toBeGreaterThanOrEqual(0);
      }
    };
    expectTypedErrors(partBody(blob, everyOpcode), check, { numRuns: 3000 });
  });
});
