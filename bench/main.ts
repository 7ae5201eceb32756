/* `npm run bench [-- --runs N] [FILTER]`. docs/performance.md has the method. */
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { table } from '../src/cli/table.js';
import { hasLibdeflate } from '../src/native/ingest.js';
import { cacheAtScale } from './cache-at-scale.js';
import { drawChart } from './chart.js';
import { type Comparison, compare, describeComparisons } from './compare.js';
import type { Bench, Figure } from './figures.js';
import { hugeFile } from './huge-file.js';
import { images } from './images.js';
import { corpusJobs, serveCorpus } from './jobs.js';
import { BENCH_DIR, ROOT, setUp } from './setup.js';
import { startUp } from './start-up.js';

const SECTIONS: Record<string, (bench: Bench) => Promise<Figure[]>> = {
  'start-up': startUp,
  images,
  'huge file': hugeFile,
  'cache at scale': cacheAtScale,
};

const { values, positionals } = parseArgs({
  options: { runs: { type: 'string', default: '5' } },
  allowPositionals: true,
});
const isChosen = (name: string): boolean => name.includes(positionals.join(' '));
const setup = setUp();
// Nothing is removed until the end: ext4 is slow to reuse inodes that were just freed.
const work = mkdtempSync(join(BENCH_DIR, 'run-'));
const servers = await serveCorpus(setup.corpus, work);
const bench: Bench = {
  ...setup,
  ...servers,
  runs: Number(values.runs),
  newPath: (): string => join(mkdtempSync(join(work, 'x')), 'x'),
};

try {
  console.log(
    `${cpus().length} × ${cpus()[0]?.model}, Node ${process.version}, ${hasLibdeflate() ? 'libdeflate' : 'zlib only'}`,
  );
  const comparisons: Comparison[] = [];
  for (const job of corpusJobs(bench)) if (isChosen(job.name)) comparisons.push(await compare(bench, job));
  if (comparisons.length > 0) console.log(`\n${table(describeComparisons(comparisons), [2, 3, 4, 5, 6]).join('\n')}`);
  if (positionals.length === 0) writeFileSync(join(ROOT, 'docs/benchmark.svg'), drawChart(comparisons));

  for (const [name, run] of Object.entries(SECTIONS)) {
    if (isChosen(name)) console.log(`\n${table([[name, 'figure', 'target'], ...(await run(bench))], [1]).join('\n')}`);
  }
} finally {
  await servers.close();
  rmSync(work, { recursive: true });
}
