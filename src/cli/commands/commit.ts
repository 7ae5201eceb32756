import { statSync } from 'node:fs';
import type { Command } from 'commander';
import type { CommitTarballOptions } from '../../commit/commit.js';
import { CfstoreError } from '../../errors.js';
import type { Context } from '../context.js';
import { examples } from '../help.js';
import { addOptions } from '../options.js';

export function commitCommand(program: Command, context: Context): void {
  const command = program
    .command('commit')
    .description('store a directory, a tarball or a stored tree as an OSTree commit, and print its id')
    .argument('[tree]', 'a directory; a tarball, plain or compressed; or - for a tarball on standard input')
    .option('--from <rev>', 'take the tree of this stored commit instead');
  addOptions(command, 'commitTarball')
    .addHelpText(
      'after',
      examples(
        'commit rootfs --ref os/base --metadata version=1.2 --owner-uid 0 --owner-gid 0',
        'commit rootfs.tar.zst --ref os/base --skip-special',
        'commit --from os/testing --ref os/stable --metadata version=1.2',
      ),
    )
    .action(async (tree: string | undefined, { from, ...options }: CommitTarballOptions & { from?: string }) => {
      const { commitDirectory, commitRevision, commitTarball } = await import('../../commit/commit.js');
      if ((tree === undefined) === (from === undefined))
        throw new CfstoreError('USAGE', 'give either a tree or --from');
      if (tree === '-' && process.stdin.isTTY)
        throw new CfstoreError('USAGE', 'standard input is a terminal', 'Pipe a tarball into it.');
      const isDirectory = tree !== undefined && tree !== '-' && statSync(tree).isDirectory();
      const misplaced = (['reserve', 'memory'] as const).find((name) => options[name] !== undefined);
      if ((isDirectory || tree === undefined) && misplaced)
        throw new CfstoreError('USAGE', `--${misplaced} is only for a tarball`, 'Leave it out.');
      const repository = await (tree === undefined ? context.openRepository() : context.openOrCreateRepository());
      if (options.parent === 'none') options.parent = null;
      const result = await (tree === undefined
        ? commitRevision(repository, from as string, options)
        : isDirectory
          ? commitDirectory(repository, tree, options)
          : commitTarball(repository, tree === '-' ? process.stdin : tree, options));
      context.print(result, () => [result.commit]);
    });
}
