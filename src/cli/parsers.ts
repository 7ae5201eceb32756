/* Values of options. */
import { InvalidArgumentError } from 'commander';
import { parseSize } from '../text.js';

export function integerFrom(minimum: number): (text: string) => number {
  return (text) => {
    if (/^-?\d{1,9}$/.test(text) && Number(text) >= minimum) return Number(text);
    throw new InvalidArgumentError(`It must be a whole number, ${minimum} or more.`);
  };
}

const UNITS: [RegExp, number][] = [
  [/^(ms|msec)$/, 0.001],
  [/^(s|secs?|seconds?)$/, 1],
  [/^(m|mins?|minutes?)$/, 60],
  [/^(h|hrs?|hours?)$/, 3600],
  [/^(d|days?)$/, 86_400],
];

/** A time such as `30s` or `24h`, in units of `base` seconds, which is also what a bare number counts. */
function duration(text: string, base: number): number {
  const [, amount, unit = ''] = /^(\d{1,9}(?:\.\d+)?) ?([a-z]*)$/.exec(text.trim().toLowerCase()) ?? [];
  const length = unit === '' ? base : UNITS.find(([name]) => name.test(unit))?.[1];
  if (amount && length) return (Number(amount) * length) / base;
  throw new InvalidArgumentError('It must be a number, 0 or more, or a time such as 30s, 5m or 24h.');
}

export function seconds(text: string): number {
  return duration(text, 1);
}

export function hours(text: string): number {
  return duration(text, 3600);
}

/** An unset shell variable must not select the default, or the current directory. */
export function nonEmpty(text: string): string {
  if (text !== '') return text;
  throw new InvalidArgumentError('It must not be empty.');
}

export function byteRate(text: string): number {
  const bytes = parseSize(text.replace(/ ?\/s(ec)?\s*$/i, ''));
  if (bytes) return bytes;
  throw new InvalidArgumentError('It must be a rate above zero, in bytes a second, such as 500k or 2MiB/s.');
}

/** For an option that may be repeated. */
export function collect(text: string, earlier: string[] = []): string[] {
  return [...earlier, text];
}
