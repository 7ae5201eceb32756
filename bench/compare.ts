/* Runs a job with libostree and with cfstore in turn. */
import { formatCount, formatSize, sum } from '../src/text.js';
import { type Bench, judge } from './figures.js';
import type { Job } from './jobs.js';
import { type Command, execute, measure, median, type Usage } from './measure.js';
import { cfstore, libostree, type Tool } from './tools.js';

type Sample = Usage & { requests: number; bytes: number };

export interface Comparison {
  job: Job;
  ours: Sample;
  theirs: Sample;
  /** The median of each run's ratio of times. */
  ratio: number;
}

async function sample(bench: Bench, job: Job, tool: Tool): Promise<Sample> {
  const repository = bench.newPath();
  const steps = job.steps(tool, repository);
  for (const step of steps.slice(0, -1)) await execute(step);
  await bench.warm();
  bench.takeLog();
  const usage = await measure(steps.at(-1) as Command);
  const log = bench.takeLog();
  return { ...usage, requests: log.length, bytes: job.output?.(repository) ?? sum(log, ({ bytes }) => bytes) };
}

function summarise(samples: Sample[]): Sample {
  const middle = (key: keyof Sample): number => median(samples.map((one) => one[key]));
  const peakMiB = Math.max(...samples.map((one) => one.peakMiB));
  return { seconds: middle('seconds'), peakMiB, requests: Math.round(middle('requests')), bytes: middle('bytes') };
}

export async function compare(bench: Bench, job: Job): Promise<Comparison> {
  const [ours, theirs]: [Sample[], Sample[]] = [[], []];
  const runs = job.once ? 1 : bench.runs;
  for (let run = 0; run < runs; run++) {
    console.error(`${job.name}: run ${run + 1} of ${runs}`);
    theirs.push(await sample(bench, job, libostree(bench.ostree)));
    ours.push(await sample(bench, job, cfstore()));
  }
  const ratio = median(ours.map(({ seconds }, run) => seconds / (theirs[run] as Sample).seconds));
  return { job, ours: summarise(ours), theirs: summarise(theirs), ratio };
}

function describe({ seconds, peakMiB, requests, bytes }: Sample): string[] {
  return [`${seconds.toFixed(2)} s`, `${peakMiB.toFixed(0)} MiB`, formatCount(requests), formatSize(bytes)];
}

export function describeComparisons(comparisons: Comparison[]): string[][] {
  const rows = comparisons.flatMap(({ job, ours, theirs, ratio }) => {
    const verdicts = [
      judge(ratio, job.maxRatio),
      judge(ours.peakMiB, job.maxMiB, ' MiB'),
      judge(ours.bytes / theirs.bytes, job.maxBytesRatio, ' of the bytes'),
    ];
    return [
      [job.name, 'libostree', ...describe(theirs)],
      ['', 'cfstore', ...describe(ours), ratio.toFixed(2), verdicts.filter(Boolean).join(', ')],
    ];
  });
  return [['job', 'tool', 'time', 'memory', 'requests', 'bytes', 'ratio', 'targets'], ...rows];
}
