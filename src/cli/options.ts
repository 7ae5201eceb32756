/* Declares an operation's options to the parser, from its table. */
import { type Command, Option } from 'commander';
import { CfstoreError } from '../errors.js';
import { readWord, refuseConflicts } from '../options/check.js';
import { flagOf, type Row, rowsOf, TABLES, type TableName } from '../options/table.js';

/** What the help calls an argument or a value that is a path or an address. */
const PLACES = /^(dir|dest|files?|tree|delta|url|source|from|location|keyrings)$/;

/** For a flag that may be repeated. */
export function collect(text: string, earlier: string[] = []): string[] {
  return [...earlier, text];
}

function declare(name: string, row: Row): Option[] {
  const { kind, help, helpForOn, short, value, many } = row;
  if (!help) return [];
  const flag = flagOf(name, row);
  const option = new Option(`${short ? `-${short}, ` : ''}${flag}${value ? ` <${value}>` : ''}`, help);
  if (typeof kind !== 'string') option.choices(kind.map(String));
  const read = (text: string): unknown => readWord(flag, row, text);
  if (value)
    option.argParser((text, earlier: unknown) => (many ? [...((earlier ?? []) as unknown[]), read(text)] : read(text)));
  option.makeOptionMandatory(row.required === true);
  return helpForOn ? [new Option(flag.replace('--no-', '--'), helpForOn), option] : [option];
}

function addRows(command: Command, name: TableName): void {
  const { rows = {}, includes = [], heading = 'Options:' } = TABLES[name];
  for (const other of heading === 'Options:' ? [] : includes) addRows(command, other as TableName);
  for (const option of Object.entries(rows).flatMap(([key, row]) => declare(key, row)))
    command.addOption(option.helpGroup(heading));
  for (const other of heading === 'Options:' ? includes : []) addRows(command, other as TableName);
}

export function addOptions(command: Command, name: TableName): Command {
  addRows(command, name);
  return command.hook('preAction', async () => {
    const rows = rowsOf(name);
    refuseConflicts(rows, command.opts());
    if ('memory' in rows) (await import('./heap.js')).fitHeap(command.opts().memory);
  });
}

/** A variable that is not set must not choose a default, or the current directory. */
export function refuseEmptyPlaces(command: Command): void {
  const check = (label: string, called: string, value: unknown): void => {
    if (PLACES.test(called) && [value].flat().includes(''))
      throw new CfstoreError('USAGE', `${label} must not be empty`);
  };
  for (const [at, argument] of command.registeredArguments.entries())
    check(`<${argument.name()}>`, argument.name(), command.processedArgs[at]);
  for (const option of command.options)
    check(`${option.long}`, /<(.*)>/.exec(option.flags)?.[1] ?? '', command.getOptionValue(option.attributeName()));
  if (command.parent) refuseEmptyPlaces(command.parent);
}
