/*
 * Options from a program that no compiler has checked. One that could be misread is refused. One that is only strange
 * gives a warning, since a program may pass an object that has fields of its own.
 */
import { CfstoreError } from '../errors.js';
import { type OperationOptions, warn } from '../operation.js';
import { readValue, refuseConflicts } from '../options/check.js';
import { rowsOf, TABLES, type TableName } from '../options/table.js';
import { editDistance, quote } from '../text.js';

export const ALL_OPTIONS: ReadonlySet<string> = new Set(
  Object.values(TABLES).flatMap(({ rows = {} }) => Object.keys(rows)),
);
const SHARED_OPTIONS = rowsOf('source');

/** Flags of the command that are other functions here. */
const OTHER_FUNCTIONS: Record<string, string | undefined> = {
  dryRun: 'For a pull, call planPull.',
  check: 'Call checkForUpdates.',
  repair: 'Call repair.',
  release: 'Call releaseBoot.',
};

/** The known name that a strange one is a slip for, such as `allow_downgrade`, `noVerify` or `subpaths`. */
function meantBy(name: string, known: string[]): string | undefined {
  const plain = (text: string): string => text.replace(/[-_]/g, '').toLowerCase();
  const given = plain(name);
  return known.find((candidate) => {
    const tolerance = candidate.length < 6 ? 0 : candidate.length < 10 ? 1 : 2;
    return given === `no${plain(candidate)}` || editDistance(given, plain(candidate), tolerance) <= tolerance;
  });
}

/** A copy in which each option has its proper type. One that belongs to another function is never taken for a slip. */
export function readOptions(operation: string, table: TableName, given: unknown): OperationOptions {
  // `paths.map(openRepository)` passes an index here, and `isQuiet && { … }` passes false.
  const source = (!given || typeof given === 'number' ? {} : given) as Record<string, unknown>;
  if (typeof source !== 'object' || Array.isArray(source))
    throw new CfstoreError('USAGE', `the options of ${operation} must be an object`);
  const rows = rowsOf(table);
  const options: Record<string, unknown> = {};
  for (const [name, row] of Object.entries(rows)) {
    const value = source[name];
    const isAbsent =
      value === undefined || (value === null && row.kind !== 'parent') || (value === '' && row.emptyIsAbsent);
    if (!isAbsent || row.required) options[name] = readValue(`the option ${name} of ${operation}`, row, value);
  }
  for (const [name, value] of Object.entries(source)) {
    if (Object.hasOwn(rows, name) || Object.hasOwn(SHARED_OPTIONS, name) || value === undefined || value === null)
      continue;
    const problem = `${operation} has no option ${quote(name)}`;
    const isFunction = Object.hasOwn(OTHER_FUNCTIONS, name);
    const meant = !ALL_OPTIONS.has(name) && meantBy(name, Object.keys(rows));
    if (isFunction && value) throw new CfstoreError('USAGE', problem, OTHER_FUNCTIONS[name]);
    if (meant)
      throw new CfstoreError('USAGE', problem, `Did you mean ${/^no[-_A-Z]/.test(name) ? `${meant}: false` : meant}?`);
    if (!isFunction) warn(options, `${problem}, so it is ignored`);
  }
  refuseConflicts(rows, options);
  return options;
}
