import { type Command, Help, type HelpConfiguration } from 'commander';
import { CfstoreError } from '../errors.js';
import { quote, suggest } from '../text.js';
import { wrap } from './terminal.js';

/** Below this, a description goes under its term. */
const MIN_DESCRIPTION_WIDTH = 30;

export const REVISION = "a ref, a commit id, an image's digest, or a unique prefix of either; add ^ for its parent";

export const SOURCE = "a remote's name, a URL, mirrorlist=URL, metalink=URL, or a local OSTree repository";

/** Text for after a command's help. */
export function examples(...commands: string[]): string {
  return `\n${commands.length > 1 ? 'Examples' : 'Example'}:\n${commands.map((command) => `  cfstore ${command}`).join('\n')}`;
}

/** The command lines that `examples` added to a command's help. */
export function examplesOf(command: Command): string[] {
  let text = '';
  const output = { ...command.configureOutput() };
  command.configureOutput({
    writeOut: (piece) => {
      text += piece;
    },
  });
  command.outputHelp();
  command.configureOutput(output);
  return /^Examples?:\n((?: {2}.*\n)+)/m.exec(text)?.[1]?.trim().split(/\n +/) ?? [];
}

/** A group of commands shows the first example of each. They are gathered only when its help is asked for. */
export function addGroupExamples(program: Command): void {
  for (const group of program.commands.filter(({ commands }) => commands.length > 0)) {
    const firstOf = (command: Command): string[] =>
      examplesOf(command)
        .slice(0, 1)
        .map((line) => line.replace(/^cfstore /, ''));
    group.addHelpText('after', () => examples(...group.commands.flatMap(firstOf)));
  }
}

/** Commander's own `help` answers a typo with the whole help, and cannot reach a subcommand. */
export function addHelpCommand(program: Command): void {
  program
    .helpCommand(false)
    .command('help', { hidden: true })
    .argument('[names...]')
    .action((names: string[]) => {
      let command = program;
      for (const name of names) {
        const choices = subcommandsOf(command);
        const child = choices.find((choice) => choice.name() === name);
        if (!child)
          throw new CfstoreError(
            'USAGE',
            `there is no command ${quote(name)}`,
            suggest(
              name,
              choices.map((choice) => choice.name()),
            ),
          );
        command = child;
      }
      command.outputHelp();
    });
}

/** The commands that help lists, without `help` itself. */
export function subcommandsOf(command: Command): Command[] {
  return command
    .createHelp()
    .visibleCommands(command)
    .filter((child) => command.commands.includes(child));
}

/** `command` and all below it. */
export function allCommands(command: Command): Command[] {
  return [command, ...subcommandsOf(command).flatMap(allCommands)];
}

export const helpLayout: HelpConfiguration = {
  showGlobalOptions: true,
  minWidthToWrap: MIN_DESCRIPTION_WIDTH,
  // With their arguments, the longest commands would leave no room for descriptions.
  subcommandTerm: (command) => command.name(),
  formatItem(term, termWidth, description, helper) {
    const width = helper.helpWidth ?? 80;
    if (width - termWidth - 4 >= MIN_DESCRIPTION_WIDTH)
      return Help.prototype.formatItem.call(helper, term, termWidth, description, helper);
    return [`  ${term}`, ...wrap(description, width - 6).map((line) => `      ${line}`)].join('\n');
  },
};
