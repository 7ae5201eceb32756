/* The man page, made from the command definitions. */
import type { Command } from 'commander';
import { allCommands, examplesOf } from './help.js';

const ENVIRONMENT: [string, string][] = [
  ['CFSTORE_REPO', 'The repository, unless --repo names one.'],
  ['CFSTORE_MEMORY', 'The memory to fit in, unless --memory says.'],
  ['CFSTORE_RESERVE', 'Free space to leave, unless --reserve says.'],
  ['CFSTORE_OSTREE_DIRS', 'Replaces /etc/ostree and /usr/share/ostree as the places of revocation lists.'],
  ['http_proxy, https_proxy, all_proxy, no_proxy', 'The proxy, unless --proxy names one.'],
  ['SSL_CERT_FILE', 'The certificate authorities, unless --ca-file names them.'],
  ['NO_COLOR', 'If it is not empty, output has no colour.'],
];
const STATUSES: [string, string][] = [
  ['0', 'Done.'],
  ['1', 'Failed.'],
  ['2', 'Wrong usage.'],
  ['128 + n', 'Stopped by signal n.'],
];

function roff(text: string): string {
  return text
    .replaceAll('\\', '\\e')
    .replaceAll('-', '\\-')
    .replaceAll("'", '\\(aq')
    .replaceAll('^', '\\(ha')
    .replaceAll('~', '\\(ti')
    .replace(/^\./gm, '\\&.');
}

function definitions(items: [term: string, meaning: string][]): string[] {
  return items.flatMap(([term, meaning]) => ['.TP', `\\fB${roff(term)}\\fR`, roff(meaning)]);
}

function parameters(command: Command): string[] {
  const help = command.createHelp();
  const options = help.visibleOptions(command).filter((option) => command.options.includes(option));
  return definitions([
    ...command.registeredArguments.map((argument): [string, string] => [
      argument.name(),
      help.argumentDescription(argument),
    ]),
    ...options.map((option): [string, string] => [help.optionTerm(option), help.optionDescription(option)]),
  ]);
}

function exampleBlock(command: Command): string[] {
  return ['.PP', '.RS 4', '.nf', ...examplesOf(command).map(roff), '.fi', '.RE'];
}

function section(command: Command): string[] {
  const usage = command.createHelp().commandUsage(command);
  const sentence = `${command.description().replace(/^./, (first) => first.toUpperCase())}.`;
  const details = command.commands.length > 0 ? [] : [...parameters(command), ...exampleBlock(command)];
  return [`.SS "${roff(usage)}"`, roff(sentence), ...details];
}

/** In roff, one line each. */
export function manPage(program: Command): string[] {
  return [
    `.TH CFSTORE 1 "" "cfstore ${program.version()}" "User Commands"`,
    '.nh',
    '.ad l',
    '.SH NAME',
    'cfstore \\- pull OSTree commits into a composefs repository',
    '.SH SYNOPSIS',
    roff(program.createHelp().commandUsage(program)),
    '.SH DESCRIPTION',
    roff(program.description()),
    'Results go to standard output, and progress and warnings to standard error.',
    ...exampleBlock(program),
    '.SH OPTIONS',
    ...parameters(program),
    '.SH COMMANDS',
    ...allCommands(program).slice(1).flatMap(section),
    '.SH ENVIRONMENT',
    ...definitions(ENVIRONMENT),
    '.SH "EXIT STATUS"',
    ...definitions(STATUSES),
    '.SH "SEE ALSO"',
    '\\fBostree\\fR(1), \\fBmkcomposefs\\fR(1), \\fBfsverity\\fR(1)',
  ];
}
