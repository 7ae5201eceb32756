import { addon } from './addon.js';

/** Both files must be no larger than this. */
export const MAX_DIFF_INPUT: number = 2 ** 30;

export interface Match {
  /** Where in the new file. */
  at: number;
  /** Where in the old one. */
  from: number;
  length: number;
}

/** The payload of a `B` operation. It takes about eight bytes of memory for each of `old`. */
export function makeBspatch(old: Buffer, current: Buffer): Promise<Buffer> {
  return addon().makeBspatch([old, current]);
}

/** The stretches of `current` that `old` has too, in order, found with a rolling sum. */
export async function matchBlocks(old: Buffer, current: Buffer): Promise<Match[]> {
  const words = await addon().matchBlocks([old, current]);
  const word = (index: number): number => words.readUInt32LE(8 * index);
  return Array.from({ length: words.length / 24 }, (_, n) => ({
    at: word(3 * n),
    from: word(3 * n + 1),
    length: word(3 * n + 2),
  }));
}

/** Writes the sum of two stretches, byte by byte, to `output`. */
export function addBytes(
  output: Buffer,
  at: number,
  a: Buffer,
  aAt: number,
  b: Buffer,
  bAt: number,
  length: number,
): void {
  addon().addBytes(output, at, a, aAt, b, bAt, length);
}
