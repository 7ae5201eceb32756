import type { Command } from 'commander';
import type { UnmountOptions } from '../../mount/unmount.js';
import { printable } from '../../text.js';
import type { Context } from '../context.js';
import { examples } from '../help.js';
import { addOptions } from '../options.js';

export function umountCommand(program: Command, context: Context): void {
  const command = program
    .command('umount')
    .description('unmount an image; plain umount works too')
    .argument('<dir>', 'where it is mounted');
  addOptions(command, 'unmount')
    .addHelpText('after', examples('umount /mnt/base'))
    .action(async (directory: string, options: UnmountOptions) => {
      const { unmount } = await import('../../mount/unmount.js');
      const target = unmount(directory, options);
      context.report({ target }, () => [`unmounted ${printable(target)}`]);
    });
}
