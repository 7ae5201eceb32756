import { type Command, Option } from 'commander';
import { withContext } from '../../errors.js';
import type { Image } from '../../image/images.js';
import type { Context } from '../context.js';
import { examples } from '../help.js';

export function mkimageCommand(program: Command, context: Context): void {
  program
    .command('mkimage')
    .description('build an image from a composefs dump, and print its digest; needs no repository')
    .requiredOption('--from-dump <file>', 'the dump, which may be gzipped; - for standard input')
    .addOption(
      new Option('--format-version <n>', 'pin the format (default: 0, or 1 if there is a whiteout)').choices([
        '0',
        '1',
      ]),
    )
    .requiredOption('-o, --output <file>', 'where to write the image; - for standard output, without the digest')
    .addHelpText('after', examples('mkimage --from-dump tree.dump -o tree.cfs'))
    .action(async (options: { fromDump: string; formatVersion?: string; output: string }) => {
      const [{ consumeDump, MAX_DUMP_SIZE }, { readInput, writeOutput }] = await Promise.all([
        import('../../image/dumps.js'),
        import('../files.js'),
      ]);
      const formatVersion = options.formatVersion === undefined ? undefined : (Number(options.formatVersion) as 0 | 1);
      let image: Image;
      try {
        image = consumeDump(await readInput(options.fromDump, MAX_DUMP_SIZE, context.operation.signal), {
          formatVersion,
        });
      } catch (error) {
        throw withContext(error, `cannot build an image from ${options.fromDump}`, 'Correct the dump.');
      }
      if (!writeOutput(options.output, image.bytes, context.globals)) return;
      context.print({ digest: image.digest, size: image.bytes.length }, () => [image.digest]);
    });
}
