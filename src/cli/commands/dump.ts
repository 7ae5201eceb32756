import type { Command } from 'commander';
import { CfstoreError, withContext } from '../../errors.js';
import type { ImageOptions } from '../../image/images.js';
import { showName } from '../../text.js';
import type { Context } from '../context.js';
import { examples, REVISION } from '../help.js';
import { addOptions } from '../options.js';

export function dumpCommand(program: Command, context: Context): void {
  const command = program
    .command('dump')
    .description("print an image in composefs's dump format")
    .argument('[rev]', REVISION)
    .option('--from-image <file>', 'read this image file instead; needs no repository')
    .option('--objects', "print only the paths of the files' content under the object directory");
  addOptions(command, 'image')
    .addHelpText('after', examples('dump os/base', 'dump --from-image base.cfs'))
    .action(
      async (
        revision: string | undefined,
        { fromImage, objects, ...options }: ImageOptions & { fromImage?: string; objects?: boolean },
      ) => {
        if ((revision === undefined) === (fromImage === undefined))
          throw new CfstoreError('USAGE', 'name either a revision or --from-image');
        const print = objects ? printObjects : printDump;
        if (revision !== undefined) {
          const { getImage } = await import('../../image/images.js');
          return print(context, (await getImage(await context.openRepository(), revision, options)).bytes);
        }
        const [{ readInput }, { MAX_IMAGE_SIZE }] = await Promise.all([
          import('../files.js'),
          import('../../formats/limits.js'),
        ]);
        try {
          await print(context, await readInput(fromImage as string, MAX_IMAGE_SIZE, context.operation.signal));
        } catch (error) {
          throw withContext(error, `cannot dump ${fromImage}`);
        }
      },
    );
}

async function printDump(context: Context, image: Buffer): Promise<void> {
  const { dumpImage } = await import('../../image/dumps.js');
  if (context.globals.json)
    context.print({ lines: Array.from(dumpImage(image), (line) => line.slice(0, -1)) }, () => []);
  else await context.stream(dumpImage(image));
}

async function printObjects(context: Context, image: Buffer): Promise<void> {
  const objects = (await import('../../image/dumps.js')).listImageObjects(image);
  context.print({ objects }, () => objects.map(showName));
}
