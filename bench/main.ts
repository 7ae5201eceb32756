/* `npm run bench [-- --runs N] [FILTER...]`. docs/performance.md has the method. */
import { mkdtempSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { basename, join } from 'node:path';
import { parseArgs } from 'node:util';
import { NODE_VERSION } from '../packaging/targets.js';
import { table } from '../src/cli/table.js';
import { hasLibdeflate } from '../src/native/ingest.js';
import { cacheAtScale } from './cache-at-scale.js';
import { drawChart } from './chart.js';
import { type Comparison, compare, describeComparisons } from './compare.js';
import { corpusScenarios } from './corpus.js';
import { desktop } from './desktop.js';
import type { Bench, Figure } from './figures.js';
import { fuse } from './fuse.js';
import { hugeFile } from './huge-file.js';
import { images } from './images.js';
import { onDemand } from './on-demand.js';
import { releasing } from './releasing.js';
import { startServers } from './servers.js';
import { BENCH_DIR, LIBRARIES, ROOT, setUp } from './setup.js';
import { smallMachine } from './small-machine.js';
import { startUp } from './start-up.js';
import { tarball } from './tarball.js';

const SECTIONS: Record<string, (bench: Bench) => Promise<Figure[]>> = {
  'small machine': smallMachine,
  'start-up': startUp,
  images,
  FUSE: fuse,
  'on demand': onDemand,
  tarball,
  releasing,
  'huge file': hugeFile,
  'cache at scale': cacheAtScale,
};

const { values, positionals } = parseArgs({
  options: { runs: { type: 'string', default: '5' } },
  allowPositionals: true,
});
const isChosen = (name: string): boolean =>
  positionals.length === 0 || positionals.some((filter) => name.includes(filter));
const setup = setUp();
// Nothing is removed until the end: ext4 is slow to reuse inodes that were just freed.
const work = mkdtempSync(join(BENCH_DIR, 'run-'));
const servers = await startServers(setup, work);
const bench: Bench = {
  ...setup,
  ...servers,
  runs: Number(values.runs),
  newPath: (): string => join(mkdtempSync(join(work, 'x')), 'x'),
};

function printFigures(name: string, figures: Figure[]): void {
  console.log(`\n${table([[name, 'figure', 'target'], ...figures], [1]).join('\n')}`);
}

try {
  console.log(
    `${cpus().length} × ${cpus()[0]?.model}, Node ${NODE_VERSION} in the single file and ${process.version} for npm, ${basename(realpathSync(join(LIBRARIES, 'liblzma.so.5')))}, ${hasLibdeflate() ? 'libdeflate' : 'zlib only'}`,
  );
  const comparisons: Comparison[] = [];
  if (isChosen('desktop')) {
    const result = await desktop(bench);
    comparisons.push(...result.comparisons);
    printFigures('desktop', result.figures);
  }
  for (const scenario of corpusScenarios(bench)) {
    if (scenario.jobs.flatMap((job) => [job, ...(job.variants ?? [])]).some(({ name }) => isChosen(name)))
      comparisons.push(...(await compare(bench, scenario)).comparisons);
  }
  if (comparisons.length > 0)
    console.log(`\n${table(describeComparisons(comparisons), [2, 3, 4, 5, 6, 7, 8, 9]).join('\n')}`);
  if (positionals.length === 0) writeFileSync(join(ROOT, 'docs/benchmark.svg'), drawChart(comparisons));

  for (const [name, run] of Object.entries(SECTIONS)) {
    if (isChosen(name)) printFigures(name, await run(bench));
  }
} finally {
  await servers.close();
  rmSync(work, { recursive: true });
}
