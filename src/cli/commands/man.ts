import type { Command } from 'commander';
import type { Context } from '../context.js';
import { examples } from '../help.js';

export function manCommand(program: Command, context: Context): void {
  program
    .command('man')
    .description('print the man page')
    .addHelpText('after', examples('man | man -l -'))
    .action(async () => {
      const lines = (await import('../manual.js')).manPage(program);
      context.print({ page: `${lines.join('\n')}\n` }, () => lines);
    });
}
