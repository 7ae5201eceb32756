import type { Command } from 'commander';
import type { Context } from '../context.js';
import { examples, REVISION } from '../help.js';

export function revParseCommand(program: Command, context: Context): void {
  program
    .command('rev-parse')
    .description('print the commit id of a revision')
    .argument('<rev>', REVISION)
    .addHelpText('after', examples('rev-parse os/base^'))
    .action(async (revision: string) => {
      const { revParse } = await import('../../store/refs/revisions.js');
      const commit = await revParse(await context.openRepository(), revision, context.operation);
      context.print({ commit }, () => [commit]);
    });
}
