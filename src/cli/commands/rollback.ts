import type { Command } from 'commander';
import { abbreviate, printable } from '../../text.js';
import type { Context } from '../context.js';
import { examples } from '../help.js';

export function rollbackCommand(program: Command, context: Context): void {
  program
    .command('rollback')
    .description('move a ref back one generation; pulls then skip the commit it had')
    .argument('<name>', 'the ref')
    .addHelpText('after', examples('rollback os/base'))
    .action(async (name: string) => {
      const { rollback } = await import('../../store/refs/history.js');
      const result = await rollback(await context.openRepository(), name, context.operation);
      const skipping = result.from ? `; pulls will skip ${abbreviate(result.from)}` : '';
      context.report(result, () => [`${printable(result.name)} is back at ${abbreviate(result.commit)}${skipping}`]);
    });
}
