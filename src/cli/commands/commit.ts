import { type Command, InvalidArgumentError } from 'commander';
import type { CommitOptions } from '../../publish/commit.js';
import type { Context } from '../context.js';
import { examples } from '../help.js';
import { collect } from '../parsers.js';

export function commitCommand(program: Command, context: Context): void {
  program
    .command('commit')
    .description('store a directory as an OSTree commit, and print its id')
    .argument('<dir>', 'the root of the tree')
    .requiredOption('--ref <name>', 'the ref to point at the commit')
    .option('-s, --subject <text>', 'one line about it')
    .option('-m, --body <text>', 'more about it')
    .option('--metadata <key=value>', 'add a string, such as version=1.2', addPair)
    .option(
      '--timestamp <time>',
      'an ISO 8601 date, in UTC unless it says, or @ and Unix seconds (default: $SOURCE_DATE_EPOCH, else now)',
      parseTime,
    )
    .option('--parent <rev>', 'its parent, or "none" (default: what the ref has)')
    .option('--owner-uid <n>', 'the owner of everything', parseId)
    .option('--owner-gid <n>', 'the group of everything', parseId)
    .option('--no-xattrs', 'leave out extended attributes')
    .option('--bind-ref <name>', 'let it be pulled as this ref too', collect)
    .option('--no-bindings', 'let it be pulled as any ref')
    .option('--collection-id <id>', 'bind it to this collection')
    .option('--composefs-digest', 'add ostree.composefs.digest.v0')
    .addHelpText('after', examples('commit rootfs --ref os/base --metadata version=1.2 --owner-uid 0 --owner-gid 0'))
    .action(async (directory: string, options: CommitOptions) => {
      const { commitDirectory } = await import('../../publish/commit.js');
      const parent = options.parent === 'none' ? null : options.parent;
      const result = await commitDirectory(await context.openOrCreateRepository(), directory, {
        ...options,
        parent,
        ...context.operation,
      });
      context.print(result, () => [result.commit]);
    });
}

function addPair(text: string, earlier: [string, string][] = []): [string, string][] {
  const equals = text.indexOf('=');
  if (equals < 1) throw new InvalidArgumentError('It must be KEY=VALUE.');
  return [...earlier, [text.slice(0, equals), text.slice(equals + 1)]];
}

function parseId(text: string): number {
  if (/^\d{1,10}$/.test(text) && Number(text) < 2 ** 32) return Number(text);
  throw new InvalidArgumentError('It must be a number that fits in 32 bits.');
}

/** A time with no zone is UTC, so that it means the same on every machine. */
function parseTime(text: string): number {
  if (/^@\d{1,15}$/.test(text)) return Number(text.slice(1));
  const [, date, time = '00:00', zone = 'Z'] =
    /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d)?) ?(Z|[+-]\d\d:?\d\d)?)?$/.exec(text) ?? [];
  const milliseconds = Date.parse(`${date}T${time}${zone}`);
  if (milliseconds >= 0 && new Date(`${date}T00:00Z`).toISOString().startsWith(date as string))
    return milliseconds / 1000;
  throw new InvalidArgumentError('It must be like 2026-01-31, 2026-01-31T12:00:00Z or @1769860800.');
}
