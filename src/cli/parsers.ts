/* Values of options. */
import { InvalidArgumentError } from 'commander';
import { parseSize } from '../text.js';

export function integerFrom(minimum: number): (text: string) => number {
  return (text) => {
    if (/^-?\d{1,9}$/.test(text) && Number(text) >= minimum) return Number(text);
    throw new InvalidArgumentError(`It must be a whole number, ${minimum} or more.`);
  };
}

export function nonNegativeNumber(text: string): number {
  if (/^\d{1,9}(\.\d+)?$/.test(text)) return Number(text);
  throw new InvalidArgumentError('It must be a number, 0 or more.');
}

/** An unset shell variable must not select the default, or the current directory. */
export function nonEmpty(text: string): string {
  if (text !== '') return text;
  throw new InvalidArgumentError('It must not be empty.');
}

export function byteCount(text: string): number {
  const bytes = parseSize(text);
  if (bytes) return bytes;
  throw new InvalidArgumentError('It must be a size above zero, such as 500k or 2MiB.');
}

/** For an option that may be repeated. */
export function collect(text: string, earlier: string[] = []): string[] {
  return [...earlier, text];
}
