import type { Command } from 'commander';
import { printable } from '../../text.js';
import type { Context } from '../context.js';
import { examples } from '../help.js';

export function untagCommand(program: Command, context: Context): void {
  program
    .command('untag')
    .description('remove a ref; gc then frees what only it used')
    .argument('<name>', 'the ref')
    .addHelpText('after', examples('untag os/devel'))
    .action(async (name: string) => {
      const { untag } = await import('../../store/refs/refs.js');
      const removed = await untag(await context.openRepository(), name, context.operation);
      context.report({ name: removed }, () => [`removed ${printable(removed)}`]);
    });
}
