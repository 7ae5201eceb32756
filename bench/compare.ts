/* Runs a scenario with each tool in turn, and compares their jobs. */
import { formatCount, formatSize, sum } from '../src/text.js';
import { type Bench, judge } from './figures.js';
import { type Command, execute, measure, median, type Usage } from './measure.js';
import { cfsctl, cfstore, libostree, type Tool } from './tools.js';

/** A lead must outlast the noise. */
const MAX_RATIO_TO_CFSCTL = 0.9;

/** One timed command. */
export interface Job {
  name: string;
  /** Run first, and not timed. */
  prepare?(tool: Tool, repository: string): Command[];
  command(tool: Tool, repository: string): Command | null;
  /** The ref that libostree then builds an image of. Its time is shown both without and with that. */
  imageOf?: string;
  /** Makes the time with the image the unit. */
  againstImage?: boolean;
  /** The bytes to compare, where they are not those that nginx sent. */
  output?(repository: string): number;
  /** Other ways for cfstore to do it, each in a new repository. The peers have only the one, and are not run again. */
  variants?: (Job & { tool?: Tool })[];
  maxRatio?: number;
  maxMiB?: number;
  maxBytesRatio?: number;
  maxConnections?: number;
}

/** Jobs that follow each other in one repository. */
export interface Scenario {
  jobs: Job[];
  /** Fewer than usual, for jobs so long that their times hardly vary. */
  runs?: number;
  /** For those that cfsctl would do just as in another scenario, or cannot do. */
  withoutCfsctl?: boolean;
  /** Reads what is served, so that the server does not wait for the disk. */
  warm(): Promise<unknown>;
}

type Sample = Usage & { requests: number; bytes: number; connections: number };
type Runner = Tool['name'] | 'libostree and image';

export interface Comparison {
  job: Job;
  samples: Map<Runner, Sample>;
  /** What `ratio` is to. */
  unit: Sample;
  /** Each is the median of each run's ratio of times. */
  ratio: number;
  ratioToCfsctl: number | null;
  /** The same as `ratio`, of processor times. */
  processorRatio: number;
}

async function sample(bench: Bench, command: Command, output?: () => number): Promise<Sample> {
  await execute(['sync']);
  // A VM's host may have taken free pages back. The first to use them again would pay 30 times as much as on hardware.
  await execute(['dd', 'if=/dev/zero', 'of=/dev/null', 'bs=1G', 'count=1']);
  bench.takeLog();
  const usage = await measure(command);
  const log = bench.takeLog();
  const connections = new Set(log.map(({ connection }) => connection)).size;
  return { ...usage, requests: log.length, bytes: output?.() ?? sum(log, ({ bytes }) => bytes), connections };
}

function summarise(samples: Sample[]): Sample {
  const middle = (key: keyof Sample): number => median(samples.map((one) => one[key]));
  const most = (key: keyof Sample): number => Math.max(...samples.map((one) => one[key]));
  return {
    seconds: middle('seconds'),
    processorSeconds: middle('processorSeconds'),
    peakMiB: most('peakMiB'),
    requests: Math.round(middle('requests')),
    bytes: middle('bytes'),
    connections: most('connections'),
  };
}

function inSequence(first: Sample, { seconds, processorSeconds, peakMiB }: Usage): Sample {
  return {
    ...first,
    seconds: first.seconds + seconds,
    processorSeconds: first.processorSeconds + processorSeconds,
    peakMiB: Math.max(first.peakMiB, peakMiB),
  };
}

function comparisonOf(job: Job, runs: Map<Runner, Sample[]>): Comparison {
  const ours = runs.get('cfstore') as Sample[];
  const ratioTo = (theirs: Sample[], time: keyof Usage = 'seconds'): number =>
    median(ours.map((one, run) => one[time] / (theirs[run] as Sample)[time]));
  const [unit, rival] = [
    runs.get(job.againstImage ? 'libostree and image' : 'libostree') as Sample[],
    runs.get('cfsctl'),
  ];
  const samples = new Map([...runs].map(([runner, all]) => [runner, summarise(all)]));
  return {
    job,
    samples,
    unit: summarise(unit),
    ratio: ratioTo(unit),
    ratioToCfsctl: rival ? ratioTo(rival) : null,
    processorRatio: ratioTo(unit, 'processorSeconds'),
  };
}

