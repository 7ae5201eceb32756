import fc from 'fast-check';
import { expect } from 'vitest';
import { CfstoreError } from '../../src/errors.js';

/** Copies of `bytes` with a few bytes changed, and perhaps cut short or extended. */
export function damagedCopies(bytes, positions = fc.nat(bytes.length - 1)) {
  const value = fc.oneof(fc.nat(255), fc.constantFrom(0, 1, 0x7f, 0x80, 0xff));
  const edits = fc.array(fc.tuple(positions, value), { minLength: 1, maxLength: 4 });
  const length = fc.oneof(
    { weight: 4, arbitrary: fc.constant(bytes.length) },
    { weight: 1, arbitrary: fc.nat(bytes.length + 9) },
  );
  return fc.tuple(edits, length).map(([changes, size]) => {
    const copy = Buffer.from(bytes);
    for (const [at, byte] of changes) copy[at] = byte;
    return Buffer.concat([copy], size);
  });
}

/** `parse` must succeed or throw a CfstoreError on each damaged copy, and must refuse some. */
export function expectTypedErrors(bytes, parse, { numRuns = 500, positions } = {}) {
  let refused = 0;
  const property = fc.property(damagedCopies(bytes, positions), (copy) => {
    try {
      parse(copy);
    } catch (error) {
      if (!(error instanceof CfstoreError)) throw error;
      refused++;
    }
  });
  fc.assert(property, { numRuns });
  expect(refused).toBeGreaterThan(0);
}
