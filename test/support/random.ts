import { createHash } from 'node:crypto';

/** Incompressible bytes that depend only on the seed. */
export function noise(seed, length) {
  return createHash('shake128', { outputLength: length }).update(String(seed)).digest();
}

/** A seeded source of whole numbers below a bound. */
export function dice(seed) {
  let throws = 0;
  return (bound) => noise(`${seed} ${throws++}`, 4).readUInt32LE() % bound;
}
