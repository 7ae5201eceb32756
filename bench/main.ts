/* `npm run bench [-- --runs N] [FILTER]`: each job with both tools in turn. docs/performance.md has the method. */
import { mkdtempSync, rmSync } from 'node:fs';
import { cpus } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { table } from '../src/cli/table.js';
import { hasLibdeflate } from '../src/native/ingest.js';
import { formatCount, formatSize } from '../src/text.js';
import { startNginx } from '../test/support/nginx.js';
import { type Command, execute, measure, median, type Usage } from './measure.js';
import { BENCH_DIR, setUp } from './setup.js';
import { cfstore, libostree, type Tool } from './tools.js';

interface Job {
  name: string;
  /** The last is timed. */
  steps(tool: Tool, repository: string): Command[];
  maxRatio: number;
  maxMiB: number;
}

type Sample = Usage & { requests: number; bytes: number };

const { values, positionals } = parseArgs({
  options: { runs: { type: 'string', default: '5' } },
  allowPositionals: true,
});
const { corpus, commits, ostree } = setUp();
const nginx = await startNginx(corpus);
const { url } = nginx;
const v1 = `os/base@${commits.v1}`;

const JOBS: Job[] = [
  { name: 'cold pull, objects', steps: (tool, repo) => [tool.pull(repo, url, 'os/base')], maxRatio: 1, maxMiB: 300 },
  {
    name: 'cold pull, from-scratch delta',
    steps: (tool, repo) => [tool.pull(repo, url, v1, 'delta')],
    maxRatio: 0.85,
    maxMiB: 400,
  },
  {
    name: 'v1 to v2, delta',
    steps: (tool, repo) => [tool.pull(repo, url, v1), tool.pull(repo, url, 'os/base', 'delta')],
    maxRatio: 1,
    maxMiB: 400,
  },
  {
    name: 'os/devel after os/base',
    steps: (tool, repo) => [tool.pull(repo, url, 'os/base'), tool.pull(repo, url, 'os/devel')],
    maxRatio: 1,
    maxMiB: 300,
  },
];

async function sample(job: Job, tool: Tool, repository: string): Promise<Sample> {
  const steps = [...tool.create(repository, url), ...job.steps(tool, repository)];
  for (const step of steps.slice(0, -1)) await execute(step);
  nginx.takeLog();
  const usage = await measure(steps.at(-1) as Command);
  const log: { bytes: number }[] = nginx.takeLog();
  return { ...usage, requests: log.length, bytes: log.reduce((sum, { bytes }) => sum + bytes, 0) };
}

function describe(samples: Sample[]): string[] {
  const middle = (key: keyof Sample): number => median(samples.map((one) => one[key]));
  const peak = Math.max(...samples.map(({ peakMiB }) => peakMiB));
  return [
    `${middle('seconds').toFixed(2)} s`,
    `${peak.toFixed(0)} MiB`,
    formatCount(Math.round(middle('requests'))),
    formatSize(middle('bytes')),
  ];
}

async function compare(job: Job): Promise<string[][]> {
  // Repositories are removed only afterwards: ext4 is slow to reuse inodes that were just freed.
  const work = mkdtempSync(join(BENCH_DIR, 'run-'));
  const [ours, theirs]: [Sample[], Sample[]] = [[], []];
  try {
    for (let run = 0; run < Number(values.runs); run++) {
      console.error(`${job.name}: run ${run + 1} of ${values.runs}`);
      theirs.push(await sample(job, libostree(ostree), join(work, `ostree-${run}`)));
      ours.push(await sample(job, cfstore(), join(work, `cfstore-${run}`)));
    }
  } finally {
    rmSync(work, { recursive: true });
  }
  const ratio = median(ours.map(({ seconds }, run) => seconds / (theirs[run] as Sample).seconds));
  const met = ratio <= job.maxRatio && ours.every(({ peakMiB }) => peakMiB <= job.maxMiB);
  if (!met) process.exitCode = 1;
  return [
    [job.name, 'libostree', ...describe(theirs)],
    [
      '',
      'cfstore',
      ...describe(ours),
      ratio.toFixed(2),
      `${job.maxRatio}, ${job.maxMiB} MiB: ${met ? 'met' : 'MISSED'}`,
    ],
  ];
}

try {
  const rows = [['job', 'tool', 'time', 'memory', 'requests', 'bytes', 'ratio', 'target']];
  for (const job of JOBS.filter(({ name }) => name.includes(positionals.join(' ')))) rows.push(...(await compare(job)));
  console.log(
    `${cpus().length} × ${cpus()[0]?.model}, Node ${process.version}, ${hasLibdeflate() ? 'libdeflate' : 'zlib only'}\n`,
  );
  console.log(table(rows, [2, 3, 4, 5, 6]).join('\n'));
} finally {
  await nginx.close();
}
