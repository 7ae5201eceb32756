import fc from 'fast-check';
import { expect, test } from 'vitest';
import { CfstoreError } from '../../src/errors.js';
import { encodeCatalog, parseCatalog } from '../../src/formats/catalog.js';
import { checksumOf } from '../../src/formats/ids.js';
import { expectTypedErrors } from '../support/damage.js';
import { noise } from '../support/random.js';

const record = (fields) => fc.record(fields, { noNullPrototype: true });
const mapOf = (keys, values) => fc.array(fc.tuple(keys, values), { minLength: 1 }).map((pairs) => new Map(pairs));
const ids = fc.nat().map((seed) => noise(seed, 32).toString('hex'));
const text = fc.string({ unit: 'grapheme' });
const catalogs = record({
  summary: ids,
  refs: mapOf(text, record({ commit: ids, version: fc.option(text) })),
  heads: mapOf(
    ids,
    record({
      size: fc.nat(),
      timestamp: fc.bigInt(0n, 2n ** 64n - 1n),
      version: fc.option(text),
      isFlatpak: fc.boolean(),
      flatpak: fc.option(fc.uint8Array().map((bytes) => Buffer.from(bytes))),
      done: fc.array(text),
    }),
  ),
  deltas: fc.array(
    record({
      from: fc.option(ids),
      to: ids,
      size: fc.maxSafeNat(),
      digest: ids,
      version: fc.option(text),
      partsSize: fc.nat(),
    }),
    { minLength: 1 },
  ),
  routes: mapOf(ids, ids),
  keys: fc.subarray([`ed25519:${noise('key', 32).toString('base64')}`, 'gpg:0123456789ABCDEF']),
});
const sample = encodeCatalog(fc.sample(catalogs, 1)[0]);
const withChecksum = (body) => Buffer.concat([Buffer.from(`${checksumOf(body)}\n`), body]);

test('a catalog round-trips', () => {
  fc.assert(fc.property(catalogs, (catalog) => void expect(parseCatalog(encodeCatalog(catalog))).toEqual(catalog)));
});

test('a damaged catalog gives a typed error, with or without a checksum that fits', () => {
  expectTypedErrors(sample, parseCatalog);
  expectTypedErrors(sample.subarray(65), (body) => parseCatalog(withChecksum(body)));
});

test('a field of another type is refused', () => {
  const strangers = fc.constantFrom({}, -1, 0.5, [[{}]]);
  const property = fc.property(fc.array(fc.nat(), { minLength: 1, maxLength: 3 }), strangers, (steps, stranger) => {
    const rows = JSON.parse(sample.subarray(65).toString());
    let [list, index] = [rows, steps[0] % rows.length];
    for (const step of steps.slice(1))
      if (Array.isArray(list[index]) && list[index].length > 0)
        [list, index] = [list[index], step % list[index].length];
    list[index] = stranger;
    expect(() => parseCatalog(withChecksum(Buffer.from(JSON.stringify(rows))))).toThrow(CfstoreError);
  });
  fc.assert(property);
});
