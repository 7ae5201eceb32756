import type { Command } from 'commander';
import { formatSize } from '../../text.js';
import type { Context } from '../context.js';
import { examples } from '../help.js';
import { table } from '../table.js';

export function duCommand(program: Command, context: Context): void {
  program
    .command('du')
    .description('show what each ref takes, what it shares, and what removing it would free')
    .addHelpText('after', examples('du'))
    .action(async () => {
      const { diskUsage } = await import('../../store/gc/usage.js');
      const usage = await diskUsage(await context.openRepository(), context.operation);
      const holders = [...usage.refs, ...usage.others.map((other) => ({ ...other, generations: 0 }))];
      const rows = holders.map(({ name, generations, total, shared, exclusive }) => [
        generations > 0 ? `${name} (+${generations} earlier)` : name,
        ...[total, shared, exclusive].map(formatSize),
      ]);
      context.print(usage, () =>
        table([['ref', 'total', 'shared', 'frees'], ...rows, ['all objects', formatSize(usage.total)]], [1, 2, 3]),
      );
    });
}
