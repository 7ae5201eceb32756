import { type Command, Option } from 'commander';
import { CfstoreError, withContext } from '../../errors.js';
import type { DirectoryImageOptions } from '../../image/from-directory.js';
import type { Image } from '../../image/images.js';
import { TABLES } from '../../options/table.js';
import type { Context } from '../context.js';
import { examples } from '../help.js';
import { addOptions } from '../options.js';

interface Flags extends DirectoryImageOptions {
  fromDump?: string;
  output?: string;
}

export function mkimageCommand(program: Command, context: Context): void {
  const fromDump = new Option(
    '--from-dump <file>',
    'a composefs dump instead, which may be gzipped; - for standard input',
  );
  const command = program
    .command('mkimage')
    .description('build the image that mkcomposefs does, and print its digest; needs no repository')
    .argument('[dir]', 'the tree')
    .addOption(fromDump.conflicts(Object.keys(TABLES.directoryImage.rows ?? {})))
    .option('-o, --output <file>', 'where to write the image; - for standard output, without the digest');
  addOptions(command, 'directoryImage')
    .addHelpText(
      'after',
      examples('mkimage rootfs --digest-store objects -o tree.cfs', 'mkimage --from-dump tree.dump -o tree.cfs'),
    )
    .action(async (directory: string | undefined, { fromDump, output, ...options }: Flags) => {
      if ((directory === undefined) === (fromDump === undefined))
        throw new CfstoreError('USAGE', 'name either a directory or --from-dump');
      const { digest, bytes } =
        directory === undefined
          ? await buildFromDump(fromDump as string, options)
          : await (await import('../../image/from-directory.js')).imageFromDirectory(directory, options);
      if (output !== undefined) {
        const { writeOutput } = await import('../files.js');
        if (!(await writeOutput(output, bytes, { ...context.globals, ...context.operation }))) return;
      }
      context.print({ digest, size: bytes.length }, () => [digest]);
    });
}

async function buildFromDump(path: string, options: DirectoryImageOptions): Promise<Image> {
  const [{ consumeDump, MAX_DUMP_SIZE }, { readInput }] = await Promise.all([
    import('../../image/dumps.js'),
    import('../files.js'),
  ]);
  try {
    return consumeDump(await readInput(path, MAX_DUMP_SIZE, options.signal), options);
  } catch (error) {
    throw withContext(error, `cannot build an image from ${path}`, 'Correct the dump.');
  }
}