/** Also gives the repository that cfstore had in the last run. */
export async function compare(
  bench: Bench,
  scenario: Scenario,
): Promise<{ comparisons: Comparison[]; repository: string }> {
  const { jobs, runs = bench.runs } = scenario;
  const tools = [libostree(bench.ostree), ...(scenario.withoutCfsctl ? [] : [cfsctl(bench.cfsctl)]), cfstore()];
  const withVariants = jobs.flatMap((job) => [job, ...(job.variants ?? [])]);
  const results = new Map(withVariants.map((job) => [job, new Map<Runner, Sample[]>()]));
  const record = (job: Job, runner: Runner, one: Sample): void => {
    for (const each of [job, ...(runner === 'cfstore' ? [] : (job.variants ?? []))])
      results.get(each)?.set(runner, [...(results.get(each)?.get(runner) ?? []), one]);
  };
  const runJob = async (job: Job, tool: Tool, repository: string): Promise<void> => {
    for (const step of job.prepare?.(tool, repository) ?? []) await execute(step);
    const command = job.command(tool, repository);
    if (!command) return;
    const timed = await sample(bench, command, job.output?.bind(job, repository));
    record(job, tool.name, timed);
    const image = job.imageOf && tool.image(repository, job.imageOf);
    if (image) record(job, 'libostree and image', inSequence(timed, await measure(image)));
  };

  let repository = '';
  for (let run = 0; run < runs; run++) {
    console.error(`${jobs[0]?.name}, and what follows: run ${run + 1} of ${runs}`);
    for (const tool of tools) {
      repository = bench.newPath();
      await scenario.warm();
      for (const job of jobs) await runJob(job, tool, repository);
    }
    for (const variant of jobs.flatMap((job) => job.variants ?? [])) {
      await scenario.warm();
      await runJob(variant, variant.tool ?? cfstore(), bench.newPath());
    }
  }
  return { comparisons: [...results].map(([job, samples]) => comparisonOf(job, samples)), repository };
}

function describe({ seconds, processorSeconds, peakMiB, requests, bytes }: Sample): string[] {
  return [
    `${seconds.toFixed(2)} s`,
    `${processorSeconds.toFixed(2)} s`,
    `${peakMiB.toFixed(0)} MiB`,
    formatCount(requests),
    formatSize(bytes),
  ];
}

export function describeComparisons(comparisons: Comparison[]): string[][] {
  const rows = comparisons.flatMap(({ job, samples, unit, ratio, ratioToCfsctl, processorRatio }) =>
    [...samples].map(([runner, one], index) => {
      const row = [index === 0 ? job.name : '', runner, ...describe(one)];
      if (runner !== 'cfstore') return row;
      const verdicts = [
        judge(ratio, job.maxRatio),
        ratioToCfsctl === null ? '' : judge(ratioToCfsctl, MAX_RATIO_TO_CFSCTL, ' of cfsctl'),
        judge(one.peakMiB, job.maxMiB, ' MiB'),
        judge(one.bytes / unit.bytes, job.maxBytesRatio, ' of the bytes'),
        judge(one.connections, job.maxConnections, ' connections'),
      ];
      return [
        ...row,
        ratio.toPrecision(2),
        processorRatio.toPrecision(2),
        ratioToCfsctl?.toPrecision(2) ?? '',
        verdicts.filter(Boolean).join(', '),
      ];
    }),
  );
  return [
    [
      'job',
      'tool',
      'time',
      'processor',
      'memory',
      'requests',
      'bytes',
      'ratio',
      'of processor',
      'to cfsctl',
      'targets',
    ],
    ...rows,
  ];
}
