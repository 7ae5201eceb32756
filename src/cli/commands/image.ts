import type { Command } from 'commander';
import type { Layout } from '../../image/images.js';
import type { Context } from '../context.js';
import { examples, layoutOption, REVISION } from '../help.js';

export function imageCommand(program: Command, context: Context): void {
  program
    .command('image')
    .description("print the fs-verity digest of a commit's image")
    .argument('<rev>', REVISION)
    .addOption(layoutOption())
    .option('-o, --output <file>', 'also write the image to this file; - for standard output, without the digest')
    .addHelpText('after', examples('image os/base', 'image os/base --layout ostree -o base.cfs'))
    .action(async (revision: string, { layout, output }: { layout: Layout; output?: string }) => {
      const { getImage } = await import('../../image/images.js');
      const { commit, digest, bytes } = await getImage(await context.openRepository(), revision, {
        layout,
        ...context.operation,
      });
      if (output !== undefined) {
        const { writeOutput } = await import('../files.js');
        if (!(await writeOutput(output, bytes, { ...context.globals, ...context.operation }))) return;
      }
      context.print({ commit, layout, digest, size: bytes.length }, () => [digest]);
    });
}
