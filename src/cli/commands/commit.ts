import { statSync } from 'node:fs';
import { type Command, InvalidArgumentError } from 'commander';
import { CfstoreError } from '../../errors.js';
import type { CommitTarballOptions } from '../../publish/commit.js';
import type { Context } from '../context.js';
import { examples } from '../help.js';
import { addReserveOption } from '../option-groups.js';
import { collect } from '../parsers.js';
import { addPair } from '../publishing.js';

export function commitCommand(program: Command, context: Context): void {
  const command = program
    .command('commit')
    .description('store a directory, a tarball or a stored tree as an OSTree commit, and print its id')
    .argument('[tree]', 'a directory; a tarball, plain or compressed; or - for a tarball on standard input')
    .requiredOption('--ref <name>', 'the ref to point at the commit')
    .option('--from <rev>', 'take the tree of this stored commit instead')
    .option('-s, --subject <text>', 'one line about it')
    .option('-m, --body <text>', 'more about it')
    .option('--metadata <key=value>', 'add a string, such as version=1.2', addPair)
    .option(
      '--timestamp <time>',
      'a date as in ISO 8601 or "show", in UTC unless it says, or @ and Unix seconds (default: $SOURCE_DATE_EPOCH, else now)',
      parseTime,
    )
    .option('--parent <rev>', 'its parent, or "none" (default: what the ref has)')
    .option('--owner-uid <n>', 'the owner of everything', parseId)
    .option('--owner-gid <n>', 'the group of everything', parseId)
    .option('--no-xattrs', 'leave out extended attributes')
    .option('--skip-special', 'leave out devices, FIFOs and sockets')
    .option('--bind-ref <name>', 'let it be pulled as this ref too', collect)
    .option('--no-bindings', 'let it be pulled as any ref')
    .option('--collection-id <id>', 'bind it to this collection')
    .option('--composefs-digest', 'add ostree.composefs.digest.v0');
  addReserveOption(command)
    .addHelpText(
      'after',
      examples(
        'commit rootfs --ref os/base --metadata version=1.2 --owner-uid 0 --owner-gid 0',
        'commit rootfs.tar.zst --ref os/base --skip-special',
        'commit --from os/testing --ref os/stable --metadata version=1.2',
      ),
    )
    .action(async (tree: string | undefined, { from, ...given }: CommitTarballOptions & { from?: string }) => {
      const { commitDirectory, commitRevision, commitTarball } = await import('../../publish/commit.js');
      if ((tree === undefined) === (from === undefined))
        throw new CfstoreError('USAGE', 'give either a tree or --from');
      if (tree === '-' && process.stdin.isTTY)
        throw new CfstoreError('USAGE', 'standard input is a terminal', 'Pipe a tarball into it.');
      const isDirectory = tree !== undefined && tree !== '-' && statSync(tree).isDirectory();
      if ((isDirectory || tree === undefined) && given.reserve !== undefined)
        throw new CfstoreError('USAGE', '--reserve is only for a tarball', 'Leave it out.');
      const repository = await (tree === undefined ? context.openRepository() : context.openOrCreateRepository());
      const options = { ...given, parent: given.parent === 'none' ? null : given.parent, ...context.operation };
      const result = await (tree === undefined
        ? commitRevision(repository, from as string, options)
        : isDirectory
          ? commitDirectory(repository, tree, options)
          : commitTarball(repository, tree === '-' ? process.stdin : tree, options));
      context.print(result, () => [result.commit]);
    });
}

function parseId(text: string): number {
  if (/^\d{1,10}$/.test(text) && Number(text) < 2 ** 32) return Number(text);
  throw new InvalidArgumentError('It must be a number that fits in 32 bits.');
}

/** A time with no zone is UTC, so that it means the same on every machine. */
function parseTime(text: string): number {
  // Past the year 9999, `show` prints a year of six digits, and then a count of seconds.
  const seconds = /^@(\d{1,15})$|^(\d{1,15}) s after 1970$/.exec(text);
  if (seconds) return Number(seconds[1] ?? seconds[2]);
  const [, date, time = '00:00', zone = 'Z'] =
    /^((?:\d{4}|\+\d{6})-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d)?) ?(?:Z|UTC|([+-]\d\d:?\d\d))?)?$/.exec(text) ?? [];
  const milliseconds = Date.parse(`${date}T${time}${zone}`);
  if (milliseconds >= 0 && new Date(`${date}T00:00Z`).toISOString().startsWith(date as string))
    return milliseconds / 1000;
  throw new InvalidArgumentError(
    'It must be like 2026-01-31, 2026-01-31T12:00:00Z, "2026-01-31 12:00:00 UTC" or @1769860800.',
  );
}
