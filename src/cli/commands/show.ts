import type { Command } from 'commander';
import { describeCommit } from '../commit-report.js';
import type { Context } from '../context.js';
import { examples, REVISION } from '../help.js';

export function showCommand(program: Command, context: Context): void {
  program
    .command('show')
    .description('describe a commit, and say who signed it')
    .argument('<rev>', REVISION)
    .addHelpText('after', examples('show os/base'))
    .action(async (revision: string) => {
      const { showCommit } = await import('../../store/browse/show.js');
      const info = await showCommit(await context.openRepository(), revision, context.operation);
      context.print(info, () => describeCommit(info));
    });
}
