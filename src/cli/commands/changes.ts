import type { Command } from 'commander';
import { CfstoreError } from '../../errors.js';
import { plural, showName } from '../../text.js';
import type { Context } from '../context.js';
import { examples } from '../help.js';

const LETTERS = { added: 'A', modified: 'M', deleted: 'D' };

export function changesCommand(program: Command, context: Context): void {
  program
    .command('changes')
    .description('list what has been changed in the booted /etc or in a writable mount')
    .argument('[path]', 'a file or directory in either (default: /etc)')
    .option('--drop', 'make the path, and all below it, as the image has it')
    .addHelpText('after', examples('changes', 'changes --drop /etc/ssh/sshd_config'))
    .action(async (path: string | undefined, { drop }: { drop?: boolean }) => {
      if (path === '') throw new CfstoreError('USAGE', '<path> must not be empty');
      const { dropChanges, listChanges } = await import('../../boot/changes.js');
      if (!drop) {
        const result = await listChanges(await context.openRepository(), path, context.operation);
        return context.print(result, () =>
          result.changes.map((change) => `${LETTERS[change.kind]}    ${showName(change.path)}`),
        );
      }
      if (path === undefined)
        throw new CfstoreError('USAGE', '--drop needs a path', 'Name the file or directory to restore.');
      const result = await dropChanges(await context.openRepository(), path, context.operation);
      context.report(result, () => [`dropped ${plural(result.changes.length, 'change')}`]);
    });
}
