import fc from 'fast-check';
import { expect, test } from 'vitest';
import * as gv from '../../src/formats/gvariant/codecs.js';
import { expectTypedErrors } from '../support/damage.js';

const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');

test.each([
  ['(say)', gv.struct({ a: gv.string, b: gv.bytes }), { a: 'a', b: hex('0102') }, '61 00 01 02 02'],
  ['as', gv.array(gv.string), ['a', 'bc'], '61 00 62 63 00 02 05'],
  ['(uy)', gv.struct({ a: gv.uint32be, b: gv.byte }), { a: 2 ** 24, b: 2 }, '01 00 00 00 02 00 00 00'],
  [
    'a{sv}',
    gv.dictionary,
    [{ key: 'k', value: gv.toVariant(gv.uint32be, 2 ** 24) }],
    '6b00000000000000 01000000 00 75 02 0f',
  ],
  [
    '(yaytt)',
    gv.struct({ a: gv.byte, b: gv.bytes, c: gv.uint64le, d: gv.uint64le }),
    { a: 1, b: hex('aa'), c: 2n, d: 3n },
    '01aa000000000000 0200000000000000 0300000000000000 02',
  ],
])('%s has the bytes that GLib gives it', (signature, codec, value, bytes) => {
  expect(codec.signature).toBe(signature);
  expect(gv.encode(codec, value)).toEqual(hex(bytes));
  expect(gv.decode(codec, hex(bytes))).toEqual(value);
});

test.each([
  [254, 255],
  [255, 257],
  [65_533, 65_535],
  [65_534, 65_538],
])('an array of one %i-byte element takes %i bytes', (length, total) => {
  const codec = gv.array(gv.bytes);
  const bytes = gv.encode(codec, [Buffer.alloc(length, 1)]);
  expect(bytes.length).toBe(total);
  expect(gv.decode(codec, bytes)[0].length).toBe(length);
});

const nested = gv.struct({
  flag: gv.boolean,
  names: gv.array(gv.string),
  pairs: gv.array(gv.struct({ small: gv.byte, large: gv.uint64be })),
  blobs: gv.array(gv.array(gv.bytes)),
  extra: gv.dictionary,
  last: gv.uint32be,
});
const text = fc.string({ unit: 'binary' }).filter((value) => !value.includes('\0'));
const blob = fc.uint8Array({ maxLength: 300, size: 'max' }).map((bytes) => Buffer.from(bytes));
const values = fc.record({
  flag: fc.boolean(),
  names: fc.array(text),
  pairs: fc.array(fc.record({ small: fc.nat(255), large: fc.bigInt(0n, 2n ** 64n - 1n) })),
  blobs: fc.array(fc.array(blob, { maxLength: 3 }), { maxLength: 3 }),
  extra: fc.array(fc.record({ key: text, value: blob.map((bytes) => gv.toVariant(gv.bytes, bytes)) }), {
    maxLength: 3,
  }),
  last: fc.nat(),
});

test('values round-trip', () => {
  fc.assert(fc.property(values, (value) => void expect(gv.decode(nested, gv.encode(nested, value))).toEqual(value)));
});

test('damaged bytes are refused, or are the normal form of what they decode to', () => {
  for (const value of fc.sample(values, 8)) {
    expectTypedErrors(gv.encode(nested, value), (bytes) => {
      expect(gv.encode(nested, gv.decode(nested, bytes)).equals(bytes)).toBe(true);
    });
  }
});

test('a dictionary value of another type counts as absent', () => {
  const entries = [{ key: 'version', value: gv.toVariant(gv.string, '1.0') }];
  expect(gv.lookup(entries, 'version', gv.string)).toBe('1.0');
  expect(gv.lookup(entries, 'version', gv.bytes)).toBeUndefined();
});

test('a list past its limit is refused before it is built', () => {
  expect(() => gv.decode(gv.array(gv.byte, 10), Buffer.alloc(11))).toThrow(/limit of 10/);
});
