/* The kinds of value that an option or an argument can have: how each is typed on a command line, and which values are valid. */
import { fileURLToPath } from 'node:url';
import type { OperationEvent } from '../operation.js';
import { parseDuration, parseReserve, parseSize, parseTime } from './parsers.js';

/** A file's name, or what such a file would hold: as bytes, or as text if that is PEM, armour or base64. */
export type KeySource = string | Uint8Array;

/** Bytes, or text such as `500MB` or `3%`. */
export type Reserve = number | string;

/** Bytes, or text such as `128MiB`. */
export type Size = number | string;

type Signature = Uint8Array | ArrayBuffer | string;

/** It has `sign` or `command`. Either gets the whole data, not a hash, and gives 64 bytes: raw, in base64 or in hex. */
export interface OutsideSigner {
  publicKey: KeySource;
  sign?: ((data: Buffer, signal: AbortSignal | undefined) => Signature | Promise<Signature>) | undefined;
  /** For `sh -c`. Its standard input is a file with the data, and it prints the signature. */
  command?: string | undefined;
}

/** The type of each kind's values. */
export interface Values {
  /** Off unless it is given. */
  flag: boolean;
  /** On, or left to the operation, unless it is false. The command has it as `--no-NAME`. */
  switch: boolean;
  integer: number;
  /** The most that there may be of something. A program may work it out as a fraction, or as Infinity. */
  limit: number;
  seconds: number;
  hours: number;
  /** Bytes a second. */
  rate: number;
  /** Unix seconds. */
  time: number;
  size: Size;
  reserve: Reserve;
  text: string;
  /** Text that must not be empty, since a variable that is not set would then choose a default or the current directory. */
  name: string;
  /** The same for a path, which a program may give in any form that Node takes. */
  path: string;
  /** A revision, or null for none. */
  parent: string | null;
  key: KeySource;
  signer: OutsideSigner;
  pair: readonly [key: string, value: string];
  deltaEnds: { from?: string | undefined; to: string };
  signal: AbortSignal;
  listener: (event: OperationEvent) => void;
}

export interface Range {
  min?: number;
  max?: number;
}

export interface Kind {
  /** What follows "must be" in a message. */
  expected: string;
  /** What a person may type, where that is more than `expected` says. */
  typed?: string;
  /** The value that a program meant. Undefined if it is not valid. */
  read(value: unknown, range: Range): unknown;
  /** Turns a word of the command line into what a program would give. Without it, the word is that already. */
  parse?(text: string): unknown;
}

const YES: unknown[] = [true, 1, 'true'];
const isText = (value: unknown): value is string => typeof value === 'string';
const isName = (value: unknown): boolean => isText(value) && value !== '';
const isKey = (value: unknown): boolean => isName(value) || value instanceof Uint8Array;
const fieldsOf = (value: unknown): Record<string, unknown> => Object(value);

function only(expected: string, accepts: (value: unknown) => boolean): Kind {
  return { expected, read: (value) => (accepts(value) ? value : undefined) };
}

/** Digits stand for their number, as they come from the environment. */
function numeric(expected: string, accepts: (value: number) => boolean, parse: Kind['parse'], typed?: string): Kind {
  const read = (value: unknown, { min = 0, max = Number.POSITIVE_INFINITY }: Range): unknown => {
    const number =
      typeof value === 'bigint' || (isText(value) && /^-?\d+(\.\d+)?$/.test(value)) ? Number(value) : value;
    return typeof number === 'number' && number >= min && number <= max && accepts(number) ? number : undefined;
  };
  return { expected, read, parse, typed };
}

const parseInteger = (text: string): number | undefined => (/^-?\d{1,15}$/.test(text) ? Number(text) : undefined);
const duration = (unit: string, seconds: number): Kind =>
  numeric(
    `a number of ${unit}`,
    () => true,
    (text) => parseDuration(text, seconds),
    'or a time such as 30s, 5m or 24h',
  );

function isSigner(value: unknown): boolean {
  const { publicKey, sign, command } = fieldsOf(value);
  return isKey(publicKey) && (command === undefined ? typeof sign === 'function' : !sign && isName(command));
}

export const KINDS: Record<keyof Values, Kind> = {
  flag: { expected: 'true or false', read: (value) => YES.includes(value) || (value ? undefined : false) },
  switch: { expected: 'true or false', read: (value) => YES.includes(value) || (value === false ? false : undefined) },
  integer: numeric('a whole number', Number.isInteger, parseInteger),
  limit: numeric('a number', () => true, parseInteger, 'in digits'),
  seconds: duration('seconds', 1),
  hours: duration('hours', 3600),
  rate: numeric(
    'a rate above zero, in bytes a second',
    (rate) => rate > 0,
    (text) => parseSize(text.replace(/ ?\/s(ec)?\s*$/i, '')),
    'such as 500k or 2MiB/s',
  ),
  time: numeric(
    'a time in whole seconds since 1970',
    Number.isInteger,
    parseTime,
    'like @1769860800, 2026-01-31, 2026-01-31T12:00:00Z or "2026-01-31 12:00:00 UTC"',
  ),
  size: only(
    'a size above zero, like 128MiB',
    (value) => ((isText(value) ? parseSize(value) : typeof value === 'number' && value) || 0) > 0,
  ),
  reserve: only('a size or a percentage, like 500MB or 3%', (value) => parseReserve(value) !== undefined),
  text: only('a string', isText),
  name: {
    expected: 'text that is not empty',
    read: (value) => (value instanceof URL ? value.href : isName(value) ? value : undefined),
  },
  path: {
    expected: 'a path that is not empty',
    read(value: unknown): unknown {
      if (value instanceof URL) return value.protocol === 'file:' && !value.host ? fileURLToPath(value) : undefined;
      return (isText(value) || Buffer.isBuffer(value)) && value.length > 0 ? String(value) : undefined;
    },
  },
  parent: only('a revision', (value) => value === null || isName(value)),
  key: only("a file's name, or a key as text or bytes", isKey),
  signer: only('an object with a publicKey, and either a sign function or a command', isSigner),
  pair: {
    ...only(
      'a key and a value',
      (value) => Array.isArray(value) && value.length === 2 && isName(value[0]) && isText(value[1]),
    ),
    parse: (text) => /^(.*?)=(.*)/s.exec(text)?.slice(1),
    typed: 'as KEY=VALUE',
  },
  deltaEnds: only(
    'an object with `to`, and perhaps `from`',
    (value) => isName(fieldsOf(value).to) && isText(fieldsOf(value).from ?? ''),
  ),
  signal: only('an AbortSignal', (value) => 'aborted' in fieldsOf(value)),
  listener: only('a function', (value) => typeof value === 'function'),
};
