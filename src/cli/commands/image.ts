import type { Command } from 'commander';
import type { ImageOptions } from '../../image/images.js';
import type { Context } from '../context.js';
import { examples, REVISION } from '../help.js';
import { addOptions } from '../options.js';

export function imageCommand(program: Command, context: Context): void {
  const command = program
    .command('image')
    .description("print the fs-verity digest of a commit's image")
    .argument('<rev>', REVISION)
    .option('-o, --output <file>', 'also write the image to this file; - for standard output, without the digest');
  addOptions(command, 'image')
    .addHelpText('after', examples('image os/base', 'image os/base --layout ostree -o base.cfs'))
    .action(async (revision: string, { output, ...options }: ImageOptions & { output?: string }) => {
      const { getImage } = await import('../../image/images.js');
      const { commit, layout, digest, bytes } = await getImage(await context.openRepository(), revision, options);
      if (output !== undefined) {
        const { writeOutput } = await import('../files.js');
        if (!(await writeOutput(output, bytes, { ...context.globals, ...context.operation }))) return;
      }
      context.print({ commit, layout, digest, size: bytes.length }, () => [digest]);
    });
}
