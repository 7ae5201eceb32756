/* Chooses the old file that each new one is most likely to resemble. */
import type { Checksum } from '../../formats/ids.js';

export interface PairedFile {
  id: Checksum;
  path: string;
  size: number;
}

/** A file that moved must be within this factor of the size that it had. */
const SIZE_FACTOR = 3;

function baseName(path: string): string {
  return path.slice(path.lastIndexOf('/') + 1);
}

/** `libfoo.so.1.2` and `libfoo.so.1.10` become the same, and so do names with a hash in them. */
function withoutVersions(path: string): string {
  return path.replace(/[0-9a-f]{16,}|\d+(?:[._-]\d+)*/g, '#');
}

/** The surest first. */
const KEYS: ((path: string) => string)[] = [
  (path) => path,
  withoutVersions,
  baseName,
  (path) => withoutVersions(baseName(path)),
];

/** Tells by its path alone whether an old file could be paired with one of these. */
export function resemblesAny(files: readonly { path: string }[]): (path: string) => boolean {
  const tables = KEYS.map((keyOf) => ({ keyOf, keys: new Set(files.map(({ path }) => keyOf(path))) }));
  return (path) => files.length > 0 && tables.some(({ keyOf, keys }) => keys.has(keyOf(path)));
}

/** Returns the finder. Among files that share a key, the one closest in size wins. */
export function pairWith(old: readonly PairedFile[]): (file: PairedFile) => Checksum | undefined {
  const tables = KEYS.map((keyOf) => {
    const table = new Map<string, PairedFile[]>();
    for (const file of old.toSorted((a, b) => a.size - b.size)) {
      const key = keyOf(file.path);
      if (!table.get(key)?.push(file)) table.set(key, [file]);
    }
    return { keyOf, table };
  });

  return ({ path, size }) => {
    for (const [rank, { keyOf, table }] of tables.entries()) {
      const best = closestInSize(table.get(keyOf(path)) ?? [], size);
      if (best && (rank === 0 || Math.max(best.size / size, size / best.size) <= SIZE_FACTOR)) return best.id;
    }
    return undefined;
  };
}

/** `files` ascend by size. */
function closestInSize(files: PairedFile[], size: number): PairedFile | undefined {
  let [low, high] = [0, files.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if ((files[middle] as PairedFile).size < size) low = middle + 1;
    else high = middle;
  }
  const [below, above] = [files[low - 1], files[low]];
  return below && (!above || size - below.size < above.size - size) ? below : above;
}
