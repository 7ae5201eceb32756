import type { Command } from 'commander';
import { abbreviate } from '../../text.js';
import type { Context } from '../context.js';
import { examples, REVISION } from '../help.js';

export function prepareBootCommand(program: Command, context: Context): void {
  program
    .command('prepare-boot')
    .description("make a commit's /etc and /var, keep it from gc, and print the kernel argument that boots it")
    .argument('<rev>', REVISION)
    .option('--release', 'undo that: delete its changes to /etc, and let gc have it')
    .addHelpText('after', examples('prepare-boot os/base', 'prepare-boot --release 4cfe0fd7'))
    .action(async (revision: string, { release }: { release?: boolean }) => {
      const { prepareBoot, releaseBoot } = await import('../../boot/prepare-boot.js');
      const repository = await context.openRepository();
      if (release) {
        const image = await releaseBoot(repository, revision, context.operation);
        return context.report({ image }, () => [`released image ${abbreviate(image)}`]);
      }
      const result = await prepareBoot(repository, revision, context.operation);
      context.print(result, () => [result.argument]);
    });
}
