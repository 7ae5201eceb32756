import type { Command } from 'commander';
import type { MountOptions } from '../../image/mount.js';
import { abbreviate, printable } from '../../text.js';
import type { Context } from '../context.js';
import { examples, REVISION } from '../help.js';
import { nonEmpty } from '../parsers.js';

export function mountCommand(program: Command, context: Context): void {
  program
    .command('mount')
    .description("mount a commit's image; needs root")
    .argument('<rev>', REVISION)
    .argument('<dir>', 'an existing directory')
    .option('--upperdir <dir>', 'make the mount writable, and keep its changes here', nonEmpty)
    .option('--workdir <dir>', 'an empty directory on the same filesystem as --upperdir', nonEmpty)
    .option('--no-require-verity', 'mount from a sealed repository on a kernel before 6.6, unchecked')
    .addHelpText('after', examples('mount os/base /mnt/base'))
    .action(async (revision: string, directory: string, options: MountOptions) => {
      const { mount } = await import('../../image/mount.js');
      const result = await mount(await context.openRepository(), revision, directory, {
        ...options,
        ...context.operation,
      });
      const checking = result.verity ? 'checked by' : 'without';
      context.report(result, () => [
        `mounted ${abbreviate(result.commit)} on ${printable(result.target)}, ${checking} fs-verity`,
      ]);
    });
}
