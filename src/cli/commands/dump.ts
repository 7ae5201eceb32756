import type { Command } from 'commander';
import { CfstoreError, withContext } from '../../errors.js';
import type { Layout } from '../../image/images.js';
import type { Context } from '../context.js';
import { examples, layoutOption, REVISION } from '../help.js';

export function dumpCommand(program: Command, context: Context): void {
  program
    .command('dump')
    .description("print an image in composefs's dump format")
    .argument('[rev]', REVISION)
    .addOption(layoutOption())
    .option('--from-image <file>', 'read this image file instead; needs no repository')
    .addHelpText('after', examples('dump os/base', 'dump --from-image base.cfs'))
    .action(async (revision: string | undefined, { layout, fromImage }: { layout: Layout; fromImage?: string }) => {
      if ((revision === undefined) === (fromImage === undefined))
        throw new CfstoreError('USAGE', 'name either a revision or --from-image');
      if (revision !== undefined) {
        const { getImage } = await import('../../image/images.js');
        return printDump(
          context,
          (await getImage(await context.openRepository(), revision, { layout, ...context.operation })).bytes,
        );
      }
      const [{ readInput }, { MAX_IMAGE_SIZE }] = await Promise.all([
        import('../files.js'),
        import('../../formats/limits.js'),
      ]);
      try {
        await printDump(context, await readInput(fromImage as string, MAX_IMAGE_SIZE, context.operation.signal));
      } catch (error) {
        throw withContext(error, `cannot dump ${fromImage}`);
      }
    });
}

async function printDump(context: Context, image: Buffer): Promise<void> {
  const { dumpImage } = await import('../../image/dumps.js');
  if (context.globals.json)
    context.print({ lines: Array.from(dumpImage(image), (line) => line.slice(0, -1)) }, () => []);
  else await context.stream(dumpImage(image));
}
