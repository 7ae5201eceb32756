/* `npm run bench [-- --runs N] [FILTER]`: each job with both tools in turn. docs/performance.md has the method. */
import { mkdtempSync, readdirSync, rmSync, statSync } from 'node:fs';
import { cpus } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { table } from '../src/cli/table.js';
import { hasLibdeflate } from '../src/native/ingest.js';
import { formatCount, formatSize, sum } from '../src/text.js';
import { startNginx } from '../test/support/nginx.js';
import { type Command, execute, measure, median, type Usage } from './measure.js';
import { BENCH_DIR, setUp } from './setup.js';
import { CFSTORE, cfstore, libostree, type Route, type Tool } from './tools.js';

interface Job {
  name: string;
  /** The last is timed. */
  steps(tool: Tool, repository: string): Command[];
  /** The bytes to compare, where they are not those that nginx sent. */
  output?(repository: string): number;
  maxRatio: number;
  maxMiB?: number;
  maxBytesRatio?: number;
}

type Sample = Usage & { requests: number; bytes: number };

const { values, positionals } = parseArgs({
  options: { runs: { type: 'string', default: '5' } },
  allowPositionals: true,
});
const { corpus, commits, ostree } = setUp();
const v1 = `os/base@${commits.v1}`;

// One server has the corpus as libostree made it, and a copy with bags.
const served = mkdtempSync(join(BENCH_DIR, 'served-'));
for (const name of ['plain', 'bags']) await execute(['cp', '-al', corpus, join(served, name)]);
await execute([...CFSTORE, 'publish', join(served, 'bags'), '--deltas=none']);
const nginx = await startNginx(served);

function pulls(folder: string, ...targets: [target: string, route?: Route][]): Job['steps'] {
  const url = `${nginx.url}/${folder}`;
  return (tool: Tool, repository: string): Command[] => [
    ...tool.create(repository, url),
    ...targets.map(([target, route]) => tool.pull(repository, url, target, route)),
  ];
}

function sizeOfFiles(directory: string): number {
  const entries = readdirSync(directory, { recursive: true, encoding: 'utf8' }).map((path) =>
    statSync(join(directory, path)),
  );
  return sum(entries, (entry) => (entry.isFile() ? entry.size : 0));
}

const JOBS: Job[] = [
  { name: 'cold pull, objects', steps: pulls('plain', ['os/base']), maxRatio: 0.5, maxMiB: 250 },
  { name: 'cold pull, bags against objects', steps: pulls('bags', ['os/base']), maxRatio: 0.4, maxMiB: 250 },
  { name: 'cold pull, from-scratch delta', steps: pulls('plain', [v1, 'delta']), maxRatio: 0.85, maxMiB: 400 },
  { name: 'v1 to v2, delta', steps: pulls('plain', [v1], ['os/base', 'delta']), maxRatio: 1, maxMiB: 400 },
  { name: 'os/devel after os/base', steps: pulls('plain', ['os/base'], ['os/devel']), maxRatio: 0.7, maxMiB: 250 },
  {
    name: 'compile the v1 to v2 delta',
    steps: (tool: Tool, archive: string): Command[] => [
      ['cp', '-al', corpus, archive],
      ['rm', '-rf', join(archive, 'deltas'), join(archive, 'delta-indexes')],
      tool.compile(archive, commits.v1, commits.v2),
    ],
    output: (archive: string): number => sizeOfFiles(join(archive, 'deltas')),
    maxRatio: 1,
    maxBytesRatio: 0.9,
  },
];

async function sample(job: Job, tool: Tool, repository: string): Promise<Sample> {
  const steps = job.steps(tool, repository);
  for (const step of steps.slice(0, -1)) await execute(step);
  nginx.takeLog();
  const usage = await measure(steps.at(-1) as Command);
  const log: { bytes: number }[] = nginx.takeLog();
  return { ...usage, requests: log.length, bytes: job.output?.(repository) ?? sum(log, ({ bytes }) => bytes) };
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
  const ratioOf = (key: keyof Sample): number =>
    median(ours.map((one, run) => one[key] / (theirs[run] as Sample)[key]));
  const verdicts = [
    judge('time', ratioOf('seconds'), job.maxRatio),
    judge('MiB', Math.max(...ours.map(({ peakMiB }) => peakMiB)), job.maxMiB),
    judge('bytes', ratioOf('bytes'), job.maxBytesRatio),
  ];
  return [
    [job.name, 'libostree', ...describe(theirs)],
    ['', 'cfstore', ...describe(ours), ratioOf('seconds').toFixed(2), verdicts.flat().join(', ')],
  ];
}

function judge(what: string, value: number, limit: number | undefined): string[] {
  if (limit === undefined) return [];
  if (value > limit) process.exitCode = 1;
  return [`${what} ≤ ${limit} ${value > limit ? 'MISSED' : 'met'}`];
}

try {
  const rows = [['job', 'tool', 'time', 'memory', 'requests', 'bytes', 'ratio', 'targets']];
  for (const job of JOBS.filter(({ name }) => name.includes(positionals.join(' ')))) rows.push(...(await compare(job)));
  console.log(
    `${cpus().length} × ${cpus()[0]?.model}, Node ${process.version}, ${hasLibdeflate() ? 'libdeflate' : 'zlib only'}\n`,
  );
  console.log(table(rows, [2, 3, 4, 5, 6]).join('\n'));
} finally {
  await nginx.close();
  rmSync(served, { recursive: true });
}
