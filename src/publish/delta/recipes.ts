/* How each new file is best made: whole, by copying stretches of an old file, or by patching one. */
import type { Checksum } from '../../formats/ids.js';
import { MiB } from '../../formats/limits.js';
import { zstdCompress, zstdDecompress } from '../../native/compression.js';
import { type Match, makeBspatch, matchBlocks } from '../../native/differ.js';

/** Indexing the old file takes eight times its size. */
const MAX_BSDIFF_SIZE = 128 * MiB;
/** What naming a source costs: its checksum, which does not compress. */
const SOURCE_COST = 40;
const COPY_COST = 6;

/** A payload waits packed, since a patch is as long as its file but nearly all zeros. */
export type Recipe =
  | { kind: 'splice' }
  | { kind: 'rollsum'; source: Checksum; matches: Match[]; packed: Buffer; length: number }
  | { kind: 'bsdiff'; source: Checksum; packed: Buffer; length: number };

export function payloadOf({ packed, length }: { packed: Buffer; length: number }): Buffer {
  return zstdDecompress(packed, length);
}

/** The bytes of `content` that no match covers. */
function literalsOf(content: Buffer, matches: Match[]): Buffer {
  const ends = [0, ...matches.map(({ at, length }) => at + length)];
  return Buffer.concat(ends.map((end, index) => content.subarray(end, matches[index]?.at)));
}

/** A fast compressor ranks the three as xz would, for a fraction of the time. */
export async function smallestRecipe(source: Checksum, old: Buffer, content: Buffer, mayPatch = true): Promise<Recipe> {
  const pack = (payload: Buffer): { packed: Buffer; length: number } => ({
    packed: zstdCompress(payload),
    length: payload.length,
  });
  const matches = await matchBlocks(old, content);
  const rollsum: Recipe = { kind: 'rollsum', source, matches, ...pack(literalsOf(content, matches)) };
  const priced: [number, Recipe][] = [
    [zstdCompress(content).length, { kind: 'splice' }],
    [SOURCE_COST + COPY_COST * matches.length + rollsum.packed.length, rollsum],
  ];
  if (mayPatch && Math.max(old.length, content.length) <= MAX_BSDIFF_SIZE) {
    const bsdiff: Recipe = { kind: 'bsdiff', source, ...pack(await makeBspatch(old, content)) };
    priced.push([SOURCE_COST + bsdiff.packed.length, bsdiff]);
  }
  return priced.reduce((a, b) => (a[0] <= b[0] ? a : b))[1];
}
