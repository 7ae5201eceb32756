import { type Command, Option } from 'commander';
import { CfstoreError, withContext } from '../../errors.js';
import type { DirectoryImageOptions } from '../../image/from-directory.js';
import type { Image } from '../../image/images.js';
import type { Context } from '../context.js';
import { examples } from '../help.js';
import { nonEmpty } from '../parsers.js';

interface Flags extends Omit<DirectoryImageOptions, 'formatVersion'> {
  fromDump?: string;
  formatVersion?: string;
  output?: string;
}

export function mkimageCommand(program: Command, context: Context): void {
  const forDirectory = (flags: string, description: string): Option =>
    new Option(flags, description).conflicts('fromDump');
  program
    .command('mkimage')
    .description('build the image that mkcomposefs does, and print its digest; needs no repository')
    .argument('[dir]', 'the tree', nonEmpty)
    .option('--from-dump <file>', 'a composefs dump instead, which may be gzipped; - for standard input')
    .option('-o, --output <file>', 'where to write the image; - for standard output, without the digest')
    .addOption(
      new Option('--format-version <n>', 'pin the format (default: 0, or 1 if there is a whiteout)').choices([
        '0',
        '1',
      ]),
    )
    .addOption(forDirectory('--digest-store <dir>', 'copy the files here, each under its digest').argParser(nonEmpty))
    .addOption(forDirectory('--use-epoch', 'make every time zero'))
    .addOption(forDirectory('--skip-devices', 'leave out device nodes'))
    .addOption(forDirectory('--skip-xattrs', 'leave out xattrs'))
    .addOption(forDirectory('--user-xattrs', 'keep only the user.* xattrs'))
    .addHelpText(
      'after',
      examples('mkimage rootfs --digest-store objects -o tree.cfs', 'mkimage --from-dump tree.dump -o tree.cfs'),
    )
    .action(async (directory: string | undefined, { fromDump, output, formatVersion: version, ...rest }: Flags) => {
      if ((directory === undefined) === (fromDump === undefined))
        throw new CfstoreError('USAGE', 'name either a directory or --from-dump');
      const formatVersion = version === undefined ? undefined : (Number(version) as 0 | 1);
      const options = { ...rest, formatVersion, ...context.operation };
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
