/* The one check of options, which both the command and the library run. Its messages name flags, and never show a value. */
import { CfstoreError } from '../errors.js';
import { KINDS, type Kind } from './kinds.js';
import { flagOf, type Row } from './table.js';

function kindOf({ kind }: Row): Kind {
  if (typeof kind === 'string') return KINDS[kind];
  const read = (value: unknown): unknown => kind.find((choice) => choice === value);
  return { expected: `one of ${kind.join(', ')}`, read, parse: (text) => kind.find((choice) => `${choice}` === text) };
}

function refusal(label: string, row: Row, more?: string): CfstoreError {
  const { min, max } = row;
  const range =
    max !== undefined ? `from ${min ?? 0} to ${max}` : min !== undefined && Number.isFinite(min) && `${min} or more`;
  return new CfstoreError(
    'USAGE',
    `${label} must be ${[kindOf(row).expected, range, more].filter(Boolean).join(', ')}`,
  );
}

/** What a word of the command line means. */
export function readWord(label: string, row: Row, text: string): unknown {
  const { read, parse = String, typed } = kindOf(row);
  const value = read(parse(text), row);
  if (value === undefined) throw refusal(label, row, typed);
  return value;
}

/** What a program's value means. One item, or a Set, stands for a list. */
export function readValue(label: string, row: Row, given: unknown): unknown {
  const { read } = kindOf(row);
  const one = read(given, row);
  if (one !== undefined) return row.many ? [one] : one;
  const items =
    row.many && (Array.isArray(given) || given instanceof Set) ? Array.from(given, (item) => read(item, row)) : [one];
  if (items.includes(undefined)) throw refusal(row.many ? `each item of ${label}` : label, row);
  return items;
}

export function refuseConflicts(rows: Record<string, Row>, options: Record<string, unknown>): void {
  const isGiven = (name: string): boolean => {
    const value = options[name];
    return rows[name]?.kind === 'switch' ? value === false : Array.isArray(value) ? value.length > 0 : Boolean(value);
  };
  for (const [name, row] of Object.entries(rows)) {
    const other = isGiven(name) && row.conflicts?.find(isGiven);
    if (other)
      throw new CfstoreError('USAGE', `${flagOf(name, row)} cannot go with ${flagOf(other, rows[other] as Row)}`);
  }
}
