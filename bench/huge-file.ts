/* The memory that a pull of one 5 GiB file takes. */
import { existsSync, mkdirSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { type Bench, type Figure, figure } from './figures.js';
import { execute, measure } from './measure.js';
import { BENCH_DIR } from './setup.js';
import { CFSTORE } from './tools.js';

const KEPT = join(BENCH_DIR, 'huge-file');

/** Zeros inflate fastest, and so press hardest on the writer. */
async function build({ ostree, newPath }: Bench): Promise<void> {
  const [archive, tree] = [newPath(), newPath()];
  mkdirSync(tree);
  await execute(['truncate', '--size=5G', join(tree, 'disk')]);
  for (const args of [
    ['init', '--mode=archive'],
    ['commit', '--branch=huge', tree],
    ['static-delta', 'generate', '--empty', 'huge'],
    ['summary', '--update'],
  ])
    await execute([ostree, `--repo=${archive}`, ...args]);
  renameSync(archive, KEPT);
}

export async function hugeFile(bench: Bench): Promise<Figure[]> {
  if (!existsSync(KEPT)) await build(bench);
  await execute(['cp', '-al', KEPT, join(bench.served, 'huge')]);
  const peakMiB = async (route: string): Promise<number> => {
    const repository = bench.newPath();
    const usage = await measure([
      ...CFSTORE,
      '--repo',
      repository,
      'pull',
      '--no-verify',
      route,
      `${bench.url}/huge`,
      'huge',
    ]);
    rmSync(repository, { recursive: true });
    return usage.peakMiB;
  };
  return [
    figure('5 GiB as an object', await peakMiB('--no-deltas'), ' MiB', 250),
    figure("5 GiB as a delta's fallback", await peakMiB('--require-deltas'), ' MiB', 400),
  ];
}
