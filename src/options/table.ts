/* Each operation's options are one table of data. The command's flags, the library's check and its types all come from it. */
import type { Range, Values } from './kinds.js';
import { FETCHING } from './tables/fetching.js';
import { LOCAL } from './tables/local.js';
import { RELEASING } from './tables/releasing.js';

/** One option. Its flag is its name, with dashes. A number is 0 or more, unless `min` says otherwise. */
export interface Row extends Range {
  /** A list is of the values that it may have. */
  kind: keyof Values | readonly (string | number)[];
  /** For the command's help. Only programs can give an option that has none. */
  help?: string;
  /** Gives a `switch` a flag that turns it on, too. */
  helpForOn?: string;
  /** What the help calls its value. */
  value?: string;
  short?: string;
  /** The flag may be repeated, and a program gives a list. */
  many?: true;
  required?: true;
  /** The options that it cannot go with. */
  conflicts?: readonly string[];
  /** A program's empty string is taken for no value, since that can do no harm. */
  emptyIsAbsent?: true;
}

export interface Table {
  /** Tables whose options it has too. */
  includes?: readonly string[];
  /** The same, for options that the command does not offer. */
  includesUnlisted?: readonly string[];
  /** In the command's help. */
  heading?: string;
  rows?: Readonly<Record<string, Row>>;
}

type Tables = typeof LOCAL & typeof FETCHING & typeof RELEASING;
export type TableName = keyof Tables;
export const TABLES: Readonly<Record<TableName, Table>> = { ...LOCAL, ...FETCHING, ...RELEASING };

/** With those of the tables that it includes. */
export function rowsOf(name: TableName): Record<string, Row> {
  const { rows, includes = [], includesUnlisted = [] } = TABLES[name];
  return Object.assign({}, rows, ...[...includes, ...includesUnlisted].map((other) => rowsOf(other as TableName)));
}

/** The flag that sets an option to anything but its default. */
export function flagOf(name: string, { kind }: Pick<Row, 'kind'>): string {
  return `--${kind === 'switch' ? 'no-' : ''}${name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`;
}

type Item<K> = K extends keyof Values ? Values[K] : K extends readonly (infer Choice)[] ? Choice : never;
type Value<R> = R extends { kind: infer K } ? (R extends { many: true } ? readonly Item<K>[] : Item<K>) : never;
type Own<Rows> = {
  -readonly [Name in keyof Rows as Rows[Name] extends { required: true } ? never : Name]?:
    | Value<Rows[Name]>
    | undefined;
} & { -readonly [Name in keyof Rows as Rows[Name] extends { required: true } ? Name : never]: Value<Rows[Name]> };
type Included<Names> = Names extends readonly [infer First extends TableName, ...infer Rest]
  ? Options<First> & Included<Rest>
  : unknown;
type Field<T, Key extends string> = T extends Record<Key, infer Found> ? Found : unknown;

/** What a program may pass to the operation that has this table. */
export type Options<Name extends TableName> = Own<Field<Tables[Name], 'rows'>> &
  Included<Field<Tables[Name], 'includes'>> &
  Included<Field<Tables[Name], 'includesUnlisted'>>;
