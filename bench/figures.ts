/* What the parts of the benchmark are given, and how they report. */
import type { Servers } from './servers.js';
import type { Setup } from './setup.js';

export interface Bench extends Setup, Servers {
  runs: number;
  /** A path that does not exist yet, and is removed at the end. */
  newPath(): string;
}

export type Figure = [name: string, value: string, verdict: string];

/** A missed target fails the benchmark. */
export function judge(value: number, limit: number | undefined, unit = ''): string {
  if (limit === undefined) return '';
  if (!(value <= limit)) process.exitCode = 1;
  return `≤ ${limit}${unit} ${value <= limit ? 'met' : 'MISSED'}`;
}

export function figure(name: string, value: number, unit: string, limit?: number): Figure {
  return [name, `${Number(value.toPrecision(3))}${unit}`, judge(value, limit, unit)];
}
