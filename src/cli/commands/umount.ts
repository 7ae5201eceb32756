import type { Command } from 'commander';
import { printable } from '../../text.js';
import type { Context } from '../context.js';
import { examples } from '../help.js';

export function umountCommand(program: Command, context: Context): void {
  program
    .command('umount')
    .description('unmount an image; plain umount works too')
    .argument('<dir>', 'where it is mounted')
    .addHelpText('after', examples('umount /mnt/base'))
    .action(async (directory: string) => {
      const { unmount } = await import('../../image/mount.js');
      const target = unmount(directory);
      context.report({ target }, () => [`unmounted ${printable(target)}`]);
    });
}
