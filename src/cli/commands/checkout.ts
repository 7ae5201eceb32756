import type { Command } from 'commander';
import type { CheckoutOptions } from '../../image/checkout.js';
import { abbreviate, formatSize, plural, printable } from '../../text.js';
import type { Context } from '../context.js';
import { examples, REVISION } from '../help.js';
import { addOptions } from '../options.js';

export function checkoutCommand(program: Command, context: Context): void {
  const command = program
    .command('checkout')
    .description("copy a commit's files to a directory, by reflink where possible")
    .argument('<rev>', REVISION)
    .argument('<dir>', 'a new or empty directory');
  addOptions(command, 'checkout')
    .addHelpText('after', examples('checkout os/base rootfs', 'checkout -U --subpath /etc os/base etc'))
    .action(async (revision: string, directory: string, options: CheckoutOptions) => {
      const { checkout } = await import('../../image/checkout.js');
      const result = await checkout(await context.openRepository(), revision, directory, options);
      const { commit, target, files, bytes, userMode } = result;
      context.report(result, () => [
        `checked out ${abbreviate(commit)} to ${printable(target)}: ${plural(files, 'file')} (${formatSize(bytes)})${userMode ? ', without owners or xattrs' : ''}`,
      ]);
    });
}
