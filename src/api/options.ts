/*
 * Options from a program that no compiler has checked. One that could be misread is refused. One that is only strange
 * gives a warning, since a program may pass an object that has fields of its own.
 */
import { CfstoreError } from '../errors.js';
import { type OperationOptions, warn } from '../operation.js';
import { editDistance, quote } from '../text.js';
import { ALL_OPTIONS, SHARED_OPTIONS } from './schemas.js';

/** A `flag` is off by default. A `switch` is on by default or has no default, so only `false` turns it off. */
type NamedKind =
  | 'flag'
  | 'switch'
  | 'number'
  | 'text'
  | 'size'
  | 'texts'
  | 'keys'
  | 'pairs'
  | 'objects'
  | 'object'
  | 'function'
  | 'signal';

/** A list is of the values that it may have. */
export type Kind = NamedKind | readonly (string | number)[];

/** Naming every option of `Options`, so that the compiler notices a new one. */
export type Schema<Options> = { readonly [Name in keyof Required<Options>]: Kind };

interface Reading {
  expected: string;
  /** The value that was meant, or undefined if that is not clear. */
  read(value: unknown): unknown;
}

const isText = (value: unknown): boolean => typeof value === 'string';
const isKey = (value: unknown): boolean => isText(value) || value instanceof Uint8Array;
const isObject = (value: unknown): boolean => typeof value === 'object' && value !== null && !Array.isArray(value);
const only = (expected: string, accepts: (value: unknown) => boolean): Reading => ({
  expected,
  read: (value) => (accepts(value) ? value : undefined),
});

/** A single item stands for a list of one. */
function listOf(expected: string, accepts: (value: unknown) => boolean): Reading {
  const read = (value: unknown): unknown => {
    const items = accepts(value) ? [value] : value instanceof Set ? [...value] : value;
    return Array.isArray(items) && items.every(accepts) ? items : undefined;
  };
  return { expected, read };
}

const YES: unknown[] = [true, 1, 'true'];

function readNumber(value: unknown): unknown {
  const number =
    typeof value === 'bigint' || (typeof value === 'string' && /^-?\d+(\.\d+)?$/.test(value)) ? Number(value) : value;
  return typeof number === 'number' && !Number.isNaN(number) ? number : undefined;
}

const KINDS: Record<NamedKind, Reading> = {
  flag: { expected: 'true or false', read: (value) => YES.includes(value) || (value ? undefined : false) },
  switch: { expected: 'true or false', read: (value) => YES.includes(value) || (value === false ? false : undefined) },
  number: { expected: 'a number', read: readNumber },
  text: only('a string', isText),
  size: only('a number or a string', (value) => isText(value) || typeof value === 'number'),
  texts: listOf('a list of strings', isText),
  keys: listOf('a list of file names, or of keys as text or bytes', isKey),
  pairs: listOf(
    'a list of [key, value] strings',
    (value) => Array.isArray(value) && value.length === 2 && value.every(isText),
  ),
  objects: listOf('a list of objects', isObject),
  object: only('an object', isObject),
  function: only('a function', (value) => typeof value === 'function'),
  signal: only('an AbortSignal', (value) => isObject(value) && 'aborted' in (value as object)),
};

/** Flags of the command that are other functions here. */
const OTHER_FUNCTIONS: Record<string, string | undefined> = {
  dryRun: 'For a pull, call planPull.',
  check: 'Call checkForUpdates.',
  repair: 'Call repair.',
  release: 'Call releaseBoot.',
};

export function readValue(label: string, kind: Kind, value: unknown): unknown {
  const reading =
    typeof kind === 'string'
      ? KINDS[kind]
      : only(`one of ${kind.join(', ')}`, (given) => kind.includes(given as string));
  const meant = reading.read(value);
  if (meant === undefined) throw new CfstoreError('USAGE', `${label} must be ${reading.expected}`);
  return meant;
}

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
export function readOptions(operation: string, schema: Record<string, Kind>, given: unknown): OperationOptions {
  // `paths.map(openRepository)` passes an index here, and `isQuiet && { … }` passes false.
  const isAbsent = !given || typeof given === 'number';
  const source = readValue(`the options of ${operation}`, 'object', isAbsent ? {} : given) as Record<string, unknown>;
  const options: Record<string, unknown> = {};
  for (const [name, kind] of Object.entries(schema)) {
    const value = source[name];
    // A commit's `parent` is the one option for which null means something.
    if (value !== undefined && value !== null)
      options[name] = readValue(`the option ${name} of ${operation}`, kind, value);
    else if (value === null && name === 'parent') options[name] = null;
  }
  for (const [name, value] of Object.entries(source)) {
    if (Object.hasOwn(schema, name) || Object.hasOwn(SHARED_OPTIONS, name) || value === undefined || value === null)
      continue;
    const problem = `${operation} has no option ${quote(name)}`;
    const isFunction = Object.hasOwn(OTHER_FUNCTIONS, name);
    const meant = !ALL_OPTIONS.has(name) && meantBy(name, Object.keys(schema));
    if (isFunction && value) throw new CfstoreError('USAGE', problem, OTHER_FUNCTIONS[name]);
    if (meant)
      throw new CfstoreError('USAGE', problem, `Did you mean ${/^no[-_A-Z]/.test(name) ? `${meant}: false` : meant}?`);
    if (!isFunction) warn(options, `${problem}, so it is ignored`);
  }
  return options;
}
