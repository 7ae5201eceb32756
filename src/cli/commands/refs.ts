import type { Command } from 'commander';
import type { Context } from '../context.js';
import { examples } from '../help.js';
import { table } from '../table.js';

export function refsCommand(program: Command, context: Context): void {
  program
    .command('refs')
    .description('list refs and their commits')
    .addHelpText('after', examples('refs'))
    .action(async () => {
      const { listRefs } = await import('../../store/refs/refs.js');
      const refs = await listRefs(await context.openRepository(), context.operation);
      context.print({ refs }, () => table(refs.map(({ name, commit }) => [name, commit])));
    });
}
