import type { Command } from 'commander';
import { abbreviate, formatTime } from '../../text.js';
import type { Context } from '../context.js';
import { examples } from '../help.js';
import { table } from '../table.js';

export function historyCommand(program: Command, context: Context): void {
  program
    .command('history')
    .description("list a ref's generations")
    .argument('<name>', 'the ref')
    .addHelpText('after', examples('history os/base'))
    .action(async (name: string) => {
      const { history } = await import('../../store/refs/history.js');
      const result = await history(await context.openRepository(), name, context.operation);
      const rows = result.entries.map(({ state, commit, timestamp, version, subject }) => [
        state.replace('-', ' '),
        abbreviate(commit),
        timestamp === null ? 'not stored' : formatTime(timestamp),
        version ?? subject ?? '',
      ]);
      context.print(result, () => table(rows));
    });
}
