import type { Command } from 'commander';
import type { LogOptions } from '../../store/browse/log.js';
import { abbreviate, formatTime } from '../../text.js';
import { describeCommit } from '../commit-report.js';
import type { Context } from '../context.js';
import { examples, REVISION } from '../help.js';
import { addOptions } from '../options.js';
import { table } from '../table.js';

export function logCommand(program: Command, context: Context): void {
  const command = program
    .command('log')
    .description('describe a commit and its stored parents')
    .argument('<rev>', REVISION)
    .option('--oneline', 'print only the id, the date and the subject');
  addOptions(command, 'log')
    .addHelpText('after', examples('log os/base --oneline'))
    .action(async (revision: string, { oneline, ...options }: LogOptions & { oneline?: boolean }) => {
      const { log } = await import('../../store/browse/log.js');
      const result = await log(await context.openRepository(), revision, options);
      const { commits, missingParent } = result;
      context.print(result, () =>
        oneline
          ? table(commits.map(({ commit, timestamp, subject }) => [abbreviate(commit), formatTime(timestamp), subject]))
          : commits.flatMap((info) => ['', ...describeCommit(info)]).slice(1),
      );
      if (!missingParent) return;
      const message = `the parent ${abbreviate(missingParent)} is not stored; pull with --depth to get it`;
      context.reporter.show({ type: 'notice', message });
    });
}
