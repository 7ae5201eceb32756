import { execFile, execFileSync } from 'node:child_process';
import { promisify } from 'node:util';
import { nodeFor, TARGETS, type Target } from '../packaging/targets.js';
import { LIBRARIES } from './setup.js';

export type Command = [program: string, ...args: string[]];

export interface Usage {
  seconds: number;
  processorSeconds: number;
  peakMiB: number;
}

/** Node would read every certificate in that file before it ran any program. */
const { NODE_EXTRA_CA_CERTS: _, ...inherited } = process.env;
const env = { ...inherited, LD_LIBRARY_PATH: LIBRARIES };

export async function execute([program, ...args]: Command): Promise<string> {
  return (await promisify(execFile)(program, args, { env, maxBuffer: 2 ** 28 })).stderr;
}

/** Times a whole process. Earlier writes are flushed first, or its own sync would pay for them. */
export async function measure(command: Command): Promise<Usage> {
  execFileSync('sync');
  const started = performance.now();
  const stderr = await execute(['/usr/bin/time', '-f', '\n%U %S %M', ...command]);
  const seconds = (performance.now() - started) / 1000;
  const [user = 0, system = 0, peakKiB = 0] = stderr.trim().split(/\s/).slice(-3).map(Number);
  return { seconds, processorSeconds: user + system, peakMiB: peakKiB / 1024 };
}

export function median(values: number[]): number {
  const sorted = values.toSorted((a: number, b: number) => a - b);
  const middle = (sorted.length - 1) / 2;
  return ((sorted[Math.floor(middle)] as number) + (sorted[Math.ceil(middle)] as number)) / 2;
}

/** The median time of each command. They take turns, so that a change in the machine's speed touches all alike. */
export async function medianSeconds(runs: number, commands: Command[]): Promise<number[]> {
  const times: number[][] = commands.map(() => []);
  for (let run = 0; run < runs; run++) {
    for (const [index, command] of commands.entries()) times[index]?.push((await measure(command)).seconds);
  }
  return times.map(median);
}

/** The Node that is in the single file, doing nothing. */
export function idleNode(): Command {
  const target = TARGETS.find(({ arch }) => arch === process.arch) as Target;
  return [`${nodeFor(target)}/bin/node`, '-e', '0'];
}
