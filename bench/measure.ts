import { execFile, execFileSync } from 'node:child_process';
import { promisify } from 'node:util';

export type Command = [program: string, ...args: string[]];

export interface Usage {
  seconds: number;
  peakMiB: number;
}

export async function execute([program, ...args]: Command): Promise<string> {
  return (await promisify(execFile)(program, args, { maxBuffer: 2 ** 28 })).stderr;
}

/** Times a whole process. Earlier writes are flushed first, or its own sync would pay for them. */
export async function measure(command: Command): Promise<Usage> {
  execFileSync('sync');
  const started = performance.now();
  const stderr = await execute(['/usr/bin/time', '-f', '\n%M', ...command]);
  return { seconds: (performance.now() - started) / 1000, peakMiB: Number(stderr.trim().split('\n').at(-1)) / 1024 };
}

export function median(values: number[]): number {
  const sorted = values.toSorted((a: number, b: number) => a - b);
  const middle = (sorted.length - 1) / 2;
  return ((sorted[Math.floor(middle)] as number) + (sorted[Math.ceil(middle)] as number)) / 2;
}
