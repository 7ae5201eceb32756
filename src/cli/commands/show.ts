import type { Command } from 'commander';
import type { MetadataReadOptions } from '../../store/browse/show.js';
import { printable } from '../../text.js';
import { describeCommit } from '../commit-report.js';
import type { Context } from '../context.js';
import { examples, REVISION } from '../help.js';
import { jsonText } from '../json.js';
import { addOptions } from '../options.js';

export function showCommand(program: Command, context: Context): void {
  const command = program
    .command('show')
    .description('describe a commit, and say who signed it')
    .argument('<rev>', REVISION)
    .option('--metadata <key>', 'print only this value of its metadata: text as it is, and anything else as JSON');
  addOptions(command, 'metadata')
    .addHelpText('after', examples('show os/base', 'show os/base --metadata version'))
    .action(async (revision: string, { metadata: key, ...options }: MetadataReadOptions & { metadata?: string }) => {
      const { readCommitMetadata, showCommit } = await import('../../store/browse/show.js');
      if (key !== undefined) {
        const value = await readCommitMetadata(await context.openRepository(), revision, key, options);
        return context.print({ key, value }, () =>
          typeof value === 'string' ? value.replace(/\n$/, '').split('\n').map(printable) : [jsonText(value)],
        );
      }
      const info = await showCommit(await context.openRepository(), revision, context.operation);
      context.print(info, () => describeCommit(info));
    });
}
