import type { Command } from 'commander';
import { printable } from '../../text.js';
import { describeCommit } from '../commit-report.js';
import type { Context } from '../context.js';
import { examples, REVISION } from '../help.js';
import { jsonText } from '../json.js';

export function showCommand(program: Command, context: Context): void {
  program
    .command('show')
    .description('describe a commit, and say who signed it')
    .argument('<rev>', REVISION)
    .option('--metadata <key>', 'print only this value of its metadata: text as it is, and anything else as JSON')
    .option('--no-byteswap', 'read its numbers as little-endian, as "ostree commit --add-metadata" writes them')
    .addHelpText('after', examples('show os/base', 'show os/base --metadata version'))
    .action(async (revision: string, { metadata: key, byteswap }: { metadata?: string; byteswap?: boolean }) => {
      const { readCommitMetadata, showCommit } = await import('../../store/browse/show.js');
      if (key !== undefined) {
        const value = await readCommitMetadata(await context.openRepository(), revision, key, {
          byteswap,
          ...context.operation,
        });
        return context.print({ key, value }, () =>
          typeof value === 'string' ? value.replace(/\n$/, '').split('\n').map(printable) : [jsonText(value)],
        );
      }
      const info = await showCommit(await context.openRepository(), revision, context.operation);
      context.print(info, () => describeCommit(info));
    });
}
